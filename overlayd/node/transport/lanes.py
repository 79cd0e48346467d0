# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The queues of which a link's send queue is made.

Each has a `fill` method, which writes what fits into a packet from `at` on and gives the new end.
"""

from __future__ import annotations

from collections import deque

from overlayd.node.transport.tuning import IDLE_LANE_BYTES
from overlayd.wire.buffers import Buffer
from overlayd.wire.fragments import Fragments
from overlayd.wire.packets import (
    BODY_BYTES,
    BUDGET_BYTES,
    CHUNK_BYTES,
    FRAGMENT,
    FRAGMENT_BYTES,
    FRAGMENT_INDEX_AT,
    FRAME_BYTES,
    MAX_PACKET_BYTES,
    routed_frame,
    segments,
)

# Before each frame in a lane: its size (2), its expiry (8), and the low bits of its batch's number (4), or else
# `HAS_BUDGET`. Size 0 stands for the next run.
_ENTRY_BYTES = 14
_HAS_BUDGET = 0xFFFF_FFFF


class Run:
    """A range of a batch's fragments on one route. Each frame is made when its turn comes."""

    def __init__(self, kind: int, route: bytes, fragments: Fragments, first: int, end: int, flags: int) -> None:
        header = FRAGMENT.pack(flags, fragments.source, fragments.number, 0, fragments.count)
        self._head = Buffer.of(routed_frame(kind, route, header))
        self._data = fragments.data
        self._step = fragments.step
        self._budget = fragments.budget
        self._overhead = self._head.capacity + len(self._budget)
        self._segments: list[bytes] = []  # of a frame that is too large for a packet, last first
        self.source, self.number = self._head.get(self._head.capacity - FRAGMENT_BYTES + 1, 8), fragments.number
        self.index = first
        self.end = end
        self.size = (end - first) * self._overhead + min(len(self._data), end * self._step) - first * self._step
        self.is_oversized = self._overhead + self._step > BODY_BYTES
        self.first_segment_id = 0

    def fill(self, packet: Buffer, at: int, budget_us: int) -> int:
        """A `budget_us` that is not negative replaces the fragments' own."""
        while self.index < self.end:
            size = self._overhead + min(self._step, len(self._data) - self.index * self._step)
            if size > BODY_BYTES:
                at = self._fill_with_segments(packet, at, size)
                if self._segments:
                    break
            elif at + size > MAX_PACKET_BYTES:
                break
            else:
                self._write_frame(packet, at, size)
                at += size
                if budget_us >= 0:
                    packet.put(at - BUDGET_BYTES, BUDGET_BYTES, budget_us)
            self.index += 1
            self.size -= size
        return at

    def _write_frame(self, target: Buffer, at: int, size: int) -> None:
        data_at = at + self._head.capacity
        target.copy(at, self._head, 0, self._head.capacity)
        target.put(at + 1, 2, size - FRAME_BYTES)
        target.put(data_at - FRAGMENT_BYTES + FRAGMENT_INDEX_AT, 2, self.index)
        target.write(data_at, self._data, self.index * self._step, size - self._overhead)
        if self._budget:
            target.write(at + size - BUDGET_BYTES, self._budget, 0, BUDGET_BYTES)

    def _fill_with_segments(self, packet: Buffer, at: int, size: int) -> int:
        if not self._segments:
            whole = Buffer(size)
            self._write_frame(whole, 0, size)
            self._segments = segments(whole.read(0, size), self.first_segment_id + self.index)[::-1]
        while self._segments and at + len(self._segments[-1]) <= MAX_PACKET_BYTES:
            segment = self._segments.pop()
            packet.write(at, segment, 0, len(segment))
            at += len(segment)
        return at


class FrameLane:
    """One source's frames and runs, first in and first out. Each is dropped at its expiry.

    A frame with a budget is told how much time it has left. One without is spared if part of its batch has gone out.
    """

    def __init__(self) -> None:
        self.source = 0
        self.size = 0  # of the frames that wait
        self.late = self.stale = 0  # frames dropped, with a budget and without; the owner counts and resets these
        self._entries = Buffer(IDLE_LANE_BYTES)
        self._head = self._tail = 0
        self.begun = -1  # the batch that was sent last
        self._runs: deque[Run] = deque()

    def add(self, frame: Buffer, size: int, expires_us: int, batch: int) -> None:
        """A negative `batch` says that the frame has a budget."""
        self._entries.copy(self._add_entry(size, expires_us, batch), frame, 0, size)
        self.size += size

    def add_run(self, run: Run, expires_us: int, batch: int) -> None:
        self._add_entry(0, expires_us, batch)
        self._runs.append(run)
        self.size += run.size

    def _add_entry(self, size: int, expires_us: int, batch: int) -> int:
        entries, used = self._entries, self._tail - self._head
        if self._tail + _ENTRY_BYTES + size > entries.capacity and self._head >= used:
            entries.copy(0, entries, self._head, used)
            self._head, self._tail = 0, used
        at = self._tail
        self._tail += _ENTRY_BYTES + size
        entries.reserve(self._tail)
        entries.put(at, 2, size)
        entries.put(at + 2, 8, expires_us)
        entries.put(at + 10, 4, _HAS_BUDGET if batch < 0 else batch & _HAS_BUDGET >> 1)
        return at + _ENTRY_BYTES

    def fill(self, packet: Buffer, at: int, now_us: int) -> int:
        entries = self._entries
        while self._head < self._tail:
            size, expires_us = entries.get(self._head, 2), entries.get(self._head + 2, 8)
            batch, before = entries.get(self._head + 10, 4), at
            has_budget = batch == _HAS_BUDGET
            is_over = expires_us < now_us and (has_budget or batch != self.begun)
            if not size:
                run = self._runs[0]
                self.size -= run.size
                if is_over:
                    self._drop(run.end - run.index, has_budget)
                else:
                    at = run.fill(packet, at, expires_us - now_us if has_budget else -1)
                    self.begun = batch if at > before else self.begun
                    if run.size:
                        self.size += run.size
                        return at
                self._runs.popleft()
            elif is_over:
                self._drop(1, has_budget)
            elif at + size > MAX_PACKET_BYTES:
                return at
            else:
                packet.copy(at, entries, self._head + _ENTRY_BYTES, size)
                at, self.begun = at + size, batch
                if has_budget:
                    packet.put(at - BUDGET_BYTES, BUDGET_BYTES, expires_us - now_us)
            self.size -= size
            self._head += _ENTRY_BYTES + size
        self._head = self._tail = 0
        return at

    def _drop(self, frames: int, has_budget: bool) -> None:
        if has_budget:
            self.late += frames
        else:
            self.stale += frames

    def trim(self) -> None:
        """Gives back the memory of a burst that is over."""
        if not self._tail and self._entries.capacity > IDLE_LANE_BYTES:
            self._entries.resize(IDLE_LANE_BYTES)


class FairLane:
    """A `FrameLane` for each source that has something waiting. They take turns, a packet each (RFC 970)."""

    def __init__(self, drops: dict[str, int]) -> None:
        self.size = 0  # the owner adds what it puts into a lane
        self.turns: deque[FrameLane] = deque()
        self._drops = drops
        self._latest = FrameLane()  # that was asked for; it serves the next source too once it is empty
        self._by_source: dict[int, FrameLane] = {}  # the others

    def size_of(self, source: int) -> int:
        lane = self._latest if source == self._latest.source else self._by_source.get(source)
        return 0 if lane is None else lane.size

    def of(self, source: int) -> FrameLane:
        """The source's lane, to which something has to be added at once."""
        lane = self._latest
        if source != lane.source:
            if lane.size:
                self._by_source[lane.source] = lane
            if self._by_source and source in self._by_source:
                lane = self._by_source.pop(source)
            elif lane.size:
                lane = FrameLane()
            lane.begun = lane.begun if lane.source == source else -1
            self._latest, lane.source = lane, source
        if not lane.size:
            self.turns.append(lane)
        return lane

    def fill(self, packet: Buffer, at: int, now_us: int) -> int:
        while self.size:
            lane, before = self.turns[0], at
            self.size -= lane.size
            at = lane.fill(packet, at, now_us)
            self.size += lane.size
            if lane.late or lane.stale:
                self._drops["deadline"] += lane.late
                self._drops["queue_full"] += lane.stale
                lane.late = lane.stale = 0
            if lane.size:
                if at > before and self.size > lane.size:
                    self.turns.rotate(-1)
                break
            self.turns.popleft()
            if lane is not self._latest:
                del self._by_source[lane.source]
        return at

    def trim(self) -> None:
        self._latest.trim()


class StreamLane:
    """Control messages as one stream of bytes, cut into numbered chunks that travel in frames of one kind."""

    def __init__(self, kind: int) -> None:
        self.size = 0
        self._kind = kind
        self._parts: deque[bytes] = deque()
        self._offset = 0  # into the first part
        self._chunks = 0

    def add(self, message: bytes) -> None:
        self._parts.append(len(message).to_bytes(4))
        self._parts.append(message)
        self.size += 4 + len(message)

    def fill(self, packet: Buffer, at: int) -> int:
        start = end = at + FRAME_BYTES + CHUNK_BYTES
        if not self.size or start >= MAX_PACKET_BYTES:
            return at
        while self._parts and end < MAX_PACKET_BYTES:
            part = self._parts[0]
            size = min(len(part) - self._offset, MAX_PACKET_BYTES - end)
            packet.write(end, part, self._offset, size)
            end += size
            self._offset += size
            if self._offset == len(part):
                self._parts.popleft()
                self._offset = 0
        packet.put(at, 1, self._kind)
        packet.put(at + 1, 2, end - at - FRAME_BYTES)
        packet.put(at + FRAME_BYTES, CHUNK_BYTES, self._chunks)
        self._chunks += 1
        self.size -= end - start
        return end
