"""Tells a matrix from a list of pairs or of coordinates, and lays out the lists."""

import re
import statistics

from overlayd.lab.latency.blocks import Block, Layout, find_block, is_summary, words_of
from overlayd.lab.latency.grids import Grid
from overlayd.lab.latency.matrices import label_column, matrix
from overlayd.lab.latency.overrides import Overrides
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import Cell, is_nil, is_number

_SOURCE = {"source", "src", "from", "origin"}
_DESTINATION = {"destination", "dst", "dest", "to", "target"}
_TYPICAL = {"avg", "average", "mean", "median", "p50"}
_DELAY = {"rtt", "latency", "delay", "ping", "owd", "ms"}
_NOT_TYPICAL = {"min", "max", "mdev", "stddev", "std", "jitter", "p90", "p95", "p99", "loss", "id", "count"}
_AXES = {axis: axis for axis in ("lat", "lon", "x", "y", "z", "height")}
_AXES |= {"latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon", "h": "height"}


def lay_out(grid: Grid, overrides: Overrides) -> Layout:
    block, around = find_block(grid)
    shape = overrides.layout or _guess_shape(block)
    if shape == "coordinates":
        layout = _coordinates(block)
    elif shape == "pairs":
        layout = _pairs(block, overrides.column)
    else:
        layout = matrix(block, overrides.layout)
    if overrides.column and shape != "pairs":
        raise LatencyError(f"--latency-column is for lists of pairs, and this was read as: {layout.name}")
    layout.captions += [" ".join(row.cells) for row in around] + grid.comments
    if around:
        more = f" and {len(around) - 4} more" if len(around) > 4 else ""
        layout.notes.append(f"skipped as titles or notes: {', '.join(row.place for row in around[:4])}{more}")
    return layout


def _guess_shape(block: Block) -> str:
    body = block.body
    if label_column(block) is not None:
        return "matrix"
    if _axes(block):
        return "coordinates"
    words = block.word_columns()
    if block.column_of(_DESTINATION) not in (None, block.column_of(_SOURCE)) or 1 in words or len(words) > 1:
        return "pairs"
    numbered_pairs = all(row.at(0).isdecimal() and row.at(1).isdecimal() for row in body)
    has_diagonal = len(body) <= block.width and all(is_nil(row.at(at)) for at, row in enumerate(body))
    if numbered_pairs and not has_diagonal and (len(body) > block.width + 1 or len(body) <= block.width == 3):
        return "pairs"
    return "matrix"


def _axes(block: Block) -> dict[str, int]:
    if all(len(row.cells) == 5 and row.cells[3] == "h" for row in block.body[:3]):
        return {"x": 1, "y": 2, "height": 4}
    headings = [re.sub(r" ?[(\[].*", "", heading).lower() for heading in block.headings]
    axes = {_AXES[heading]: at for at, heading in enumerate(headings) if heading in _AXES}
    return axes if {"lat", "lon"} <= axes.keys() or {"x", "y"} <= axes.keys() else {}


def _coordinates(block: Block) -> Layout:
    axes = _axes(block)
    if not axes:
        raise LatencyError("coordinates need columns headed latitude and longitude, or x and y")
    layout = Layout("coordinates", [block.caption(axes["x"])] if "x" in axes else [])
    uplink = block.uplink_column(layout)
    words = block.word_columns() if block.header else []
    name_column = next(at for at in (*words, *range(block.width + 1)) if at not in (*axes.values(), uplink))
    for number, row in enumerate(block.body):
        name = row.at(name_column) or str(number)
        if is_summary(name):
            layout.notes.append(f"left out {name!r}")
            continue
        if name in layout.positions:
            raise block.cell(row, name_column).error("stands twice")
        layout.nodes.append(name)
        layout.positions[name] = {axis: block.cell(row, at) for axis, at in axes.items()}
        if uplink is not None:
            layout.uplinks[name] = block.cell(row, uplink)
    return layout


def _pairs(block: Block, wanted: str | None) -> Layout:
    source, destination = block.column_of(_SOURCE), block.column_of(_DESTINATION)
    if source is None or destination is None or source == destination:
        source, destination = _name_columns(block)
    column = _delay_column(block, {source, destination}, wanted)
    layout = Layout("list of pairs", [block.caption(column)])
    if block.width > 3:
        layout.notes.append(f"delays from column {_title(block, column)!r} (--latency-column)")
    width = len(block.headings) or statistics.mode(len(row.cells) for row in block.body if len(row.cells) > column)
    for row in block.body:
        if len(row.cells) > width:
            raise block.cell(row, width).error(f"is beyond the table's {width} columns; is a comma not quoted?")
        if is_summary(row.cells[0]):
            layout.notes.append(f"left out {row.cells[0]!r}")
            continue
        ends = _name(block.cell(row, source)), _name(block.cell(row, destination))
        layout.nodes += ends
        layout.delays.append((*ends, block.cell(row, column)))
    return layout


def _name_columns(block: Block) -> tuple[int, int]:
    """Without telling headings: the first two neighbours that share names, which a date or a comment does not."""
    names = {at: {row.at(at) for row in block.body} for at in block.word_columns()}
    neighbours = [(at, at + 1) for at in names if at + 1 in names]
    sharing = [(a, b) for a, b in neighbours if names[a] & names[b]]
    if not sharing and len(neighbours) > 1:
        raise LatencyError("several columns hold text; head the two that hold names 'source' and 'destination'")
    return (*sharing, *neighbours, (0, 1))[0]


def _name(cell: Cell) -> str:
    if not cell.text:
        raise LatencyError(f"{cell.place}: a pair needs two names")
    if fraction := re.fullmatch(r"(-?\d+)[.,](\d+)", cell.text):
        if fraction[2].strip("0"):
            raise cell.error("is no name; coordinates need a header such as name,latitude,longitude")
        return fraction[1]
    return cell.text


def _title(block: Block, column: int) -> str | int:
    return block.heading(column) or block.margin + column + 1


def _delay_column(block: Block, ends: set[int], wanted: str | None) -> int:
    others = [at for at in range(block.width) if at not in ends]
    if wanted is not None:
        for at in others:
            if wanted.lower() in (str(block.margin + at + 1), block.heading(at).lower()):
                return at
        raise LatencyError(f"has no column of delays {wanted!r}, only {[_title(block, at) for at in others]}")
    numeric = [at for at in others if any(is_number(row.at(at)) for row in block.body)]
    if not numeric:
        raise LatencyError(f"{block.body[0].place}: a pair needs two names and a delay")
    if not block.header and len(block.body[0].cells) == 3 and 2 in numeric:
        return 2  # any longer row is at fault
    words = {at: words_of(block.heading(at)) for at in numeric}
    fitting = [at for at in numeric if not words[at] & _NOT_TYPICAL]
    typical, delays = ([at for at in fitting if words[at] & sought] for sought in (_TYPICAL, _DELAY))
    for candidates in (numeric, [at for at in typical if at in delays], delays, typical):
        if len(candidates) == 1:
            return candidates[0]
    choices = ", ".join(repr(_title(block, at)) for at in numeric[:8])
    raise LatencyError(f"columns {choices} could each be the delay; choose with --latency-column")
