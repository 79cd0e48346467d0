"""Checks of the command line. The parsers for `type=` name the fault, where argparse would say "invalid value"."""

import argparse
import os
from collections.abc import Callable
from typing import TypeVar

from overlayd.daemon.units import Number, parse_count, parse_rate, within
from overlayd.text import quoted
from overlayd.wire.subjects import is_pattern, is_subject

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


def subject(text: str) -> str:
    if not is_subject(os.fsencode(text)):
        raise argparse.ArgumentTypeError(
            f"{quoted(text)} is not a subject: it needs tokens between dots, no space, no wildcard"
        )
    return text


def pattern(text: str) -> str:
    if not is_pattern(os.fsencode(text)):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a subject or pattern such as prices.*")
    return text


rate = between(parse_rate, "10kbit", "100Gbit")
seed = count(0, 2**63)
