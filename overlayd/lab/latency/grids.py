"""From text or a workbook to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.text import MAX_BYTES, tidy
from overlayd.lab.latency.values import UNIT, as_text, is_number

MAX_WORKBOOK_CELLS = 5_000_000
_SAMPLE_ROWS = 200
_COLUMNS, _SPACES = "  ", " "
_WORD = re.compile(rf'"([^"]*)"|([-+]?[\d.,]+ (?:{UNIT})(?!\S)|\S+)', re.IGNORECASE)


class Row(NamedTuple):
    place: str
    cells: list[str]
    written: int | None = None  # how many cells the line had, empty ones too, where a slip could have lost one
    units: tuple[str, ...] = ()  # of a header that has them on a row of their own

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Grid:
    rows: list[Row] = field(default_factory=list)  # none is empty or ends in an empty cell
    comments: list[str] = field(default_factory=list)
    semicolons: bool = False
    margin: int = 0  # columns on the left that were empty throughout, and are not in `rows`


def text_grids(text: str) -> Iterator[Grid]:
    """The ways to cut the text into cells that yield numbers, the likeliest first."""
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        yield _cut(["", *lines[1:]], declared[1])
        return
    numeric_rows = {
        delimiter: sum(
            len(cells) > 1 and any(is_number(tidy(cell)) for cell in cells)
            for _, cells in islice(_split(lines, delimiter, strict=False), _SAMPLE_ROWS)
        )
        for delimiter in ("\t", ";", "|", ",", _COLUMNS, _SPACES)
    }
    likely = [delimiter for delimiter, count in numeric_rows.items() if count > max(numeric_rows.values()) / 2]
    if len(header := "".join(lines[:1]).split()) == 1 and header[0].count(",") > 1 and likely == [_SPACES]:
        likely = [","]  # the numbers that spaces yield are parts of cells, such as "25 ± 2"
    if not text.strip():
        raise LatencyError("the file is empty")
    likely = likely or [max("\t;,", key=text.count)]  # to name a cell in the refusal
    # Commas may be decimal marks among spaces. Any other delimiter is there on purpose.
    for delimiter in likely[:1] if likely[0] in "\t;|" else likely:
        yield _cut(lines, delimiter)


def _split(lines: list[str], delimiter: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    if delimiter in (_COLUMNS, _SPACES):
        for number, line in enumerate(lines, 1):
            if delimiter == _COLUMNS:
                yield number, re.split(r"\s{2,}", line.strip())
            else:
                yield number, [word[2] or word[1] for word in _WORD.finditer(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if strict and cells and cells[-1].count("\n") > 1:
                raise LatencyError(f"row {number}: a quotation mark is never closed")
            is_markdown_rule = delimiter == "|" and re.fullmatch(r"( *:?-{2,}:? *)+", "".join(cells))
            if not is_markdown_rule:
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise LatencyError(f"row {number}: {error}") from error


def _cut(lines: list[str], delimiter: str) -> Grid:
    is_comment = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|[,;\t])|//|%)").match
    grid = grid_of(_split(["" if is_comment(line) else line for line in lines], delimiter))
    grid.comments = [line for line in lines if is_comment(line)]
    grid.semicolons = delimiter == ";"
    return grid


def grid_of(numbered_rows: Iterable[tuple[int, list[str]]], noun: str = "row", *, aligned: bool = False) -> Grid:
    rows = []
    for number, raw_cells in numbered_rows:
        cells = [tidy(cell) for cell in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(f"{noun} {number}", cells, None if aligned else len(raw_cells)))
    margin = min((next(at for at, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return Grid(
        [Row(row.place, row.cells[margin:], row.written and row.written - margin) for row in rows], margin=margin
    )


def workbook_grid(content: bytes, sheet: str | None, notes: list[str]) -> Grid:
    grids = _sheets(content)
    if sheet is not None and sheet not in grids:
        raise LatencyError(f"has no sheet {sheet!r}, only {', '.join(map(repr, grids))}")
    if sheet is None:
        numeric = [name for name, grid in grids.items() if any(any(map(is_number, row.cells)) for row in grid.rows)]
        if not numeric:
            raise LatencyError("no sheet holds delays")
        if len(numeric) > 1:
            raise LatencyError(f"sheets {', '.join(map(repr, numeric))} hold numbers; choose with --latency-sheet")
        sheet = numeric[0]
    notes.append(f"sheet {sheet!r}")
    return grids[sheet]


def _sheets(content: bytes) -> dict[str, Grid]:
    import openpyxl  # slow to import, and seldom needed

    def rows(values: Iterable[tuple[object, ...]], formulas: Iterable[tuple[object, ...]]) -> Iterator[list[str]]:
        cells = 0
        for results, sources in zip(values, formulas, strict=True):
            cells += len(results) + 1
            if cells > MAX_WORKBOOK_CELLS:
                raise LatencyError(f"a sheet has more than {MAX_WORKBOOK_CELLS:,} cells; save it as CSV")
            # A formula that was never calculated is to be refused by name, not taken for an empty cell.
            yield [
                as_text(source if result is None else result) for result, source in zip(results, sources, strict=True)
            ]

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise LatencyError(f"unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
            ]
            grids = {}
            for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True):
                for sheet in (values, formulas):
                    sheet.reset_dimensions()  # some programs record them wrongly
                grids[values.title] = grid_of(enumerate(rows(values.values, formulas.values), 1), aligned=True)
            return grids
    except LatencyError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise LatencyError(f"not a readable xlsx workbook ({error}); save it as xlsx or CSV") from error
