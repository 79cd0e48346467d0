"""Turns a laid-out table into one-way delays, and keeps account of all that it had to assume."""

import math
import os
import re
import statistics
import unicodedata
from pathlib import Path

from overlayd.lab.latency import fibre, grids
from overlayd.lab.latency.documents import is_json, json_grid
from overlayd.lab.latency.layouts import lay_out
from overlayd.lab.latency.overrides import Overrides
from overlayd.lab.latency.table import MAX_NODES, LatencyError, LatencyTable
from overlayd.lab.latency.text import decode, load
from overlayd.lab.latency.values import MS_PER_UNIT, UNIT, Cell, Numbers, is_missing
from overlayd.text import printable

# Bare numbers are taken for ms only if their median could be a delay between sites.
PLAUSIBLE_MS = (0.5, 2000.0)
MAX_DELAY_MS = 600_000.0
_KINDS = {
    "one-way": re.compile(r"(?<![a-z])(one[-_ ]?way|owd)(?![a-z])", re.IGNORECASE),
    "round-trip": re.compile(r"(?<![a-z])(round[-_ ]?trips?|rtts?|pings?)(?![a-z])", re.IGNORECASE),
}
_ROCKETFUEL_ROUTER = re.compile(r"[^\s\d]+,\+[^\s\d]+\d+")
_CAPTION_UNIT = re.compile(rf"(?<![^\W_])(?<!['’/])(?<!\d )(?:{UNIT})(?![^\W_]|-)", re.IGNORECASE)
_ALSO_A_WORD = re.compile(r"[un]?s|secs?|seconds?", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"(^|[(\[_,:=]|\b(in|units?|rtt|ping|delay|latency)) ?$", re.IGNORECASE)
_RATE_UNIT = re.compile(r"(?<![a-z])([kmg]?)(?:bit(?:s|/s)?|bps|(?-i:b)/s)(?![a-z])", re.IGNORECASE)


def read_latencies(path: str | os.PathLike[str], overrides: Overrides | None = None) -> LatencyTable:
    """Reads a file in any of the forms of docs/latency-files.md. Show the table's `description` to the user."""
    try:
        return _read(Path(path), overrides or Overrides())
    except LatencyError as error:
        raise LatencyError(printable(f"{path}: {error}")) from error


def _read(path: Path, overrides: Overrides) -> LatencyTable:
    content = load(path)
    notes: list[str] = []
    if content.startswith(b"PK\x03\x04"):
        return _Reading(path, grids.workbook_grid(content, overrides.sheet, notes), overrides, notes).table()
    text = decode(content, overrides.encoding, notes)
    errors = []
    for grid in [json_grid(text)] if is_json(text) or ".json" in path.suffixes else grids.text_grids(text):
        try:
            return _Reading(path, grid, overrides, notes).table()
        except LatencyError as error:
            errors.append(error)
    raise errors[0]


class _Reading:
    def __init__(self, path: Path, grid: grids.Grid, overrides: Overrides, notes: list[str]) -> None:
        self._path, self._overrides = path, overrides
        self._layout = layout = lay_out(grid, overrides)
        self._notes = notes + layout.notes
        self._names, self._nodes = self._number_nodes()
        cells = [cell for _, _, cell in layout.delays] + [
            c for axes in layout.positions.values() for c in axes.values()
        ]
        self._numbers = Numbers((cell.text for cell in cells), overrides.decimal, grid.semicolons)
        if self._numbers.mark == ",":
            self._notes.append("decimal commas")

    def table(self) -> LatencyTable:
        rows, meaning = self._from_positions() if self._layout.positions else self._from_delays()
        uplinks = self._uplinks()
        missing = LatencyTable(self._names, rows).missing_pairs
        pairs = math.comb(len(rows), 2)
        if missing == pairs:
            raise LatencyError("holds no delay between two different nodes")
        summary = f"{self._layout.name}, {len(rows)} nodes, {missing:,} of {pairs:,} pairs missing, {meaning}"
        description = printable("; ".join([f"{self._path.name}: {summary}", *self._notes]))
        return LatencyTable(self._names, rows, description, uplinks)

    def _number_nodes(self) -> tuple[list[str], dict[str, int]]:
        names: list[str] = []
        by_folded: dict[str, int] = {}
        nodes: dict[str, int] = {}
        for spelling in dict.fromkeys(self._layout.nodes):
            nodes[spelling] = by_folded.setdefault(
                unicodedata.normalize("NFKC", spelling).casefold().rstrip("."), len(names)
            )
            if nodes[spelling] == len(names):
                names.append(printable(spelling))
        if len(names) > MAX_NODES:
            raise LatencyError(f"has {len(names):,} nodes, and the limit is {MAX_NODES:,}")
        if len(nodes) > len(names):
            self._notes.append("names that differ only in case or a last full stop are one node")
        return names, nodes

    def _kind(self) -> tuple[float, str]:
        """The share of a value that is one way, and how to say so."""
        kind, why = self._overrides.kind and str(self._overrides.kind), "as told"
        for caption in self._layout.captions:
            stated = [name for name, pattern in _KINDS.items() if pattern.search(caption)]
            if not kind and len(stated) > 1:
                raise LatencyError(f"{caption.strip()[:60]!r} speaks of one way and round trip; give --latency-kind")
            if not kind and stated:
                kind, why = stated[0], "as the file says"
        if not kind and (".intra" in self._path.name.lower() or all(map(_ROCKETFUEL_ROUTER.fullmatch, self._names))):
            kind, why = "one-way", "as in all Rocketfuel maps"
        if not kind:
            kind, why = "round-trip", "assumed; --latency-kind"
        return (1.0, f"one way ({why})") if kind == "one-way" else (0.5, f"round trips ({why})")

    def _unit(self, bare: list[float], written: set[str]) -> tuple[str, str]:
        """The unit of the `bare` numbers, and why. Other cells have the `written` units."""
        if written and not bare:
            return "ms", f"in {' and '.join(sorted(written))} (as the file says)"
        if self._overrides.unit:
            return self._overrides.unit, f"in {self._overrides.unit} (as told)"
        for stated in (*map(_units_in, self._layout.captions), written):
            if len(stated) > 1:
                raise LatencyError(f"mentions both {' and '.join(sorted(stated))}; give --latency-unit")
            if stated and (stated is not written or stated == {"ms"}):
                return min(stated), f"in {min(stated)} (as the file says)"
        if written:
            raise LatencyError(f"some delays are in {min(written)} and others have no unit; give --latency-unit")
        if bare and not PLAUSIBLE_MS[0] <= (median := statistics.median(bare)) <= PLAUSIBLE_MS[1]:
            raise LatencyError(f"states no unit, and a median of {median:g} is unusual for ms; give --latency-unit")
        return "ms", "in ms (assumed; --latency-unit)"

    def _from_delays(self) -> tuple[list[list[float]], str]:
        measured = self._measured()
        bare = [value for _, _, value, unit, _ in measured if unit is None and value]
        bare_unit, unit_text = self._unit(bare, {unit for _, _, _, unit, _ in measured if unit})
        share, kind_text = self._kind()
        rows = [[math.inf] * len(self._names) for _ in self._names]
        repeats: dict[tuple[int, int], list[float]] = {}
        for a, b, value, unit, cell in measured:
            delay_ms = value * MS_PER_UNIT[unit or bare_unit] * share
            if delay_ms > MAX_DELAY_MS:
                raise cell.error("is over ten minutes, too long for a delay; leave a missing pair empty")
            if rows[a][b] < math.inf:
                repeats.setdefault((a, b), [rows[a][b]]).append(delay_ms)
            rows[a][b] = delay_ms
        for (a, b), delays_ms in repeats.items():
            rows[a][b] = statistics.median(delays_ms)
        if repeats:
            self._notes.append(f"pairs given more than once, taken at their median: {len(repeats):,}")
        if uneven := _make_symmetric(rows):
            self._notes.append(f"pairs whose two directions differ, taken at their mean: {uneven:,}")
        return rows, f"{kind_text} {unit_text}"

    def _measured(self) -> list[tuple[int, int, float, str | None, Cell]]:
        measured, to_self = [], []
        placeholders = 0
        known: dict[str, tuple[float, str | None]] = {}
        for source, destination, cell in self._layout.delays:
            if cell.text not in known:
                if is_missing(cell.text):
                    continue
                known[cell.text] = self._numbers.read(cell)
            value, unit = known[cell.text]
            a, b = self._nodes[source], self._nodes[destination]
            if value < 0 and value != -1:
                raise cell.error("is negative")
            if a == b:
                to_self.append((a, value, unit, cell))
            elif value == -1 or (value == 0 and self._overrides.zero != "delay"):
                placeholders += 1
            else:
                measured.append((a, b, value, unit, cell))
        if placeholders:
            self._notes.append(f"values of 0 or -1, taken as not measured (--latency-zero): {placeholders:,}")
        if "matrix" in self._layout.name and not self._overrides.layout:
            _check_diagonal(to_self, measured)
        return measured

    def _from_positions(self) -> tuple[list[list[float]], str]:
        points = [
            {axis: self._coordinate(axis, cell) for axis, cell in axes.items()}
            for axes in self._layout.positions.values()
        ]
        if len(points) > len(self._names):
            raise LatencyError("two rows have names that differ only in case")
        if "lat" in points[0] and "lon" in points[0]:
            places = [(point["lat"], point["lon"]) for point in points]
            lower = [[fibre.one_way_ms(a, b) for b in places[:at]] for at, a in enumerate(places)]
            meaning = "delays modelled from distance on Earth and not measured"
        else:
            (share, kind_text), (unit, unit_text) = self._kind(), self._unit([], set())
            scale = share * MS_PER_UNIT[unit]
            nodes = [((point["x"], point["y"], point.get("z", 0.0)), point.get("height", 0.0)) for point in points]
            lower = [
                [(math.dist(a, b) + a_height + b_height) * scale for b, b_height in nodes[:at]]
                for at, (a, a_height) in enumerate(nodes)
            ]
            meaning = f"distance plus both heights, as {kind_text} {unit_text}; fitted, so no relay beats a direct path"
        return [[*row, 0.0, *(below[at] for below in lower[at + 1 :])] for at, row in enumerate(lower)], meaning

    def _coordinate(self, axis: str, cell: Cell) -> float:
        value, _ = self._numbers.read(cell)
        if abs(value) > {"lat": 90, "lon": 360}.get(axis, 1e12) or (axis == "height" and value < 0):
            raise cell.error(f"is out of range for {axis}")
        return value

    def _uplinks(self) -> dict[str, float]:
        uplinks = {}
        for name, cell in self._layout.uplinks.items():
            if is_missing(cell.text):
                continue
            unit = _RATE_UNIT.search(cell.text) or _RATE_UNIT.search(self._layout.uplink_heading)
            if not unit:
                raise cell.error("is an uplink without a unit; write 10 Mbit, or head the column 'uplink (Mbit/s)'")
            value, _ = self._numbers.read(cell._replace(text=_RATE_UNIT.sub("", cell.text).strip()))
            if not 0 < value < math.inf:
                raise cell.error("is no uplink: it must be above 0")
            uplinks[self._names[self._nodes[name]]] = value * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[unit[1].lower()]
        if uplinks:
            self._notes.append(f"uplinks of {len(uplinks)} nodes")
        return uplinks


def _units_in(caption: str) -> set[str]:
    """Some spellings are also words or places ("tell us", "every second", "US"), and count only where a unit stands."""
    caption = re.sub(r"(?<=[a-z])([MUN]s)\b", lambda match: f"_{match[1].lower()}", caption)
    return {
        str(match.lastgroup)
        for match in _CAPTION_UNIT.finditer(caption)
        if not _ALSO_A_WORD.fullmatch(match[0])
        or (match[0] not in ("US", "NS", "S") and _BEFORE_UNIT.search(caption[: match.start()]))
    }


def _check_diagonal(
    to_self: list[tuple[int, float, str | None, Cell]], measured: list[tuple[int, int, float, str | None, Cell]]
) -> None:
    """A node that is further from itself than from most others shows a shifted row, or a table of something else."""
    for node, value, unit, cell in to_self:
        others = (
            [other for a, _, other, other_unit, _ in measured if a == node and other_unit == unit] if value > 0 else []
        )
        if others and value >= statistics.median_low(others):
            raise cell.error("is too long for a node's delay to itself; is a cell missing? (or give --latency-layout)")


def _make_symmetric(rows: list[list[float]]) -> int:
    """Gives both directions the same delay, as a node's own measurement would. Counts the pairs where they differed."""
    uneven = 0
    for a, row in enumerate(rows):
        row[a] = 0.0
        for b in range(a):
            there, back = row[b], rows[b][a]
            if there != back:
                both = math.inf not in (there, back)
                uneven += both
                row[b] = rows[b][a] = (there + back) / 2 if both else min(there, back)
    return uneven
