"""Matrices of delays: plain, triangular, or labelled along one side or both."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from overlayd.lab.latency import headings
from overlayd.lab.latency.blocks import Block
from overlayd.lab.latency.delays import Delays, Reading, folded, listed
from overlayd.lab.latency.grids import Row
from overlayd.lab.latency.table import LatencyError, Matrix
from overlayd.lab.latency.values import BETWEEN, Cell, is_nil, is_number, is_word

_TAKE_ALL = "--latency-layout labelled-matrix"


class _Source(NamedTuple):
    """A row of delays from one node: the columns that hold them, in rising order, and the node of each column."""

    node: int
    row: Row
    columns: NDArray[np.intp]
    destinations: NDArray[np.intp]

    def cells(self) -> tuple[str, int]:
        """As many as the row has, joined, and their number."""
        columns = self.columns[: self.columns.searchsorted(self.row.width)]
        if len(columns) and columns[-1] - columns[0] == len(columns) - 1:
            return self.row.span(int(columns[0]), int(columns[-1])), len(columns)
        return BETWEEN.join(map(self.row.cells.__getitem__, columns.tolist())), len(columns)


def read_matrix(block: Block, reading: Reading) -> tuple[str, Delays, Matrix]:
    """The layout's name, the reader of its cells, and the delay from each node to each other."""
    told = reading.overrides.layout
    if told != "matrix" and (_has_numbers_for_labels(block) or (told and not block.header)):
        block = Block(block.body[0], block.body[1:], block.grid)
    if not block.body:
        raise LatencyError("holds no rows of delays")
    header, size = block.header if told != "matrix" else None, len(block.body)
    labels = label_column(block)
    if header and (labels is not None or 0 in block.word_columns):
        return "labelled matrix", *_labelled(block, header, labels or 0, reading)
    if 0 in block.word_columns:
        return "matrix with named rows", *_square(block, [row.at(0) for row in block.body], 1, [], reading)
    if header and header.width == size:
        return "matrix with named columns", *_square(block, header.cells, 0, list(header.units), reading)
    if header and header.width == block.width:
        raise LatencyError(f"{header.place} has {header.width} headings, over {size} rows that have no names")
    names = [str(node) for node in range(size)]
    return "matrix with nodes numbered from 0", *_square(block, names, 0, [" ".join(block.headings)], reading)


def label_column(block: Block) -> int | None:
    """The column that repeats the headings."""
    names = set(block.headings) - {""}
    for column in dict.fromkeys([0, *block.word_columns]) if len(names) > 1 else ():
        repeats = sum(row.at(column) in names for row in block.body)
        has_room = column == 0 and len(block.headings) > len(block.body) == repeats
        if has_room or (repeats > len(block.body) / 2 and column in block.word_columns):
            return column
    return None


def _has_numbers_for_labels(block: Block) -> bool:
    """Whether the first row numbers the columns, as a data frame's export does."""
    (corner, *labels), rest = block.body[0].cells, block.body[1:]
    if not labels or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
        return False
    counts_up = len({float(label) - at for at, label in enumerate(labels)}) == 1
    if len(rest) == len(labels) + 1:
        return counts_up and corner.isdecimal()
    if sorted(row.at(0) for row in rest) != sorted(labels) or is_number(corner):
        return False
    # A plain matrix with a blank diagonal is symmetric too, and also has a blank corner.
    return counts_up or is_word(corner) or any(is_number(row.at(at)) for at, row in enumerate(rest, 1))


def _square(block: Block, names: list[str], skip: int, captions: list[str], reading: Reading) -> tuple[Delays, Matrix]:
    """Row i and column i are the same node. The first `skip` columns hold no delays."""
    size, lengths = len(names), [row.width - skip for row in block.body]
    _refuse_twins(names, "the names")
    is_lower = all(length in (at, at + 1) for at, length in enumerate(lengths))
    is_upper = all(lengths[at] == size - at and is_nil(row.at(skip)) for at, row in enumerate(block.body))
    if max(lengths) != size and not is_lower:
        row = block.body[lengths.index(max(lengths))]
        raise LatencyError(
            f"{row.place} has {max(lengths)} values, but a matrix of {size} rows needs {size} (--latency-layout)"
        )
    if "" in names:
        raise LatencyError(f"node number {names.index('') + 1} has no name")
    nodes, columns = np.array([reading.node(name) for name in names]), np.arange(skip, skip + size)
    starts = range(size) if is_upper else [0] * size
    sources = [_Source(at, block.body[at], columns[: size - start], nodes[start:]) for at, start in enumerate(starts)]
    return _read(block, sources, captions, reading)


def _labelled(block: Block, header: Row, labels: int, reading: Reading) -> tuple[Delays, Matrix]:
    """Rows and columns are matched by name. The column `labels` names the rows."""
    for row in block.body:
        if not row.at(labels):
            raise LatencyError(f"{row.place} has no name")
    rows = [(row.at(labels), row) for row in block.body]
    row_names = {folded(name) for name, _ in rows}
    if labels == 0 and folded(header.at(0)) in row_names:  # written without a corner cell
        header = header._replace(text=BETWEEN + header.text, width=header.width + 1)
        block = Block(header, block.body, block.grid)
    named = {at: name for at, name in enumerate(block.headings) if name and at != labels}
    both = row_names & set(map(folded, named.values()))
    uplink = block.uplink_column((at for at, name in named.items() if folded(name) not in both), or_bandwidth=True)
    named.pop(-1 if uplink is None else uplink, None)
    _refuse_twins([name for name, _ in rows], "the first column")
    _refuse_twins(named.values(), header.place)

    def is_node(name: str, caption: str) -> bool:
        return not headings.is_summary(name) and (folded(name) in both or not headings.is_other_quantity(caption))

    columns = {
        at: name
        for at, name in named.items()
        if is_node(name, block.caption(at)) and (folded(name) in both or at not in block.word_columns)
    }
    left_out = [name for at, name in named.items() if at not in columns]
    reading.leave_out(left_out + [name for name, _ in rows if not is_node(name, name)])
    rows = [(name, row) for name, row in rows if is_node(name, name)]
    if not reading.overrides.layout:
        columns = _without_doubtful(columns, rows, both, header, reading)
    if lone := [name for name in (*dict(rows), *columns.values()) if folded(name) not in both]:
        reading.note(f"{len(lone)} with only a row or only a column, such as {listed(lone[:4])}")

    nodes = [reading.node(name) for name, _ in rows]
    places = np.array(list(columns), dtype=np.intp)
    destinations = np.array([reading.node(name) for name in columns.values()], dtype=np.intp)
    unnamed = [at for at in range(block.width) if not block.heading(at) and at != labels]
    for _, row in rows if unnamed else ():
        cells = row.cells
        for at in (at for at in unnamed if at < row.width and cells[at]):
            raise block.cell(row, at).error("stands in a column without a name")
    captions = [header.at(labels), " ".join(unit for at, unit in enumerate(header.units) if at in columns)]
    sources = [_Source(node, row, places, destinations) for node, (_, row) in zip(nodes, rows, strict=True)]
    delays, directed = _read(block, sources, captions, reading)
    if uplink is not None:
        for source in sources:
            reading.set_uplink(source.node, block.cell(source.row, uplink), block.caption(uplink), delays.numbers)
    return delays, directed


def _without_doubtful(
    columns: dict[int, str], rows: list[tuple[str, Row]], both: set[str], header: Row, reading: Reading
) -> dict[int, str]:
    """The columns that are surely nodes. One without a row of its own could hold anything, such as a count of racks."""
    shared = {at: name for at, name in columns.items() if folded(name) in both}
    if not shared and (not columns or any(map(headings.speaks_of_delays, columns.values()))):
        raise LatencyError(
            f"has one name in each row, under {listed(header.cells)}, so it holds the delays from one place only;"
            " a table needs those between all sites, such as in columns headed source, destination and rtt"
        )
    if not rows:
        raise LatencyError("holds no rows of delays")
    last_name, last_row = rows[-1]
    if len(shared) < min(len(rows), len(columns)) / 2:
        raise LatencyError(
            f"{header.place} and the first column name different nodes, such as {header.cells[-1]!r} and"
            f" {last_name!r}; if that is meant, give {_TAKE_ALL}"
        )
    # Two layouts do have nodes without rows: one that also has nodes without columns, and a triangle above the
    # diagonal whose last row, being empty, was not written.
    cells = dict(enumerate(last_row.cells))
    is_upper = all(is_nil(cells.get(at, "")) for at in shared) and len(columns) == len(shared) + 1
    if len(shared) < len(rows) or len(rows) == 1 or is_upper:
        return columns
    reading.leave_out([name for at, name in columns.items() if at not in shared], f"no row; {_TAKE_ALL}")
    return shared


def _read(block: Block, sources: Sequence[_Source], captions: list[str], reading: Reading) -> tuple[Delays, Matrix]:
    delays = Delays(reading, captions, (text for source in sources for text in source.cells()[0].split(BETWEEN)))
    directed = np.full((len(reading.names),) * 2, np.nan)
    slipped = None
    for source in sources:
        cells, count = source.cells()
        if not count:
            continue
        destinations, cell_at = source.destinations[:count], partial(_cell, block, source)
        to_self = destinations == source.node
        directed[source.node][destinations] = values = delays.read(cells, cell_at, to_self)
        for at in np.flatnonzero(to_self & (values > 0)).tolist():
            others = np.sort(values[~to_self & ~np.isnan(values)])
            if len(others) and values[at] >= others[(len(others) - 1) // 2] and not is_nil(cell_at(at).text):
                slipped = slipped or cell_at(at)
    np.fill_diagonal(directed, np.nan)
    _refuse_short_rows(sources, directed)
    # A node that is further from itself than from most others shows a shifted row, or a table of something else.
    if slipped and not reading.overrides.layout:
        raise slipped.error("is too long for a node's delay to itself; is a cell missing? (or give --latency-layout)")
    return delays, directed


def _cell(block: Block, source: _Source, at: int) -> Cell:
    return block.cell(source.row, int(source.columns[at]))


def _refuse_short_rows(sources: Sequence[_Source], directed: Matrix) -> None:
    """A line may stop early in a triangle, or where the other direction is missing too. Otherwise it lost a cell."""
    short = [
        each for each in sources if each.row.written and len(each.columns) and each.row.written <= each.columns[-1]
    ]
    if not short or not ((given := ~np.isnan(directed)) & given.T).any():
        return
    for node, row, columns, destinations in short:
        if given[destinations[columns >= (row.written or 0)], node].any():
            raise LatencyError(f"{row.place} has {row.written} cells of {columns[-1] + 1}; mark a missing delay with -")


def _refuse_twins(names: Iterable[str], place: str) -> None:
    for name, count in Counter(folded(name) for name in names if name).items():
        if count > 1:
            raise LatencyError(f"{name!r} stands twice in {place}")
