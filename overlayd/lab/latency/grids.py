"""From text or a workbook to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

from overlayd.lab.latency.table import MAX_NODES, LatencyError
from overlayd.lab.latency.text import MAX_WHOLE_BYTES, Text, tidy
from overlayd.lab.latency.values import BETWEEN, UNIT, as_text, is_number
from overlayd.lazy import LazyModule

if TYPE_CHECKING:
    import openpyxl
else:
    openpyxl = LazyModule("openpyxl")

MAX_COLUMNS = MAX_NODES + 100
MAX_WORKBOOK_CELLS = 5_000_000
# Only a list of pairs has more rows than this. Its first and last rows are kept, and the others are streamed.
HEAD_ROWS = MAX_NODES + 1000
TAIL_LINES = 100
_MAX_COMMENTS = 1000
_SAMPLE_ROWS, _SAMPLE_LETTERS = 200, 500  # that choose the delimiter
_COLUMNS, _SPACES = "  ", " "
_WORD = re.compile(rf'"([^"]*)"|([-+<]?[\d.,]+ (?:{UNIT})(?!\S)|\S+)', re.IGNORECASE)
_may_join_words = re.compile(r'"| [mnsuµμMNSU]').search  # a quotation, or a unit after a number
_is_comment = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|[,;\t])|//|%)").match
_is_markdown_rule = re.compile(r"[|\s]*+(?::?-{2,}+:?[|\s]*+)++").fullmatch

Line = tuple[int, str]  # its number in the file, and its cells as they were written, joined by BETWEEN


class Row(NamedTuple):
    """A row's tidied cells, without the empty ones at its end."""

    place: str  # "row 3", for messages
    text: str
    width: int
    written: int | None = None  # how many cells the line had, empty ones too, if it is of a kind that can lose one
    units: tuple[str, ...] = ()  # of a header that has them on a row of their own

    @property
    def cells(self) -> list[str]:
        return self.text.split(BETWEEN)

    def at(self, column: int) -> str:
        return self.text.split(BETWEEN, column + 1)[column] if column < self.width else ""

    def span(self, first: int, last: int) -> str:
        """The cells of these columns and those between, still joined."""
        return self.text.rsplit(BETWEEN, self.width - 1 - last)[0].split(BETWEEN, first)[-1]

    def has_number(self) -> bool:
        return any(is_number(cell[0]) for cell in re.finditer("[^\0]+", self.text))


@dataclass
class Grid:
    """A file's rows, none of them empty, and the text that stood outside them."""

    rows: list[Row]
    comments: list[str] = field(default_factory=list)
    semicolons: bool = False
    margin: int = 0  # columns on the left that were empty throughout, and are not in `rows`
    # Of a long file: the lines that are not in `rows`, and the row that they follow.
    middle: Iterator[Line] | None = None
    before_middle: Row | None = None


def joined(cells: Iterable[str]) -> str:
    return BETWEEN.join(cell.replace(BETWEEN, "\\x00") for cell in cells)


def tidy_cells(text: str) -> str:
    text = tidy(text)
    return text.replace(" \0", BETWEEN).replace("\0 ", BETWEEN) if " " in text else text


def row_of(place: str, raw: str, *, aligned: bool = False) -> Row | None:
    """None for an empty row. The cells of an `aligned` row, such as a workbook's, cannot have slipped."""
    cells = tidy_cells(raw)
    if not (text := cells.rstrip(BETWEEN)):
        return None
    width = text.count(BETWEEN) + 1
    if width > MAX_COLUMNS:
        raise LatencyError(f"{place} has {width:,} cells, and the limit is {MAX_NODES:,} nodes")
    return Row(place, text, width, None if aligned else width + len(cells) - len(text))


def rows_of(lines: Iterable[Line], noun: str = "row", *, aligned: bool = False) -> Iterator[Row]:
    return filter(None, (row_of(f"{noun} {number}", raw, aligned=aligned) for number, raw in lines))


def grid_of(rows: Iterable[Row]) -> Grid:
    rows = list(rows)
    margin = min((len(row.text) - len(row.text.lstrip(BETWEEN)) for row in rows), default=0)
    return Grid([without_margin(row, margin) for row in rows], margin=margin)


def without_margin(row: Row, margin: int) -> Row:
    if not margin:
        return row
    text = row.text.split(BETWEEN, margin)[-1]
    return Row(row.place, text, text.count(BETWEEN) + 1, row.written and row.written - margin)


def delimiters(text: Text) -> list[str]:
    """The ways to cut the text into cells that yield numbers, the likeliest first."""
    lines = [line[:_SAMPLE_LETTERS] for line in islice(filter(str.strip, text.lines()), _SAMPLE_ROWS)]
    if not lines:
        raise LatencyError("the file is empty")
    if declared := _declared_delimiter(lines[0]):
        return [declared]
    numeric_rows = {each: sum(_has_number(line, each) for line in lines) for each in (*"\t;|,", _COLUMNS, _SPACES)}
    likely = [delimiter for delimiter, count in numeric_rows.items() if count > max(numeric_rows.values()) / 2]
    if len(header := lines[0].split()) == 1 and header[0].count(",") > 1 and likely == [_SPACES]:
        likely = [","]  # the numbers that spaces yield are parts of cells, such as "25 ± 2"
    likely = likely or [max("\t;,", key=text.start.count)]  # to name a cell in the refusal
    # Commas may be decimal marks among spaces. Any other delimiter is there on purpose.
    return likely[:1] if likely[0] in "\t;|" else likely


def _declared_delimiter(line: str) -> str | None:
    """Excel's way to name it, on the first line."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return declared[1] if declared else None


def _has_number(line: str, delimiter: str) -> bool:
    rows = (tidy_cells(raw).split(BETWEEN) for _, raw in _split(iter([(1, line)]), delimiter, []))
    return any(len(cells) > 1 and any(map(is_number, cells)) for cells in rows)


def text_grid(text: Text, delimiter: str) -> Grid:
    comments: list[str] = []
    lines = enumerate(text.lines(), 1)
    if _declared_delimiter(text.start.partition("\n")[0]):
        next(lines)
    head = list(islice(rows_of(_split(lines, delimiter, comments)), HEAD_ROWS))
    following = list(islice(lines, 1))
    tail = deque(chain(following, lines), TAIL_LINES)
    middle = None
    if tail and tail[0] != following[0]:
        end = tail[-1][0] + 1
        while any(line.count('"') % 2 for _, line in tail):  # it must not start inside a cell of several lines
            tail.popleft()
        span = islice(enumerate(text.lines(), 1), following[0][0] - 1, (tail[0][0] if tail else end) - 1)
        middle = _split(span, delimiter, [])
    grid = grid_of([*head, *rows_of(_split(iter(tail), delimiter, comments))])
    grid.comments, grid.semicolons = comments, delimiter == ";"
    if middle is not None:
        grid.middle, grid.before_middle = middle, grid.rows[len(head) - 1]
    return grid


def _split(lines: Iterator[tuple[int, str]], delimiter: str, comments: list[str]) -> Iterator[Line]:
    """Cuts lines into cells, and adds the comments among them to `comments`."""
    for number, line in lines:
        if not line[:1].isalnum() and _is_comment(line):
            if len(comments) < _MAX_COMMENTS:
                comments.append(line)
        elif delimiter == _COLUMNS:
            yield number, re.sub(r"\s{2,}", BETWEEN, line.strip())
        elif delimiter == _SPACES:
            words = (word[2] or word[1] for word in _WORD.finditer(line)) if _may_join_words(line) else line.split()
            yield number, BETWEEN.join(words)
        elif '"' in line:
            yield number, _unquoted(number, chain([line], (more for _, more in lines)), delimiter)
        elif delimiter != "|" or not _is_markdown_rule(line):
            yield number, line.replace(delimiter, BETWEEN)


def _unquoted(number: int, lines: Iterator[str], delimiter: str) -> str:
    """Reads one row as RFC 4180 has it, which takes further lines while a quotation is open."""
    try:
        cells = next(csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise LatencyError(f"row {number}: {error}") from error
    if cells[-1].count("\n") > 1:
        raise LatencyError(f"row {number}: a quotation mark is never closed")
    return BETWEEN.join(cells)


def workbook_grid(content: bytes, sheet: str | None) -> tuple[Grid, str]:
    """The grid of the sheet that holds the delays, and that sheet's name."""
    grids = _sheets(content)
    if sheet is not None and sheet not in grids:
        raise LatencyError(f"has no sheet {sheet!r}, only {', '.join(map(repr, grids))}")
    if sheet is None:
        numeric = [name for name, grid in grids.items() if any(row.has_number() for row in grid.rows)]
        if not numeric:
            raise LatencyError("no sheet holds delays")
        if len(numeric) > 1:
            raise LatencyError(f"sheets {', '.join(map(repr, numeric))} hold numbers; choose with --latency-sheet")
        sheet = numeric[0]
    return grids[sheet], sheet


def _sheets(content: bytes) -> dict[str, Grid]:
    def rows(values: Iterable[tuple[object, ...]], formulas: Iterable[tuple[object, ...]]) -> Iterator[str]:
        cells = 0
        for results, sources in zip(values, formulas, strict=True):
            cells += len(results) + 1
            if cells > MAX_WORKBOOK_CELLS:
                raise LatencyError(f"a sheet has more than {MAX_WORKBOOK_CELLS:,} cells; save it as CSV")
            # A formula that was never calculated is to be refused by name, not taken for an empty cell.
            yield joined(
                as_text(source if result is None else result) for result, source in zip(results, sources, strict=True)
            )

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(part.filename == "[Content_Types].xml" for part in parts):
            raise LatencyError("a zip archive or an OpenDocument file, which is not supported; save it as xlsx or CSV")
        if sum(part.file_size for part in parts) > MAX_WHOLE_BYTES:
            raise LatencyError(f"unpacks to more than the limit of {MAX_WHOLE_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
            ]
            grids = {}
            for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True):
                for sheet in (values, formulas):
                    sheet.reset_dimensions()  # some programs record them wrongly
                grids[values.title] = grid_of(rows_of(enumerate(rows(values.values, formulas.values), 1), aligned=True))
            return grids
    except LatencyError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise LatencyError(f"not a readable xlsx workbook ({error}); save it as xlsx or CSV") from error
