"""Parsers for `type=`, whose errors say what is wrong where argparse would only say "invalid value"."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from overlayd.daemon.units import Number, parse_count, parse_rate, within

Value = TypeVar("Value")


def checked(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    def parse_flag(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_flag


def between(parse: Callable[[str], Number], least: str, most: str) -> Callable[[str], Number]:
    return checked(within(parse, least, most))


def count(least: int, most: int) -> Callable[[str], int]:
    return between(parse_count, str(least), str(most))


rate = between(parse_rate, "10kbit", "100Gbit")
seed = count(0, 2**63)
