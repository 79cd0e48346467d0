# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A batch as fragments: cut at its source, and joined at a receiver. Both work on runs of them, not on each."""

from __future__ import annotations

from collections.abc import Iterator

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
        self.step = (len(data) + count - 1) // count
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


class FragmentRun:
    """Consecutive fragments of one batch that arrived together, by whatever links."""

    def __init__(
        self,
        flags: int,
        source: NodeId,
        number: int,
        total: int,
        seq_distance: int,
        first: int,
        length: int,
        step: int,
        data: bytes,
    ) -> None:
        self.flags = flags
        self.source = source
        self.number = number  # of the batch
        self.total = total  # fragments in the whole batch
        self.seq_distance = seq_distance
        self.first = first  # the index of the first fragment here
        self.length = length  # fragments here
        self.step = step  # bytes of data in each of them but the last
        self.data = data


class Assembly:
    """The fragments of one batch that have arrived so far."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.count = 0
        self._bitmap = bytearray((total + 7) // 8)
        self._parts: dict[int, bytes] = {}  # by the index of the first fragment in each

    @property
    def bits(self) -> int:
        """Bit i says that fragment i is here."""
        return int.from_bytes(self._bitmap, "little")

    def _has(self, index: int) -> bool:
        byte = self._bitmap[index >> 3] if index < self.total else 0
        return byte >> (index & 7) & 1 != 0

    def known(self, run: FragmentRun) -> int:
        """How many of the run's fragments are here already."""
        count = 0
        for index in range(run.first, run.first + run.length):
            count += self._has(index)
        return count

    def add(self, run: FragmentRun) -> int:
        """Keeps the fragments that are new, and gives their bytes."""
        is_all_new, size = not Assembly.known(self, run), 0
        if is_all_new:
            self._parts[run.first] = run.data
            size = len(run.data)
        for place in range(run.length):
            index = run.first + place
            if self._has(index):
                continue
            byte = self._bitmap[index >> 3]
            self._bitmap[index >> 3] = byte | 1 << (index & 7)
            self.count += 1
            if not is_all_new:
                part = self._parts[index] = run.data[place * run.step : (place + 1) * run.step]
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
        self.count, self._parts = self.total, {0: data}
        self._bitmap = bytearray(b"\xff" * (self.total >> 3))
        if self.total & 7:
            self._bitmap.append((1 << (self.total & 7)) - 1)

    def bitmap(self) -> bytes:
        return bytes(self._bitmap)
