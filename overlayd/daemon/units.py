"""Quantities as people write them. Each parser raises ValueError with a message that shows a right form."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from overlayd.text import quoted

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-zµ/]*)\s*", re.ASCII)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}
_MICROSECONDS = {"us": 1, "µs": 1, "ms": 10**3, "s": 10**6, "m": 60 * 10**6, "min": 60 * 10**6, "h": 3600 * 10**6}
_LARGEST = 1e15

Number = TypeVar("Number", int, float)


def within(parse: Callable[[str], Number], least: str, most: str) -> Callable[[str], Number]:
    def parse_within(text: str) -> Number:
        if not parse(least) <= (value := parse(text)) <= parse(most):
            raise ValueError(f"{quoted(text)} is not between {least} and {most}")
        return value

    return parse_within


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", text.strip()):
        raise ValueError(f"{quoted(text)} is not a whole number")
    return int(text)


def parse_number(text: str) -> float:
    number, unit = _split(text)
    if unit or math.isnan(number):
        raise ValueError(f"{quoted(text)} is not a number such as 0 or 2.5")
    return number


def parse_share(text: str) -> float:
    """Only zero needs no percent sign: a bare 0.5 could be meant as 0.5% or as 50%."""
    number, unit = _split(text.strip().removesuffix("%"))
    if unit or math.isnan(number) or (number and "%" not in text):
        raise ValueError(f"{quoted(text)} is not a percentage such as 5% or 0.1%")
    return number / 100


def parse_rate(text: str) -> float:
    """Bits a second. A unit is required, and bytes are told from bits by a capital B."""
    number, unit = _split(text)
    match = re.fullmatch(r"((?i:[kmg]i?)?)(?:((?i:bits?(?:/s)?)|bps|b/s)|Bps|B/s)", unit)
    if match is None or not number > 0:
        raise ValueError(f"{quoted(text)} is not a rate such as 10Mbit or 1.5Gbit")
    return number * _PREFIXES[match[1].lower()] * (1 if match[2] else 8)


def parse_size(text: str) -> int:
    number, unit = _split(text)
    match = re.fullmatch(r"((?i:[kmg]i?)?)B?", unit)
    if match is None or math.isnan(number) or (not match[1] and number % 1):
        raise ValueError(f"{quoted(text)} is not a size such as 1000, 16kB or 4MiB")
    return round(number * _PREFIXES[match[1].lower()])


def parse_duration(text: str) -> int:
    """Microseconds. Only zero needs no unit."""
    number, unit = _split(text)
    if number == 0 and not unit:
        return 0
    if unit not in _MICROSECONDS or not number * _MICROSECONDS[unit] < _LARGEST:
        raise ValueError(f"{quoted(text)} is not a time such as 50ms or 30s")
    return round(number * _MICROSECONDS[unit])


def show_rate(bps: float) -> str:
    return _with_prefix(bps) + "bit"


def show_size(size_bytes: float) -> str:
    return _with_prefix(size_bytes) + "B"


def show_duration(seconds: float) -> str:
    for unit, length_s in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds // length_s:.0f}{unit}"
    return f"{seconds:.0f}s"


def _with_prefix(number: float) -> str:
    for prefix, scale in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if number >= 0.9995 * scale:
            return f"{number / scale:.3g}{prefix}"
    return f"{number:.0f}"


def _split(text: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text)
    return (float(match[1]), match[2]) if match and float(match[1]) < _LARGEST else (math.nan, "")
