"""Tells a file's format and its table's layout, and has them read."""

import math
import re
from pathlib import Path

from overlayd.lab.latency import grids, headings, pairs
from overlayd.lab.latency.blocks import Block, find_block
from overlayd.lab.latency.coordinates import axes_of, read_coordinates
from overlayd.lab.latency.delays import Reading
from overlayd.lab.latency.documents import is_json, json_grid
from overlayd.lab.latency.matrices import label_column, read_matrix
from overlayd.lab.latency.overrides import Overrides
from overlayd.lab.latency.table import MAX_NODES, LatencyError, LatencyTable, Matrix, Model
from overlayd.lab.latency.text import MAX_WHOLE_BYTES, Source, Text, name_of, opened
from overlayd.lab.latency.values import is_nil
from overlayd.text import printable

# Formats that people may well have their delays in, by how their files start.
_BINARY_FORMATS = {
    "an old-style or password-protected workbook": rb"\xd0\xcf\x11\xe0",
    "a Parquet file": rb"PAR1\x15",
    "a NumPy array": rb"\x93NUMPY",
    "an HDF5 or MATLAB file": rb"\x89HDF|MATLAB \d\.\d MAT",
    "an SQLite database": rb"SQLite format 3\0",
    "a PDF document": rb"%PDF-\d",
    "an archive other than gzip": rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|(?s:.{257})ustar",
}
_TEXT_FORMATS = {
    "a GML graph": r"(?ms)^\s*graph\s*\[.*\b(node|edge)\s*\[",
    "a GraphML graph": r"<graphml\b",
    "a Graphviz graph": r"(?m)^\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{",
    "an HTML or XML document": r"(?i)\A\s*<(\?xml|!doctype|!--|html|table)",
    "a Pajek graph": r"(?im)^\*vertices\s+\d",
    "a Matrix Market file": r"\A%%MatrixMarket",
    "the output of ping": r"(?m)^(\[[\d.]+\] )?\d+ bytes from |^Reply from .* time",
    "a YAML document": r"\A(#.*\n|\s*\n)*+(---\n)?[\w\"'-][^\n:,;\t]*:\n\s+(- )?[\w\"'][^\n:,;\t]*:( |\n)",
}
_SAMPLE_LETTERS = 4096
_MAX_ROWS_NAMED = 4


def read(path: str, overrides: Overrides) -> LatencyTable:
    try:
        with opened(path) as source:
            return _read(source, Path(name_of(path)).name, overrides)
    except LatencyError as error:
        raise LatencyError(printable(f"{name_of(path)}: {error}")) from error


def _read(source: Source, name: str, overrides: Overrides) -> LatencyTable:
    if source.start.startswith(b"PK\x03\x04"):
        grid, sheet = grids.workbook_grid(b"".join(source.chunks(MAX_WHOLE_BYTES)), overrides.sheet)
        return _table(grid, name, overrides, [f"sheet {sheet!r}"])
    for format, signature in _BINARY_FORMATS.items():
        if re.match(signature, source.start):
            raise _unsupported(format)
    text = Text(source, overrides.encoding)
    notes = ["not UTF-8, so read as Windows-1252 (--latency-encoding)"] * text.is_guessed
    if is_json(text.start) or ".json" in Path(name).suffixes:
        grid, left_out = json_grid(text.whole())
        return _table(grid, name, overrides, notes + left_out)
    for format, pattern in _TEXT_FORMATS.items():
        if re.search(pattern, text.start[:_SAMPLE_LETTERS]):
            raise _unsupported(format)
    errors = []
    for delimiter in grids.delimiters(text):
        try:
            return _table(grids.text_grid(text, delimiter), name, overrides, notes)
        except LatencyError as error:
            errors.append(str(error))
    raise LatencyError(errors[0])


def _unsupported(format: str) -> LatencyError:
    return LatencyError(f"this is {format}, which is not supported; save it as CSV, such as source,destination,rtt")


def _table(grid: grids.Grid, name: str, overrides: Overrides, notes: list[str]) -> LatencyTable:
    block, around = find_block(grid)
    shape = overrides.layout or _shape(block)
    if shape != "pairs" and grid.middle is not None:
        raise LatencyError(f"has more rows than the limit of {MAX_NODES:,} nodes, and is no list of pairs")
    if shape != "pairs" and overrides.column:
        raise LatencyError(f"--latency-column is for lists of pairs, and this was read as: {shape} (--latency-layout)")
    titles = [" ".join(row.cells) for row in around] + grid.comments
    reading = Reading(name, overrides, grid.semicolons, titles, list(notes))
    delays: Matrix | Model
    if shape == "coordinates":
        layout, missing = "coordinates", 0
        delays, meaning = read_coordinates(block, reading)
        _note_skipped(around, reading)
    else:
        layout, cells, delays = (pairs.read_pairs if shape == "pairs" else read_matrix)(block, reading)
        _note_skipped(around, reading)
        meaning = cells.finish(delays)
        missing = int((delays == math.inf).sum()) // 2
    if missing == (possible := math.comb(len(reading.names), 2)):
        raise LatencyError("holds no delay between two different nodes")
    if reading.uplink_bps:
        reading.note(f"uplinks of {len(reading.uplink_bps)} nodes")
    summary = f"{name}: {layout}, {len(reading.names)} nodes, {missing:,} of {possible:,} pairs missing, {meaning}"
    return LatencyTable(reading.names, delays, printable("; ".join([summary, *reading.notes])), reading.uplink_bps)


def _note_skipped(rows: list[grids.Row], reading: Reading) -> None:
    if rows:
        more = f" and {len(rows) - _MAX_ROWS_NAMED} more" * (len(rows) > _MAX_ROWS_NAMED)
        reading.note(f"skipped as titles or notes: {', '.join(row.place for row in rows[:_MAX_ROWS_NAMED])}{more}")


def _shape(block: Block) -> str:
    body = block.body
    if label_column(block) is not None:
        return "matrix"
    source, destination = pairs.headed_ends(block)
    is_headed = destination not in (None, source)
    if axes_of(block):  # measurements win over coordinates
        has_delays = any(map(headings.speaks_of_delays, block.headings))
        has_two_names = (is_headed and source is not None) or (has_delays and pairs.sharing_neighbours(block))
        return "pairs" if has_two_names else "coordinates"
    if is_headed or 1 in block.word_columns or len(block.word_columns) > 1:
        return "pairs"
    could_be_list = len(body) > block.width + 1 or len(body) <= block.width == 3
    if could_be_list and all(row.at(0).isdecimal() and row.at(1).isdecimal() for row in body):
        has_diagonal = len(body) <= block.width and all(is_nil(row.at(at)) for at, row in enumerate(body))
        return "matrix" if has_diagonal else "pairs"
    return "matrix"
