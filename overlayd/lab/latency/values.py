"""What the text of a cell means: a number, its unit, or that nothing was measured."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from overlayd.lab.latency.table import LatencyError

MS_PER_UNIT = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_UNIT_SPELLINGS = {
    "ms": r"ms|msecs?|millis|milliseconds?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
    "s": r"s|secs?|seconds?",
}
UNIT = "|".join(f"(?P<{unit}>{spellings})" for unit, spellings in _UNIT_SPELLINGS.items())
_VALUE = re.compile(
    rf"(?P<number>[-+]?(?:\d{{1,3}}(?:[ '’]\d{{3}})+(?:[.,]\d+)?|\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?) ?(?:{UNIT})?",
    re.IGNORECASE | re.ASCII,
)
_MISSING = re.compile(r"[-–—?*x.]*|#?n/?a|n\.a\.|nan|null|none|inf(inity)?|∞|timeout|unreachable", re.IGNORECASE)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_WELL_FORMED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[-+]?\d+)?", re.IGNORECASE),
}


class Cell(NamedTuple):
    text: str
    place: str  # "row 3", for error messages
    column: int  # from 1, or 0 where the file has no columns

    def error(self, cause: str) -> LatencyError:
        column = f", column {self.column}" if self.column else ""
        return LatencyError(f"{self.place}{column}: {self.text[:40]!r} {cause}")


def is_number(text: str) -> bool:
    return _VALUE.fullmatch(text) is not None and text.count(".") < 3  # an IPv4 address is a name


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def is_word(text: str) -> bool:
    return not is_number(text) and not is_missing(text)


def is_nil(text: str) -> bool:
    """What the diagonal of a matrix may hold."""
    return is_missing(text) or (is_number(text) and not re.search("[1-9]", text))


def as_text(value: object) -> str:
    """A value of a workbook or of JSON, where a point is always the decimal mark."""
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and _EITHER_MARK.fullmatch(text) else text


class Numbers:
    """Reads the numbers of one table. Whether `1,234` is about one or about a thousand depends on all the others."""

    def __init__(self, texts: Iterable[str], decimal: Literal["point", "comma"] | None, semicolons: bool) -> None:
        self._told = {"point": ".", "comma": ",", None: ""}[decimal]
        numbers = {_digits(match) for text in set(texts) if (match := _VALUE.fullmatch(text))}
        doubtful = {match[1] for number in numbers if (match := _EITHER_MARK.fullmatch(number))}
        proven = {marks[0] for number in numbers if len(marks := _possible_marks(number)) == 1}
        whole = any(number.isdigit() and number.strip("0") for number in numbers)
        self.mark = self._told
        if not self.mark and len(proven) == 1:
            self.mark = proven.pop()
        elif not self.mark and not proven and len(doubtful) == 1:
            # Ping prints three decimals. Semicolons come from places that write thousands with a point.
            mark = doubtful.pop()
            self.mark = mark if (not whole if semicolons else mark == ".") else ""

    def read(self, cell: Cell) -> tuple[float, str | None]:
        """The number, and its unit if it has one."""
        match = _VALUE.fullmatch(cell.text)
        number = _digits(match) if match else ""
        marks = _possible_marks(number)
        if not match or not marks:
            raise cell.error("is not a number")
        if self._told and self._told not in marks:
            raise cell.error("does not fit --latency-decimal")
        if not self.mark and _EITHER_MARK.fullmatch(number):
            raise cell.error("could have a decimal mark or a thousands mark; give --latency-decimal point or comma")
        mark = self.mark if self.mark in marks else marks[0]
        value = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
        return value, match.lastgroup if match.lastgroup != "number" else None


def _digits(match: re.Match[str]) -> str:
    return match["number"].replace(" ", "").replace("'", "").replace("’", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, form in _WELL_FORMED.items() if form.fullmatch(number)]
