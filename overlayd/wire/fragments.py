"""A batch as fragments: cut at its source, and joined at a receiver. Both work on runs of them, not on each."""

from collections.abc import Iterator
from typing import NamedTuple

from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.packets import FRAGMENT


class Fragments:
    """The fragments of one batch. Their bytes are made only when a packet has room for them.

    All hold `step` bytes of the data, but for the last. Indexing gives a fragment's payload.
    """

    __slots__ = ("budget", "count", "data", "flags", "number", "source", "step")

    def __init__(self, flags: int, source: NodeId, number: int, data: bytes, count: int, budget: bytes = b"") -> None:
        self.flags = flags
        self.source = source
        self.number = number
        self.data = data
        self.count = count
        self.step = -(-len(data) // count)
        self.budget = budget  # ends each payload if the flags have DEADLINE

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[bytes]:
        return map(self.__getitem__, range(self.count))

    def __getitem__(self, index: int) -> bytes:
        if not 0 <= index < self.count:
            raise IndexError(f"a batch of {self.count} fragments has no fragment {index}")
        header = FRAGMENT.pack(self.flags, self.source, self.number, index, self.count)
        return header + self.data[index * self.step : (index + 1) * self.step] + self.budget


class FragmentRun(NamedTuple):
    """Consecutive fragments of one batch that arrived together, by whatever links."""

    flags: int
    source: NodeId
    number: int  # of the batch
    total: int  # fragments in the whole batch
    seq_distance: int
    first: int  # the index of the first fragment here
    length: int  # fragments here
    step: int  # bytes of data in each of them but the last
    data: bytes


class Assembly:
    """The fragments of one batch that have arrived so far."""

    __slots__ = ("_parts", "bits", "count", "total")

    def __init__(self, total: int) -> None:
        self.total = total
        self.count = 0
        self.bits = 0  # bit i says that fragment i is here
        self._parts: dict[int, bytes] = {}  # by the index of the first fragment in each

    def known(self, run: FragmentRun) -> int:
        """How many of the run's fragments are here already."""
        return (self.bits >> run.first & (1 << run.length) - 1).bit_count()

    def add(self, run: FragmentRun) -> int:
        """Keeps the fragments that are new, and gives their bytes."""
        mask = (1 << run.length) - 1
        known = self.bits >> run.first & mask
        self.bits |= mask << run.first
        self.count += run.length - known.bit_count()
        if not known:
            self._parts[run.first] = run.data
            return len(run.data)
        size = 0
        for place in range(run.length):
            if not known >> place & 1:
                part = self._parts[run.first + place] = run.data[place * run.step : (place + 1) * run.step]
                size += len(part)
        return size

    def is_whole(self) -> bool:
        return self.count == self.total

    def joined(self) -> bytes:
        return b"".join([self._parts[first] for first in sorted(self._parts)])

    def laid_out(self, step: int) -> bytearray:
        """Each fragment at its place, `step` bytes apart, with zeros for all that is missing."""
        data = bytearray(self.total * step)
        for first, part in self._parts.items():
            if first * step + len(part) > len(data):
                raise WireError("a fragment does not fit its batch")
            data[first * step : first * step + len(part)] = part
        return data

    def complete(self, data: bytes) -> None:
        """Takes the whole batch in place of its fragments."""
        self.count, self.bits, self._parts = self.total, (1 << self.total) - 1, {0: data}

    def bitmap(self) -> bytes:
        return self.bits.to_bytes((self.total + 7) // 8, "little")
