"""What a user may say about a latency file, in place of what the reader would work out."""

import argparse
from dataclasses import dataclass, fields
from typing import Literal


@dataclass(frozen=True)
class Overrides:
    """The values of the --latency-* flags. None leaves a question to the reader."""

    unit: Literal["s", "ms", "us", "ns"] | None = None
    kind: Literal["round-trip", "one-way"] | None = None
    layout: Literal["matrix", "labelled-matrix", "pairs", "coordinates"] | None = None
    column: str | None = None
    decimal: Literal["point", "comma"] | None = None
    zero: Literal["missing", "delay"] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def from_flags(cls, arguments: argparse.Namespace) -> "Overrides":
        return cls(**{field.name: getattr(arguments, f"latency_{field.name}") for field in fields(cls)})


def add_latency_flags(parser: argparse.ArgumentParser) -> None:
    """The flags behind `Overrides.from_flags`. The command adds its own argument for the file."""
    flag = parser.add_argument_group(
        "reading a latency file (the command prints what it took these to be)"
    ).add_argument
    flag("--latency-unit", choices=["s", "ms", "us", "ns"], help="of the values that carry no unit themselves")
    flag("--latency-kind", choices=["round-trip", "one-way"], help="what the values measure")
    flag("--latency-layout", choices=["matrix", "labelled-matrix", "pairs", "coordinates"], help="the table's shape")
    flag("--latency-column", metavar="NAME", help="the column of a pair list that holds the delay, by name or number")
    flag("--latency-decimal", choices=["point", "comma"], help="the decimal mark")
    flag("--latency-zero", choices=["missing", "delay"], help="what 0 means between two different nodes")
    flag("--latency-encoding", metavar="NAME", help="of the text, such as cp1250 or shift-jis")
    flag("--latency-sheet", metavar="NAME", help="the sheet of a workbook")
