"""Turns cells into one-way delays, and keeps account of all that had to be assumed on the way."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from overlayd.lab.latency import headings
from overlayd.lab.latency.overrides import Overrides
from overlayd.lab.latency.table import MAX_NODES, LatencyError, Matrix
from overlayd.lab.latency.values import MS_PER_UNIT, Cell, Numbers
from overlayd.text import printable

# Numbers without a clearly stated unit are believed only if their median could be a delay between sites.
PLAUSIBLE_MS = (0.5, 2000.0)
MAX_DELAY_MS = 600_000.0
_MEDIAN_ROWS = 200  # of a large table, that its median is taken over
_MAX_LISTED = 4
_ROCKETFUEL_ROUTER = re.compile(r"[^\s\d]+,\+[^\s\d]+\d+")


def folded(name: str) -> str:
    """Names that differ only in case or in a last full stop are one name."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MAX_LISTED:,} more" * (len(names) > _MAX_LISTED)
    return ", ".join(map(repr, names[:_MAX_LISTED])) + more


@dataclass
class Reading:
    """One attempt to read a table: what the user and the file say about it, and what has been found so far."""

    file_name: str
    overrides: Overrides
    semicolons: bool
    titles: list[str]  # the text around the table, which may state the unit or the kind
    notes: list[str]  # for the user
    names: list[str] = field(default_factory=list)
    uplink_bps: dict[str, float] = field(default_factory=dict)
    _nodes: dict[str, tuple[int, str]] = field(default_factory=dict)  # number and first spelling, by folded name

    def node(self, name: str) -> int:
        """The number of a node, which is added if it is new."""
        number, spelling = self._nodes.setdefault(folded(name), (len(self.names), name))
        if number == MAX_NODES:
            raise LatencyError(f"has more than the limit of {MAX_NODES:,} nodes")
        if number == len(self.names):
            self.names.append(printable(name))
        elif spelling != name:
            self.note("names that differ only in case or a last full stop are one node")
        return number

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def leave_out(self, names: Sequence[object], flag: str = "") -> None:
        if names:
            self.note(f"left out {listed(names)}" + f" ({flag})" * bool(flag))

    def numbers(self, sample: Iterable[str]) -> Numbers:
        return Numbers(sample, self.overrides.decimal, self.semicolons)

    def set_uplink(self, node: int, cell: Cell, heading: str, numbers: Numbers) -> None:
        bps = numbers.read_rate(cell, heading)
        if bps is not None and self.uplink_bps.setdefault(self.names[node], bps) != bps:
            raise cell.error(f"differs from an earlier uplink of {self.names[node]!r}; mend the column {heading!r}")

    def kind(self, captions: list[str]) -> tuple[float, str]:
        """The share of a value that is one way, and how to say so."""
        kind, why = self.overrides.kind and str(self.overrides.kind), "as told"
        for caption in (*captions, *self.titles):
            stated = [name for name, pattern in headings.KINDS.items() if pattern.search(caption)]
            if not kind and len(stated) > 1:
                raise LatencyError(f"{caption.strip()[:60]!r} speaks of one way and round trip; give --latency-kind")
            if not kind and stated:
                kind, why = stated[0], "as the file says"
        if not kind and (".intra" in self.file_name.lower() or all(map(_ROCKETFUEL_ROUTER.fullmatch, self.names))):
            kind, why = "one-way", "as in all Rocketfuel maps"
        if not kind:
            kind, why = "round-trip", "assumed; --latency-kind"
        return (1.0, f"one way ({why})") if kind == "one-way" else (0.5, f"round trips ({why})")


class Unit:
    """The unit of the numbers that carry none themselves. `captions` are the headings directly above them."""

    def __init__(self, reading: Reading, captions: list[str]) -> None:
        self._told = reading.overrides.unit
        self._texts = [*captions, *reading.titles]
        self._caption = next(filter(headings.units_in, self._texts), "")
        self._stated = headings.units_in(self._caption)
        # In a title that is not about delays, "us" or "s" may well be a name.
        self._is_clear = self._caption in captions or headings.speaks_of_delays(self._caption)
        self.name: str = self._told or min(self._stated, default="ms")

    def justify(self, in_cells: set[str], median_ms: float | None = None) -> str:
        """Says why it is taken to be `name`, or raises. `in_cells` are the units that other numbers came with."""
        if self._told:
            return f"in {self.name} (as told)"
        if len(stated := self._stated or in_cells) > 1:
            raise LatencyError(f"mentions both {' and '.join(sorted(stated))}; give --latency-unit")
        if stated and stated != {self.name}:
            raise LatencyError(f"some delays are in {min(stated)} and others have no unit; give --latency-unit")
        if not stated and not any(map(headings.speaks_of_delays, self._texts)):
            for text in self._texts:
                if headings.words_of(text) & headings.LOOK_ALIKE:
                    raise LatencyError(f"{text.strip()[:60]!r} is not about delays; if they are, give --latency-unit")
        is_clear = stated == {"ms"} or (stated and self._is_clear)
        if not is_clear and median_ms is not None and not PLAUSIBLE_MS[0] <= median_ms <= PLAUSIBLE_MS[1]:
            median = f"a median of {median_ms / MS_PER_UNIT[self.name]:g} is unusual for {self.name}"
            raise LatencyError(f"states no unit{' clearly' * bool(stated)}, and {median}; give --latency-unit")
        return f"in {self.name} (as the file says)" if stated else "in ms (assumed; --latency-unit)"


class Delays:
    """Reads the measured delays of one table, many cells at a time."""

    def __init__(self, reading: Reading, captions: list[str], sample: Iterable[str]) -> None:
        self._reading, self._captions = reading, captions
        self.numbers = reading.numbers(sample)
        self._unit = Unit(reading, captions)
        self._units_in_cells: set[str] = set()
        self._has_bare_numbers = False
        self._placeholders = 0

    def read(self, cells: str, cell_at: Callable[[int], Cell], to_self: NDArray[np.bool_]) -> Matrix:
        """In ms, as round trips if the file has those. NaN stands for a delay that was not measured."""
        values, units = self.numbers.read_all(cells, cell_at)
        for at in np.flatnonzero((values < 0) & (values != -1)).tolist():
            raise cell_at(at).error("is negative")
        placeholders = np.flatnonzero(values < 0 if self._reading.overrides.zero == "delay" else values <= 0)
        values[placeholders] = np.nan
        self._placeholders += len(placeholders) - int(np.count_nonzero(to_self[placeholders]))
        is_bare = (values > 0) & ~to_self
        with np.errstate(over="ignore"):
            delays = values * MS_PER_UNIT[self._unit.name]
            for unit, places in units.items():
                if is_bare[places].any():
                    self._units_in_cells.add(unit)
                is_bare[places], delays[places] = False, values[places] * MS_PER_UNIT[unit]
        self._has_bare_numbers = self._has_bare_numbers or bool(is_bare.any())
        for at in np.flatnonzero(delays > MAX_DELAY_MS).tolist():
            if not to_self[at]:
                raise cell_at(at).error("is over ten minutes; give --latency-unit, or leave a missing pair empty")
        return delays

    def finish(self, delays: Matrix) -> str:
        """Makes the table of what `read` gave symmetric and one-way, in place. Returns what it was taken to hold."""
        reading, uneven = self._reading, _make_symmetric(delays)
        sample = delays[:: 1 + len(delays) // _MEDIAN_ROWS]
        sample = sample[(sample > 0) & (sample < np.inf)]
        if self._units_in_cells and not self._has_bare_numbers:
            unit = f"in {' and '.join(sorted(self._units_in_cells))} (as the file says)"
        else:
            unit = self._unit.justify(self._units_in_cells, float(np.median(sample)) if len(sample) else None)
        share, kind = reading.kind(self._captions)
        delays *= share
        reading.notes += self.numbers.notes()
        if self._placeholders:
            reading.note(f"values of 0 or -1, taken as not measured (--latency-zero): {self._placeholders:,}")
        if uneven:
            reading.note(f"pairs whose two directions differ, taken at their mean: {uneven:,}")
        return f"{kind} {unit}"


def _make_symmetric(delays: Matrix) -> int:
    """Gives both directions one delay, as a node's own measurement would. Counts the pairs where they differed."""
    uneven = 0
    for node in range(len(delays)):
        there, back = delays[node, :node], delays[:node, node].copy()
        uneven += int(np.count_nonzero(abs(there - back) > 0))
        mean = (np.fmin(there, back) + np.fmax(there, back)) / 2  # of one or two values, as these pass over NaN
        delays[node, :node] = delays[:node, node] = np.where(np.isnan(mean), np.inf, mean)
    np.fill_diagonal(delays, 0.0)
    return uneven
