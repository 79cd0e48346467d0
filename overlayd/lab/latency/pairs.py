"""Lists with a pair of nodes and a delay in each row. A log of millions of pings is one, so rows are not kept."""

import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

from overlayd.lab.latency import headings
from overlayd.lab.latency.blocks import Block
from overlayd.lab.latency.delays import Delays, Reading, listed
from overlayd.lab.latency.grids import Line, Row, rows_of, tidy_cells, without_margin
from overlayd.lab.latency.headings import words_of
from overlayd.lab.latency.table import MAX_NODES, LatencyError, Matrix, Nodes
from overlayd.lab.latency.values import BETWEEN, Cell, is_number

BATCH_ROWS = 4096
# Beyond this many different repeats, delays are rounded to 8 significant bits, and so cease to be different.
MAX_EXACT_REPEATS = 100_000
_ROUNDING_STEPS = 256
_MAX_SPELLINGS = 4 * MAX_NODES

Item = TypeVar("Item")


def headed_ends(block: Block) -> tuple[int | None, int | None]:
    """The columns headed as the source and as the destination. "Source latitude" and "rtt to target" are neither."""

    def find(sought: frozenset[str]) -> int | None:
        found = [at for at, heading in enumerate(block.headings) if words_of(heading) & sought]
        not_names = (headings.NOT_A_DELAY | headings.DELAY) - {"id"}
        return next((at for at in found if not words_of(block.heading(at)) & not_names), None)

    return find(headings.SOURCE), find(headings.DESTINATION)


def sharing_neighbours(block: Block) -> list[tuple[int, int]]:
    """Columns side by side that have names in common, which a date or a comment does not have with a node."""
    names = {at: {row.at(at) for row in block.body} for at in block.word_columns[:100]}
    return [(at, at + 1) for at in names if names[at] & names.get(at + 1, set())]


def read_pairs(block: Block, reading: Reading) -> tuple[str, Delays, Matrix]:
    """The layout's name, the reader of its cells, and the delay from each node to each other."""
    pairs, body = _Pairs(block, reading), block.body
    gap = next((at for at, row in enumerate(body, 1) if row is block.grid.before_middle), len(body))
    for rows in _batches(body[:gap]):
        pairs.add_rows(rows)
    for lines in _batches(block.grid.middle or ()):
        pairs.add_lines(lines)
    for rows in _batches(body[gap:]):
        pairs.add_rows(rows)
    return "list of pairs", pairs.delays, pairs.finish()


class _Pairs:
    def __init__(self, block: Block, reading: Reading) -> None:
        self._block, self._reading = block, reading
        self._ends = _name_columns(block)
        others = [at for at in range(block.width) if at not in self._ends]
        self._column = column = _delay_column(block, others, reading.overrides.column)
        self._uplink = block.uplink_column(at for at in others if at != column)
        if unused := [block.title(at) for at in others if at not in (column, self._uplink)]:
            reading.note(f"delays from column {block.title(column)!r} (--latency-column)")
            reading.leave_out(unused)
        elif block.heading(column).lower() not in ("", "value") and not headings.speaks_of_delays(
            block.caption(column)
        ):
            reading.note(f"delays from column {block.title(column)!r}")
        self._width = len(block.headings) or statistics.mode(row.width for row in block.body if row.width > column)
        self.delays = Delays(reading, [block.caption(column)], (row.at(column) for row in block.body))
        self._medians = _Medians()
        self._nodes: dict[str, int] = {}  # by each spelling that has been checked
        self._uplink_texts: dict[int, str] = {}
        self._summaries: dict[str, None] = {}

    def add_rows(self, rows: Iterable[Row]) -> None:
        block, kept, ends = self._block, [], []
        for row in rows:
            if row.width > self._width:
                cause = f"is beyond the table's {self._width} columns; is a comma not quoted?"
                raise block.cell(row, self._width).error(cause)
            if headings.is_summary(row.at(0)):
                self._summaries[row.at(0).partition(" (")[0]] = None
            elif not block.header or row.text != block.header.text:
                kept.append(row)
                ends.append([self._node(row, column) for column in self._ends])
                if self._uplink is not None:
                    cell = block.cell(row, self._uplink)
                    self._reading.set_uplink(ends[-1][0], cell, block.caption(self._uplink), self.delays.numbers)
                    self._uplink_texts[ends[-1][0]] = cell.text
        if kept:
            texts = [row.at(self._column) for row in kept]
            sources, destinations = np.array(ends).T
            self._add(sources, destinations, texts, lambda at: block.cell(kept[at], self._column))

    def add_lines(self, lines: list[Line]) -> None:
        """As `add_rows`, and several times faster if all lines are alike and name only known nodes."""
        margin, (numbers, raws) = self._block.grid.margin, zip(*lines, strict=True)
        width = margin + self._width
        if {raw.count(BETWEEN) for raw in raws} == {width - 1}:
            cells = tidy_cells(BETWEEN.join(raws)).split(BETWEEN)
            ends = [[self._nodes.get(name, -1) for name in cells[margin + at :: width]] for at in self._ends]
            uplinks = () if self._uplink is None else zip(ends[0], cells[margin + self._uplink :: width], strict=True)
            is_known = all(-1 not in each for each in ends) and set(uplinks) <= self._uplink_texts.items()
            if is_known and not any(map(headings.is_summary, set(cells[margin::width]))):
                (sources, destinations), column = np.array(ends), margin + self._column
                texts = cells[column::width]
                self._add(sources, destinations, texts, lambda at: Cell(texts[at], f"row {numbers[at]}", column + 1))
                return
        self.add_rows(without_margin(row, margin) for row in rows_of(lines))

    def finish(self) -> Matrix:
        self._reading.leave_out(list(self._summaries))
        directed = np.full((len(self._reading.names),) * 2, np.nan)
        if repeated := self._medians.fill(directed):
            accuracy = " to within 0.4%" * self._medians.is_rounded
            self._reading.note(f"pairs given more than once, taken at their median{accuracy}: {repeated:,}")
        return directed

    def _add(self, sources: Nodes, destinations: Nodes, texts: list[str], cell_at: Callable[[int], Cell]) -> None:
        self._medians.add(
            sources, destinations, self.delays.read(BETWEEN.join(texts), cell_at, sources == destinations)
        )

    def _node(self, row: Row, column: int) -> int:
        if (node := self._nodes.get(spelling := row.at(column))) is None:
            node = self._reading.node(_name(self._block.cell(row, column)))
            if len(self._nodes) < _MAX_SPELLINGS:
                self._nodes[spelling] = node
        return node


class _Medians:
    """The median delay of each pair. It counts equal delays, so its memory depends on the pairs and not on the rows."""

    def __init__(self) -> None:
        self.is_rounded = False
        # Columns of (pair, delay, count). Those of the first part are sorted and different.
        self._parts = [np.empty((3, 0))]
        self._unmerged = 0

    def add(self, sources: Nodes, destinations: Nodes, delays: Matrix) -> None:
        part = np.array([sources * MAX_NODES + destinations, delays, np.ones(len(delays))])
        self._parts.append(part[:, (sources != destinations) & ~np.isnan(delays)])
        self._unmerged += len(delays)
        if self._unmerged > max(MAX_EXACT_REPEATS, self._parts[0].shape[1]):
            pairs = self._merge()[0]
            self.is_rounded |= int(np.count_nonzero(np.diff(pairs) == 0)) > MAX_EXACT_REPEATS

    def fill(self, directed: Matrix) -> int:
        """Returns how many pairs had more than one delay."""
        pairs, delays, counts = self._merge()
        starts = np.flatnonzero(np.diff(pairs, prepend=-1))
        ranks, sizes = np.cumsum(counts), np.add.reduceat(counts, starts)
        before = ranks[starts] - counts[starts]
        lower, upper = (delays[np.searchsorted(ranks, before + (sizes + each) // 2)] for each in (1, 2))
        directed[np.divmod(pairs[starts].astype(np.intp), MAX_NODES)] = (lower + upper) / 2
        return int(np.count_nonzero(sizes > 1))

    def _merge(self) -> Matrix:
        table = np.concatenate(self._parts, axis=1)
        self._parts.clear()
        if self.is_rounded:
            fraction, exponent = np.frexp(table[1])
            table[1] = np.ldexp(np.round(fraction * _ROUNDING_STEPS) / _ROUNDING_STEPS, exponent)
        table = table[:, np.lexsort(table[1::-1])]
        starts = np.flatnonzero(np.diff(table[:2], prepend=-1).any(axis=0))
        merged = np.array([table[0, starts], table[1, starts], np.add.reduceat(table[2], starts)])
        self._parts, self._unmerged = [merged], 0
        return merged


def _batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    iterator = iter(items)
    while batch := list(islice(iterator, BATCH_ROWS)):
        yield batch


def _name_columns(block: Block) -> tuple[int, int]:
    source, destination = headed_ends(block)
    if source is not None and destination is not None and source != destination:
        return source, destination
    if sharing := sharing_neighbours(block):
        return sharing[0]
    neighbours = [(at, at + 1) for at in block.word_columns if at + 1 in block.word_columns]
    if len(neighbours) > 1:
        raise LatencyError("several columns hold text; head the two that hold names 'source' and 'destination'")
    ends = neighbours[0] if neighbours else (0, 1)
    for at in ends:
        if words_of(block.heading(at)) & (headings.ATTRIBUTE | headings.LOOK_ALIKE | headings.DELAY):
            raise LatencyError(
                f"the column {block.title(at)!r} names no nodes, so this holds the delays from one place only;"
                " if it does name nodes, head the two columns 'source' and 'destination'"
            )
    return ends


def _name(cell: Cell) -> str:
    if not cell.text:
        raise LatencyError(f"{cell.place}: a pair needs two names")
    if re.fullmatch(r"[\d.,]+ ?(km|mi|miles|ms|%)", cell.text):
        raise cell.error("is no name, so this holds the delays from one place only; each row needs two names")
    if fraction := re.fullmatch(r"(-?\d+)[.,](\d+)", cell.text):
        if fraction[2].strip("0"):
            raise cell.error("is no name; coordinates need a header such as name,latitude,longitude")
        return fraction[1]
    return cell.text


def _delay_column(block: Block, others: list[int], wanted: str | None) -> int:
    if wanted is not None:
        for at in others:
            if wanted.lower() in (str(block.grid.margin + at + 1), block.heading(at).lower()):
                return at
        raise LatencyError(f"has no column of delays {wanted!r}, only {listed([block.title(at) for at in others])}")
    with_numbers = {at for row in block.body for at, cell in enumerate(row.cells) if cell and is_number(cell)}
    numeric = [at for at in others if at in with_numbers]
    if not numeric:
        raise LatencyError(f"{block.body[0].place}: a pair needs two names and a delay")
    if not block.header and block.body[0].width == 3 and 2 in numeric:
        return 2  # any longer row is at fault
    possible = [at for at in numeric if not headings.is_other_quantity(block.caption(at))]
    if len(numeric) == 1 and block.heading(numeric[0]).lower() == "lat":  # with no longitude, it is short for latency
        return numeric[0]
    if not possible:
        raise LatencyError(
            f"has no column of delays, only {listed([block.title(at) for at in numeric])};"
            " if one does hold delays, name it with --latency-column"
        )
    words = {at: words_of(block.heading(at)) for at in possible}
    fitting = [at for at in possible if not words[at] & headings.EXTREME]
    typical, delays = ([at for at in fitting if words[at] & sought] for sought in (headings.TYPICAL, headings.DELAY))
    for candidates in (numeric, [at for at in typical if at in delays], delays, typical):
        if len(candidates) == 1:
            return candidates[0]
    choices = listed([block.title(at) for at in numeric])
    raise LatencyError(f"columns {choices} could each be the delay; choose with --latency-column")
