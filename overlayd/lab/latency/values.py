"""What the text of a cell means: a number, its unit, or that nothing was measured."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from overlayd.cache import BoundedCache
from overlayd.lab.latency.table import LatencyError, Matrix

# Many cells are held as one string, with this between them. A list of strings would take ten times the memory.
BETWEEN = "\0"
MS_PER_UNIT = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_UNIT_SPELLINGS = {
    "ms": r"ms|msecs?|millis|milliseconds?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|microseconds?",
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
    "s": r"s|secs?|seconds?",
}
UNIT = "|".join(f"(?P<{unit}>{spellings})" for unit, spellings in _UNIT_SPELLINGS.items())
_VALUE = re.compile(
    r"(?:< ?)?"
    rf"(?P<number>[-+]?(?:\d{{1,3}}(?:[ '’]\d{{3}})+(?:[.,]\d+)?|\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?) ?(?:{UNIT})?",
    re.IGNORECASE | re.ASCII,
)
RATE_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>[kmg]i?)?(?:(?P<bytes>(?-i:B/s|Bps)|bytes?/s)|bit(?:s|/s)?|bps|b/s)(?![a-z])",
    re.IGNORECASE,
)
_RATE_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_SAMPLE_CELLS = 10_000  # that settle the decimal mark
_MAX_REMEMBERED = 50_000
_MISSING = re.compile(r"[-–—?*x.]*|#?n/?a|n\.a\.|nan|null|none|inf(inity)?|∞|timeout|unreachable", re.IGNORECASE)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_WELL_FORMED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[-+]?\d+)?", re.IGNORECASE),
}


class Cell(NamedTuple):
    """A cell's text, and where it stands."""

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
    return is_missing(text) or (is_number(text) and (text.startswith("<") or not re.search("[1-9]", text)))


def as_text(value: object) -> str:
    """A value of a workbook or of JSON, where a point is always the decimal mark."""
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and _EITHER_MARK.fullmatch(text) else text


class Numbers:
    """Reads the numbers of one table. Whether `1,234` is about one or about a thousand depends on the others."""

    def __init__(self, texts: Iterable[str], decimal: Literal["point", "comma"] | None, semicolons: bool) -> None:
        self._told = {"point": ".", "comma": ",", None: ""}[decimal]
        numbers = {
            _digits(match)
            for text in set(islice(filter(None, texts), _SAMPLE_CELLS))
            if (match := _VALUE.fullmatch(text))
        }
        doubtful = {match[1] for number in numbers if (match := _EITHER_MARK.fullmatch(number))}
        proven = {marks[0] for number in numbers if len(marks := _possible_marks(number)) == 1}
        whole = any(number.isdigit() and number.strip("0") for number in numbers)
        self.mark = self._told
        if not self.mark and len(proven) == 1:
            self.mark = proven.pop()
        elif not self.mark and not proven and len(doubtful) <= 1:
            # Ping prints three decimals. Semicolons come from places that write thousands with a point.
            mark = min(doubtful, default=".")
            self.mark = mark if (not whole if semicolons else mark == ".") else ""
        self._has_bounds = False
        self._known: BoundedCache[str, tuple[float, str | None]] = BoundedCache(_MAX_REMEMBERED)
        self._for_missing = {"": "nan"}  # the spellings seen so far, and what numpy reads in their place

    def notes(self) -> list[str]:
        return ["decimal commas"] * (self.mark == ",") + ["delays such as <1 taken at that bound"] * self._has_bounds

    def read_all(self, cells: str, cell_at: Callable[[int], Cell]) -> tuple[Matrix, dict[str, list[int]]]:
        """The numbers, with NaN for those that are missing, and for each unit the places of those that have it."""
        if (values := self._read_plain(cells)) is not None:
            return values, {}
        texts = cells.split(BETWEEN)
        if (values := self._read_plain(BETWEEN.join(map(self._for_missing.get, texts, texts)))) is not None:
            return values, {}
        numbers: list[float] = []
        units: dict[str, list[int]] = {}
        for at, text in enumerate(texts):
            number, unit = self._known.get(text) or self._known.put(text, self._read_or_missing(text, at, cell_at))
            numbers.append(number)
            if unit:
                units.setdefault(unit, []).append(at)
        return np.array(numbers, dtype=np.float64), units

    def read_rate(self, cell: Cell, heading: str) -> float | None:
        """Bits a second, or None if it is missing. The unit may stand in the cell or in its column's heading."""
        if is_missing(cell.text):
            return None
        if not (unit := RATE_UNIT.search(cell.text) or RATE_UNIT.search(heading)):
            raise cell.error("is an uplink without a unit; write 10 Mbit, or head the column 'uplink (Mbit/s)'")
        value, time_unit = self.read(cell._replace(text=RATE_UNIT.sub("", cell.text).strip()))
        if time_unit or not 0 < value < 1e15:
            raise cell.error("is no uplink: it must be a rate above 0")
        return value * _RATE_PREFIXES[(unit["prefix"] or "").lower()] * (8 if unit["bytes"] else 1)

    def _read_plain(self, cells: str) -> Matrix | None:
        """Lets numpy read cells that hold nothing but digits and the decimal mark. None if there are others."""
        if not cells or cells.encode(errors="replace").translate(
            None, f"0123456789eE+-na{BETWEEN}{self.mark}".encode()
        ):
            return None
        try:
            return np.loadtxt([cells.replace(",", ".").replace(BETWEEN, ",")], delimiter=",", ndmin=1)
        except ValueError:
            return None

    def _read_or_missing(self, text: str, at: int, cell_at: Callable[[int], Cell]) -> tuple[float, str | None]:
        if is_missing(text):
            if len(self._for_missing) < _MAX_REMEMBERED:
                self._for_missing[text] = "nan"
            return np.nan, None
        try:
            return self.read(Cell(text, "", 0))
        except LatencyError:  # finding a cell's place is slow, so it is done only for the message
            return self.read(cell_at(at))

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
        self._has_bounds |= cell.text.startswith("<")
        value = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
        return value, match.lastgroup if match.lastgroup != "number" else None


def _digits(match: re.Match[str]) -> str:
    return match["number"].replace(" ", "").replace("'", "").replace("’", "")


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, form in _WELL_FORMED.items() if form.fullmatch(number)]
