"""Finds the table in a grid, and tells which cell is whose: a matrix, a list of pairs, or coordinates."""

import re
from collections import Counter
from dataclasses import dataclass, field

from overlayd.lab.latency.grids import Grid, Row
from overlayd.lab.latency.overrides import Overrides
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import Cell, is_missing, is_number, is_word

_SOURCE = {"source", "src", "from", "origin"}
_DESTINATION = {"destination", "dst", "dest", "to", "target"}
_TYPICAL = {"avg", "average", "mean", "median", "p50"}
_DELAY = {"rtt", "latency", "delay", "ping", "owd", "ms"}
_NOT_TYPICAL = {"min", "max", "mdev", "stddev", "std", "jitter", "p90", "p95", "p99", "loss", "id", "count"}
_SUMMARY = re.compile(
    r"(avg|average|mean|median|min(imum)?|max(imum)?|sum|(grand )?total|notes?|comments?|remarks?)( \(.*\))?:?",
    re.IGNORECASE,
)
_AXES = {"latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon", "h": "height"}


@dataclass
class Layout:
    name: str
    captions: list[str] = field(default_factory=list)  # text that may state the unit or kind, the most telling first
    notes: list[str] = field(default_factory=list)
    nodes: list[str] = field(default_factory=list)
    delays: list[tuple[str, str, Cell]] = field(default_factory=list)
    positions: dict[str, dict[str, Cell]] = field(default_factory=dict)  # by node, then by axis
    uplinks: dict[str, Cell] = field(default_factory=dict)
    uplink_heading: str = ""


@dataclass
class _Block:
    """The rows that hold numbers, and the one just above them."""

    header: Row | None
    body: list[Row]
    margin: int

    def cell(self, row: Row, column: int) -> Cell:
        return Cell(_at(row, column), row.place, self.margin + column + 1)

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.body)


def lay_out(grid: Grid, overrides: Overrides) -> Layout:
    block, around = _find_block(grid)
    shape = overrides.layout or _guess_shape(block)
    if shape == "coordinates":
        layout = _coordinates(block)
    elif shape == "pairs":
        layout = _pairs(block, overrides.column)
    else:
        layout = _matrix(block, overrides.layout)
    if overrides.column and shape != "pairs":
        raise LatencyError(f"--latency-column is for lists of pairs, and this was read as: {layout.name}")
    layout.captions += [" ".join(row.cells) for row in around] + grid.comments
    if around:
        layout.notes.append(f"skipped as titles or notes: {', '.join(row.place for row in around[:6])}")
    return layout


def _at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def _find_block(grid: Grid) -> tuple[_Block, list[Row]]:
    rows = grid.rows
    numeric = [at for at, row in enumerate(rows) if len(row.cells) > 1 and any(map(is_number, row.cells))]
    if not numeric:
        raise LatencyError("holds no rows of delays")
    first, last = numeric[0], numeric[-1]
    # A title may hold a number too ("Probes, 2024"). A row of words below it gives it away.
    for at in range(first + 1, min(first + 6, last)):
        if all(is_word(cell) for cell in rows[at].cells[1:]) and len(rows[at].cells) > max(
            len(row.cells) for row in rows[:at]
        ):
            first = next(number for number in numeric if number > at)
            break
    labels = {cell for row in rows[: first + 1] if len(row.cells) > 1 for cell in row.cells}

    def is_data(row: Row) -> bool:
        """Of a row without delays: a node that measured nothing, or a corner of a triangle."""
        if len(row.cells) == 1:
            return row.cells[0] in labels or not is_word(row.cells[0])
        return all(map(is_missing, row.cells[1:]))

    named = {cell for row in rows[first : last + 1] for cell in row.cells[:2]}
    has_word_column = all(is_word(_at(row, 1)) for row in rows[first : last + 1][:20])

    def is_pair(row: Row) -> bool:
        return has_word_column and len(row.cells) > 1 and bool(named & set(row.cells[:2]))

    while first and (is_data(rows[first - 1]) or is_pair(rows[first - 1])):
        first -= 1
    while last + 1 < len(rows) and (
        is_data(rows[last + 1]) or is_pair(rows[last + 1]) or len(rows[last + 1].cells) >= len(rows[last].cells) > 2
    ):
        last += 1
    header = rows[first - 1] if first and len(rows[first - 1].cells) > 1 else None
    body = [row for row in rows[first : last + 1] if not header or row.cells != header.cells]
    return _Block(header, body, grid.margin), rows[: first - bool(header)] + rows[last + 1 :]


def _guess_shape(block: _Block) -> str:
    body, headings = block.body, block.header.cells if block.header else []
    if {"lat", "lon"} <= _axes(block).keys() or {"x", "y"} <= _axes(block).keys():
        return "coordinates"
    if _column_of(headings, _DESTINATION) not in (None, _column_of(headings, _SOURCE)):
        return "pairs"
    if sum(is_word(_at(row, 1)) for row in body) > len(body) / 2:
        return "pairs"
    numbered_pairs = all(_at(row, 0).isdigit() and _at(row, 1).isdigit() for row in body)
    has_diagonal = len(body) == block.width and all(_is_nil(_at(row, at)) for at, row in enumerate(body))
    if numbered_pairs and not has_diagonal and (len(body) > block.width + 1 or len(body) <= block.width == 3):
        return "pairs"
    return "matrix"


def _is_nil(text: str) -> bool:
    return is_missing(text) or (is_number(text) and not re.search("[1-9]", text))


def _column_of(headings: list[str], words: set[str]) -> int | None:
    return next((at for at, heading in enumerate(headings) if _words(heading) & words), None)


def _axes(block: _Block) -> dict[str, int]:
    if all(len(row.cells) == 5 and row.cells[3] == "h" for row in block.body[:3]):
        return {"x": 1, "y": 2, "height": 4}
    headings = [heading.lower() for heading in block.header.cells] if block.header else []
    if {row.cells[0].lower() for row in block.body} >= {"x", "y"}:
        return {}  # nodes of a matrix
    axes = {_AXES.get(heading, heading): at for at, heading in enumerate(headings)}
    return {axis: at for axis, at in axes.items() if axis in ("lat", "lon", "x", "y", "z", "height")}


def _coordinates(block: _Block) -> Layout:
    axes = _axes(block)
    if not ({"lat", "lon"} <= axes.keys() or {"x", "y"} <= axes.keys()):
        raise LatencyError("coordinates need columns headed latitude and longitude, or x and y")
    layout = Layout("coordinates")
    name_column = min(set(range(block.width + 1)) - set(axes.values()))
    uplink = _uplink_column(block, layout)
    for number, row in enumerate(block.body):
        name = _at(row, name_column) or str(number)
        if name in layout.positions:
            raise block.cell(row, name_column).error("stands twice")
        layout.nodes.append(name)
        layout.positions[name] = {axis: block.cell(row, at) for axis, at in axes.items()}
        if uplink is not None:
            layout.uplinks[name] = block.cell(row, uplink)
    return layout


def _uplink_column(block: _Block, layout: Layout) -> int | None:
    column = _column_of(block.header.cells, {"uplink", "upload", "bandwidth"}) if block.header else None
    if block.header and column is not None:
        layout.uplink_heading = block.header.cells[column]
    return column


def _pairs(block: _Block, wanted: str | None) -> Layout:
    headings = block.header.cells if block.header else []
    source, destination = _column_of(headings, _SOURCE), _column_of(headings, _DESTINATION)
    if source is None or destination is None or source == destination:
        source, destination = 0, 1
    column = _delay_column(block, headings, {source, destination}, wanted)
    heading = headings[column] if column < len(headings) else ""
    layout = Layout("list of pairs", [heading])
    if block.width > 3:
        layout.notes.append(f"delays from column {heading or column + 1!r} (--latency-column)")
    width = len(headings) or Counter(len(row.cells) for row in block.body if len(row.cells) > 2).most_common(1)[0][0]
    for row in block.body:
        if len(row.cells) > width:
            raise block.cell(row, width).error(f"is beyond the table's {width} columns; is a comma not quoted?")
        if _SUMMARY.fullmatch(row.cells[0]) and not _at(row, destination):
            layout.notes.append(f"left out {row.cells[0]!r}")
            continue
        ends = _at(row, source), _at(row, destination)
        if not all(ends):
            raise LatencyError(f"{row.place}: a pair needs two names")
        for at in (source, destination):
            if is_number(row.cells[at]) and re.fullmatch(r"-?\d+[.,]\d+", row.cells[at]):
                raise block.cell(row, at).error("is no name; coordinates need a header such as name,latitude,longitude")
        layout.nodes += ends
        layout.delays.append((*ends, block.cell(row, column)))
    return layout


def _delay_column(block: _Block, headings: list[str], ends: set[int], wanted: str | None) -> int:
    others = [at for at in range(block.width) if at not in ends]
    if wanted is not None:
        for at in others:
            if wanted.lower() in (str(block.margin + at + 1), "".join(headings[at : at + 1]).lower()):
                return at
        raise LatencyError(f"has no column of delays {wanted!r}; its headings are {headings}")
    numeric = [at for at in others if any(is_number(_at(row, at)) for row in block.body)]
    words = {at: _words("".join(headings[at : at + 1])) for at in numeric}
    fitting = [at for at in numeric if not words[at] & _NOT_TYPICAL]
    typical, delays = ([at for at in fitting if words[at] & sought] for sought in (_TYPICAL, _DELAY))
    for candidates in (numeric, [at for at in typical if at in delays], typical, delays):
        if len(candidates) == 1:
            return candidates[0]
    if not numeric:
        raise LatencyError(f"{block.body[0].place}: a pair needs two names and a delay")
    if not headings and len(block.body[0].cells) == 3:
        return 2  # the longer rows are at fault
    choices = ", ".join(repr("".join(headings[at : at + 1]) or block.margin + at + 1) for at in numeric[:8])
    raise LatencyError(f"columns {choices} could each be the delay; choose with --latency-column")


def _has_numbers_for_labels(block: _Block) -> bool:
    """Whether the first row numbers the columns, as a data frame's export does."""
    (corner, *labels), rest = block.body[0].cells, block.body[1:]
    if not all(label.isdigit() for label in labels) or len(set(labels)) < len(labels):
        return False
    counts_up = (
        [int(label) for label in labels] == [int(labels[0]) + at for at in range(len(labels))] if labels else False
    )
    if len(rest) == len(labels) + 1:
        return counts_up and corner.isdigit()
    if sorted(row.cells[0] for row in rest) != sorted(labels) or is_number(corner):
        return False
    # A plain matrix with a blank diagonal is symmetric too, and also has a blank corner.
    return counts_up or is_word(corner) or any(is_number(_at(row, at)) for at, row in enumerate(rest, 1))


def _matrix(block: _Block, told: str | None) -> Layout:
    if told != "matrix" and (_has_numbers_for_labels(block) or (told and not block.header)):
        block = _Block(block.body[0], block.body[1:], block.margin)
    if not block.body:
        raise LatencyError("holds no rows of delays")
    header, body = block.header if told != "matrix" else None, block.body
    firsts = [row.cells[0] for row in body]
    has_row_labels = sum(map(is_word, firsts)) > len(body) / 2 or (
        header is not None and len(header.cells) > len(body) and set(firsts) <= set(header.cells[1:])
    )
    if header and has_row_labels:
        return _labelled_matrix(block, header, trusted=told is not None)
    if has_row_labels:
        return _square(block, firsts, 1, Layout("matrix with named rows"))
    if header and len(header.cells) == len(body):
        return _square(block, header.cells, 0, Layout("matrix with named columns"))
    if header and len(header.cells) == block.width:
        raise LatencyError(f"{header.place} names {len(header.cells)} nodes, but {len(body)} rows follow")
    titles = [" ".join(block.header.cells)] if block.header else []
    return _square(block, [str(node) for node in range(len(body))], 0, Layout("matrix, nodes numbered from 0", titles))


def _square(block: _Block, names: list[str], skip: int, layout: Layout) -> Layout:
    """Row i and column i are the same node, so only the shape and the diagonal can show a shifted cell."""
    size, lengths = len(names), [len(row.cells) - skip for row in block.body]
    _refuse_twins(names, "the names")
    is_lower_triangle = all(length in (at, at + 1) for at, length in enumerate(lengths))
    if max(lengths) != size and not is_lower_triangle:
        row = block.body[lengths.index(max(lengths))]
        raise LatencyError(
            f"{row.place} has {max(lengths)} values, but a matrix of {size} rows needs {size} (--latency-layout)"
        )
    layout.nodes = names
    for at, row in enumerate(block.body):
        layout.delays += [(names[at], names[to], block.cell(row, to + skip)) for to in range(lengths[at])]
    return layout


def _labelled_matrix(block: _Block, header: Row, *, trusted: bool) -> Layout:
    sources = [row.cells[0] for row in block.body]
    known = {source.casefold() for source in sources}
    if header.cells[0].casefold() in known:  # written without a corner cell
        header = block.header = Row(header.place, ["", *header.cells])
    layout = Layout("labelled matrix", [header.cells[0]])
    uplink = _uplink_column(block, layout)
    destinations = {at: label for at, label in enumerate(header.cells) if at and label and at != uplink}
    shared = known & {label.casefold() for label in destinations.values()}
    if len(shared) < min(len(sources), len(destinations)) / 2 and not trusted:
        raise LatencyError(
            f"{header.place} and the first column name different nodes, such as {header.cells[-1]!r} and"
            f" {sources[-1]!r}; if that is meant, give --latency-layout labelled-matrix"
        )
    _refuse_twins(sources, "the first column")
    _refuse_twins(list(destinations.values()), header.place)
    summaries = {label for label in (*sources, *destinations.values()) if _SUMMARY.fullmatch(label)}
    if summaries:
        layout.notes.append(f"left out {', '.join(map(repr, sorted(summaries)))}")
    layout.nodes = [name for name in (*sources, *destinations.values()) if name not in summaries]
    for source, row in zip(sources, block.body, strict=True):
        if not source:
            raise LatencyError(f"{row.place} has no name")
        for at in range(1, len(row.cells) if source not in summaries else 0):
            if at == uplink:
                layout.uplinks[source] = block.cell(row, at)
            elif at not in destinations and row.cells[at]:
                raise block.cell(row, at).error("stands in a column without a name")
            elif at in destinations and destinations[at] not in summaries:
                layout.delays.append((source, destinations[at], block.cell(row, at)))
    return layout


def _refuse_twins(names: list[str], place: str) -> None:
    for name, count in Counter(name.casefold() for name in names if name).items():
        if count > 1:
            raise LatencyError(f"{name!r} stands twice in {place}")
