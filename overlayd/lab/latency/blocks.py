"""Finds the table in a grid, among the titles and notes that people put around it."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from overlayd.lab.latency import headings
from overlayd.lab.latency.grids import Grid, Row
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import RATE_UNIT, UNIT, Cell, is_missing, is_nil, is_word

_UNIT_CELL = re.compile(rf"[(\[]?(?:{UNIT}|{RATE_UNIT.pattern}|deg(rees)?|°|km|kg|m|%)[)\]]?", re.IGNORECASE)
_TITLE_ROWS = 6
_SAMPLE_ROWS, _SAMPLE_CELLS = 50, 10_000  # that tell a column of words from one of numbers


class Block:
    """The rows of a grid that hold numbers, and the header just above them."""

    def __init__(self, header: Row | None, body: list[Row], grid: Grid) -> None:
        self.header, self.body, self.grid = header, body, grid
        self.headings = header.cells if header else []
        self.width = max((row.width for row in body), default=0)

    @cached_property
    def word_columns(self) -> list[int]:
        rows = self.body[: max(3, min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.width))]
        words = Counter(at for row in rows for at, cell in enumerate(row.cells) if is_word(cell))
        return sorted(at for at, count in words.items() if count > len(rows) / 2)

    def cell(self, row: Row, column: int) -> Cell:
        return Cell(row.at(column), row.place, self.grid.margin + column + 1)

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def title(self, column: int) -> str | int:
        """What to call a column in a message."""
        return self.heading(column) or self.grid.margin + column + 1

    def caption(self, column: int) -> str:
        """The heading, with the unit that stood beneath it."""
        return " ".join([self.heading(column), *(self.header.units[column : column + 1] if self.header else ())])

    def uplink_column(self, among: Iterable[int], *, or_bandwidth: bool = False) -> int | None:
        """With `or_bandwidth`, a bandwidth without a direction counts too, as it does in a row about one node."""
        captions = {at: self.caption(at) for at in among}
        found = [at for at, caption in captions.items() if headings.is_uplink(caption)]
        if or_bandwidth and not found:
            words = {at: headings.words_of(caption) for at, caption in captions.items()}
            found = [at for at in words if "bandwidth" in words[at] and not words[at] & headings.DOWNWARD]
        if len(found) > 1:
            choices = " and ".join(repr(self.title(at)) for at in found[:2])
            raise LatencyError(f"columns {choices} could each be the uplink; head only one of them 'uplink'")
        return found[0] if found else None


def find_block(grid: Grid) -> tuple[Block, list[Row]]:
    """The table, and the rows around it."""
    rows = _with_units_in_header(grid.rows)
    numeric = [at for at, row in enumerate(rows) if row.width > 1 and row.has_number()]
    if not numeric:
        near = (f"; in {row.place}, {cell[:40]!r} is no number" for row in rows[1:] for cell in row.cells[1:][-1:])
        raise LatencyError(f"holds no rows of delays{next(near, '')}")
    while len(numeric) > 1 and _is_footnote(rows[numeric[-1]], rows[: numeric[-1]]):
        numeric.pop()
    first, last = numeric[0], numeric[-1]
    # A title may hold a number too ("Probes, 2024"). A wider row of words below it gives it away.
    for at in range(first + 1, min(first + _TITLE_ROWS, last)):
        if all(map(is_word, rows[at].cells[1:])) and all(rows[at].width > row.width for row in rows[:at]):
            first = next(number for number in numeric if number > at)
            break
    labels = {cell for row in rows[: first + 1] if row.width > 1 for cell in row.cells}
    lists_pairs = all(is_word(row.at(0)) and is_word(row.at(1)) for row in rows[first : last + 1][:20])
    paired = {cell for row in rows[first : last + 1] for cell in row.cells[:2]} if lists_pairs else set()

    def belongs(row: Row) -> bool:
        """Of a row without delays: a node or pair that measured nothing, or the corner of a triangle."""
        if row.width == 1:
            return row.at(0) in labels or not is_word(row.at(0))
        return all(map(is_missing, row.cells[1:])) or not paired.isdisjoint(row.cells[:2])

    while first and belongs(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and (belongs(rows[last + 1]) or rows[last + 1].width >= rows[last].width > 2):
        last += 1
    header = rows[first - 1] if first and rows[first - 1].width > 1 else None
    body = [row for row in rows[first : last + 1] if not header or row.text != header.text]
    if not body:
        raise LatencyError("holds no rows of delays")
    return Block(header, body, grid), rows[: first - bool(header)] + rows[last + 1 :]


def _is_footnote(row: Row, above: list[Row]) -> bool:
    """Such as "Samples, 100" under a wider table."""
    if row.width != 2 or not is_word(row.at(0)) or is_nil(row.at(1)):
        return False
    return any(each.width > 2 for each in above) and not any(row.at(0) in each.cells for each in above)


def _with_units_in_header(rows: list[Row]) -> list[Row]:
    """Folds a row of units, or of dashes, into the headings above it."""
    for at in range(1, min(len(rows), _TITLE_ROWS)):
        above, units = rows[at - 1], [cell for cell in rows[at].cells if not is_missing(cell)]
        is_rule = not units and rows[at].width > 1 and not above.has_number()
        if (units or is_rule) and all(map(_UNIT_CELL.fullmatch, units)) and above.width >= max(2, rows[at].width):
            return [*rows[: at - 1], above._replace(units=tuple(rows[at].cells)), *rows[at + 1 :]]
    return rows
