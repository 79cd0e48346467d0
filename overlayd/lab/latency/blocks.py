"""Finds the table in a grid, among the titles and notes that people put around it."""

import re
from dataclasses import dataclass, field

from overlayd.lab.latency.grids import Grid, Row
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import UNIT, Cell, is_missing, is_nil, is_number, is_word

_SUMMARY = re.compile(
    r"(avg|average|mean|median|min(imum)?|max(imum)?|sum|(grand )?total|notes?|comments?|remarks?)( \(.*\))?:?",
    re.IGNORECASE,
)
_UNIT_CELL = re.compile(rf"[(\[]?(?:{UNIT}|[kmg]bit(/s)?|[kmg]bps|deg(rees)?|°|km|kg|m|%)[)\]]?", re.IGNORECASE)
_TITLE_ROWS = 6


@dataclass
class Layout:
    """Which cell is whose."""

    name: str
    captions: list[str] = field(default_factory=list)  # text that may state the unit or kind, the most telling first
    notes: list[str] = field(default_factory=list)
    nodes: list[str] = field(default_factory=list)
    delays: list[tuple[str, str, Cell]] = field(default_factory=list)
    positions: dict[str, dict[str, Cell]] = field(default_factory=dict)  # by node, then by axis
    uplinks: dict[str, Cell] = field(default_factory=dict)
    uplink_heading: str = ""


@dataclass
class Block:
    """The rows that hold numbers, and the one just above them."""

    header: Row | None
    body: list[Row]
    margin: int

    @property
    def headings(self) -> list[str]:
        return self.header.cells if self.header else []

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.body)

    def cell(self, row: Row, column: int) -> Cell:
        return Cell(row.at(column), row.place, self.margin + column + 1)

    def heading(self, column: int) -> str:
        return self.header.at(column) if self.header else ""

    def caption(self, column: int) -> str:
        """The heading, with the unit that stood beneath it."""
        return " ".join([self.heading(column), *(self.header.units[column : column + 1] if self.header else ())])

    def column_of(self, words: set[str]) -> int | None:
        return next((at for at, heading in enumerate(self.headings) if words_of(heading) & words), None)

    def word_columns(self) -> list[int]:
        rows = self.body[:50]
        return [at for at in range(self.width) if sum(is_word(row.at(at)) for row in rows) > len(rows) / 2]

    def uplink_column(self, layout: Layout) -> int | None:
        column = self.column_of({"uplink", "upload", "bandwidth"})
        layout.uplink_heading = "" if column is None else self.caption(column)
        return column


def words_of(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def is_summary(label: str) -> bool:
    return _SUMMARY.fullmatch(label) is not None


def find_block(grid: Grid) -> tuple[Block, list[Row]]:
    """The table, and the rows around it."""
    rows = _with_units_in_header(grid.rows)
    numeric = [at for at, row in enumerate(rows) if len(row.cells) > 1 and any(map(is_number, row.cells))]
    if not numeric:
        near = (f"; in {row.place}, {cell[:40]!r} is no number" for row in rows[1:] for cell in row.cells[1:][-1:])
        raise LatencyError(f"holds no rows of delays{next(near, '')}")
    while len(numeric) > 1 and _is_footnote(rows[numeric[-1]], rows[: numeric[-1]]):
        numeric.pop()
    first, last = numeric[0], numeric[-1]
    # A title may hold a number too ("Probes, 2024"). A wider row of words below it gives it away.
    for at in range(first + 1, min(first + _TITLE_ROWS, last)):
        if all(map(is_word, rows[at].cells[1:])) and all(len(rows[at].cells) > len(row.cells) for row in rows[:at]):
            first = next(number for number in numeric if number > at)
            break
    labels = {cell for row in rows[: first + 1] if len(row.cells) > 1 for cell in row.cells}
    lists_pairs = all(is_word(row.at(0)) and is_word(row.at(1)) for row in rows[first : last + 1][:20])
    paired = {cell for row in rows[first : last + 1] for cell in row.cells[:2]} if lists_pairs else set()

    def belongs(row: Row) -> bool:
        """Of a row without delays: a node or pair that measured nothing, or the corner of a triangle."""
        if len(row.cells) == 1:
            return row.cells[0] in labels or not is_word(row.cells[0])
        return all(map(is_missing, row.cells[1:])) or not paired.isdisjoint(row.cells[:2])

    while first and belongs(rows[first - 1]):
        first -= 1
    while last + 1 < len(rows) and (belongs(rows[last + 1]) or len(rows[last + 1].cells) >= len(rows[last].cells) > 2):
        last += 1
    header = rows[first - 1] if first and len(rows[first - 1].cells) > 1 else None
    body = [row for row in rows[first : last + 1] if not header or row.cells != header.cells]
    if not body:
        raise LatencyError("holds no rows of delays")
    return Block(header, body, grid.margin), rows[: first - bool(header)] + rows[last + 1 :]


def _is_footnote(row: Row, above: list[Row]) -> bool:
    """Such as "Samples, 100" under a wider table."""
    if len(row.cells) != 2 or not is_word(row.cells[0]) or is_nil(row.cells[1]):
        return False
    return any(len(each.cells) > 2 for each in above) and not any(row.cells[0] in each.cells for each in above)


def _with_units_in_header(rows: list[Row]) -> list[Row]:
    """Folds a row of units, or of dashes, into the headings above it."""
    for at in range(1, min(len(rows), _TITLE_ROWS)):
        above, units = rows[at - 1], [cell for cell in rows[at].cells if not is_missing(cell)]
        is_rule = not units and len(rows[at].cells) > 1 and not any(map(is_number, above.cells))
        if (
            (units or is_rule)
            and all(map(_UNIT_CELL.fullmatch, units))
            and len(above.cells) >= max(2, len(rows[at].cells))
        ):
            return [*rows[: at - 1], above._replace(units=tuple(rows[at].cells)), *rows[at + 1 :]]
    return rows
