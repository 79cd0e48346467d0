"""Parity for a striped batch: extra fragments from which a receiver rebuilds those that are lost or late.

A link repairs a loss in a round trip or two, and a striped batch crosses so many links that under loss nearly every
receiver would wait for one. The code is a random linear fountain (MacKay, "Fountain codes", 2005): each parity fragment
is the XOR of a random half of the data fragments, and any e + 2 or so of them rebuild any e. To bound the work, the
fragments are dealt into groups that are coded apart.
"""

import math
from hashlib import sha256
from struct import Struct
from typing import Final

from overlayd.wire.errors import WireError
from overlayd.wire.fragments import Assembly, FragmentRun, Fragments
from overlayd.wire.packets import FRAGMENT_ROOM, PARITY

HEADER: Final = Struct("!IHH")  # before a parity fragment's data: the batch's bytes and fragments, and this one's row
GROUP_FRAGMENTS: Final = 256  # the bits of a SHA-256 digest
MAX_BATCH_BYTES: Final = 2 << 20  # rebuilding a larger one would hold a receiver up, and gain it less
MAX_FRAGMENTS: Final = 16 * GROUP_FRAGMENTS

# All of these were set by measurement.
MIN_LOSS: Final = 0.0003
HOPS: Final = 10  # a fragment crosses up to half as many links, but only half their losses are measured
DEVIATIONS: Final = 3
SPARE_ROWS: Final = 4  # in each group, since some are lost themselves, and some repeat what the others say
MAX_SHARE: Final = 0.35


def is_wanted(size: int, loss: float) -> bool:
    """Whether a batch should get parity, if each link loses this share of its packets."""
    return loss >= MIN_LOSS and size <= MAX_BATCH_BYTES


def rows_for(fragments: Fragments, loss: float) -> int:
    """How many parity fragments a batch should get.

    >>> batch = Fragments(0, bytes(8), 1, bytes(200_000), 180)
    >>> [rows_for(batch, loss) for loss in (0.001, 0.01, 0.1)]
    [10, 35, 63]
    """
    groups, packets = _groups(fragments.count), -(-fragments.step // FRAGMENT_ROOM)
    missing = HOPS * loss * packets * fragments.count / groups
    rows = groups * math.ceil(missing + DEVIATIONS * math.sqrt(missing) + SPARE_ROWS)
    return min(rows, round(MAX_SHARE * fragments.count))


def _groups(total: int) -> int:
    """Fragment i and row i belong to group i modulo this."""
    return -(-total // GROUP_FRAGMENTS)


def _mask(row: int) -> int:
    """Bit i says whether the i-th fragment of the row's group is part of the row."""
    return int.from_bytes(sha256(row.to_bytes(2)).digest(), "little")


def _sum(values: list[int], mask: int) -> int:
    total = 0
    for value, bit in zip(values, f"{mask:0{GROUP_FRAGMENTS}b}"[::-1], strict=False):
        if bit == "1":
            total ^= value
    return total


class ParityEncoder:
    """Makes one batch's parity a few rows at a time, as their turn at the uplink comes."""

    def __init__(self, fragments: Fragments) -> None:
        self._fragments = fragments
        self._values: dict[int, list[int]] = {}  # by group: its fragments, as numbers

    def encode(self, rows: range) -> Fragments:
        batch, parts = self._fragments, []
        for row in rows:
            value = _sum(self._group(row % _groups(batch.count)), _mask(row))
            parts += [HEADER.pack(len(batch.data), batch.count, row), value.to_bytes(batch.step, "little")]
        return Fragments(batch.flags | PARITY, batch.source, batch.number, b"".join(parts), len(rows))

    def _group(self, group: int) -> list[int]:
        if group not in self._values:
            data, step = self._fragments.data, self._fragments.step
            starts = range(group * step, len(data), _groups(self._fragments.count) * step)
            self._values[group] = [int.from_bytes(data[start : start + step], "little") for start in starts]
        return self._values[group]


def total_of(run: FragmentRun) -> int:
    """The number of data fragments in the batch that a run of parity is for."""
    if run.step <= HEADER.size or len(run.data) != run.length * run.step:
        raise WireError("a parity fragment is cut short")
    size, total, _ = HEADER.unpack_from(run.data)
    if size > MAX_BATCH_BYTES or not 0 < total <= MAX_FRAGMENTS or -(-size // total) != run.step - HEADER.size:
        raise WireError("a parity fragment describes no batch")
    return int(total)


class ParityDecoder:
    """The parity at hand of one batch."""

    def __init__(self, first: FragmentRun) -> None:
        self._size, self._total, _ = HEADER.unpack_from(first.data)
        self._step = first.step - HEADER.size
        self._rows: dict[int, bytes] = {}

    def add(self, run: FragmentRun) -> int:
        """Keeps the rows that are new, and says how many. `total_of` must have accepted the run."""
        before = len(self._rows)
        for start in range(0, len(run.data), run.step):
            size, total, row = HEADER.unpack_from(run.data, start)
            if (size, total) != (self._size, self._total) or row >= total:
                raise WireError("a parity fragment does not fit its batch")
            self._rows[row] = run.data[start + HEADER.size : start + run.step]
        return len(self._rows) - before

    def rebuild(self, assembly: Assembly) -> bytes | None:
        """The whole batch, if the parity makes up for all that the assembly lacks."""
        if assembly.count + len(self._rows) < self._total:
            return None
        groups, lacking = _groups(self._total), ~assembly.bits & (1 << self._total) - 1
        unknown = [0] * groups
        while lacking:
            index = lacking.bit_length() - 1
            lacking ^= 1 << index
            unknown[index % groups] |= 1 << index // groups
        # Whether it can be done is found on the masks alone, which costs next to nothing.
        chosen = []
        for group in range(groups):
            rows = [row for row in self._rows if row % groups == group]
            basis = _eliminate([(_mask(row) & unknown[group], 1 << place) for place, row in enumerate(rows)])
            if len(basis) < unknown[group].bit_count():
                return None
            chosen.append((rows, basis))
        data = assembly.laid_out(self._step)
        for group, (rows, basis) in enumerate(chosen):
            if basis:
                self._solve(data, range(group * self._step, len(data), groups * self._step), rows, basis)
        return bytes(data[: self._size])

    def _solve(self, data: bytearray, starts: range, rows: list[int], basis: dict[int, tuple[int, int]]) -> None:
        """Fills in one group's missing fragments, which are zeros until then."""
        step, used = self._step, 0
        for _, combination in basis.values():
            used |= combination
        values = [int.from_bytes(data[start : start + step], "little") for start in starts]
        remainders = [
            int.from_bytes(self._rows[row], "little") ^ _sum(values, _mask(row)) if used >> place & 1 else 0
            for place, row in enumerate(rows)
        ]
        for place, (_, combination) in basis.items():
            data[starts[place] : starts[place] + step] = _sum(remainders, combination).to_bytes(step, "little")


def _eliminate(equations: list[tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Gauss-Jordan elimination over GF(2). An equation is its unknowns, and the rows that it is the sum of, as bits.

    Returns an equation for each unknown that leads one. If that is all of them, each has no other unknown.
    """
    basis: dict[int, tuple[int, int]] = {}
    for unknowns, combination in equations:
        for lead, (its_unknowns, its_combination) in basis.items():
            if unknowns >> lead & 1:
                unknowns, combination = unknowns ^ its_unknowns, combination ^ its_combination
        if unknowns:
            new_lead = unknowns.bit_length() - 1
            for lead, (its_unknowns, its_combination) in basis.items():
                if its_unknowns >> new_lead & 1:
                    basis[lead] = its_unknowns ^ unknowns, its_combination ^ combination
            basis[new_lead] = unknowns, combination
    return basis
