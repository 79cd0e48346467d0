# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The first-in, first-out queues of which a link's send queue is made.

Each has a `fill` method, which writes what fits into a packet from `at` on and gives the new end.
"""

from __future__ import annotations

from collections import deque

from overlayd.node.timers import NEVER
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

_ENTRY_BYTES = 10  # before each frame in a lane: its size (2) and its expiry (8). Size 0 stands for the next run.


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
        self.index = first
        self.end = end
        self.size = (end - first) * self._overhead + min(len(self._data), end * self._step) - first * self._step
        self.is_oversized = self._overhead + self._step > BODY_BYTES
        self.first_segment_id = 0

    def frame_head(self) -> bytes:
        return self._head.read(0, self._head.capacity)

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
    """Frames and runs. One with an expiry is dropped at that time, and otherwise told how much time it has left."""

    def __init__(self) -> None:
        self.size = 0  # of the frames that wait
        self.expired = 0  # frames dropped; the owner counts and resets this
        self._entries = Buffer(IDLE_LANE_BYTES)
        self._head = self._tail = self._newest_size = 0
        self._runs: deque[Run] = deque()

    def add(self, source: Buffer, start: int, size: int, expires_us: int) -> None:
        self._entries.copy(self._add_entry(size, expires_us), source, start, size)
        self.size += size

    def add_run(self, run: Run, expires_us: int) -> None:
        self._add_entry(0, expires_us)
        self._runs.append(run)
        self.size += run.size

    def _add_entry(self, size: int, expires_us: int) -> int:
        entries, used = self._entries, self._tail - self._head
        if self._tail + _ENTRY_BYTES + size > entries.capacity and self._head >= used:
            entries.copy(0, entries, self._head, used)
            self._head, self._tail = 0, used
        at, self._newest_size = self._tail, size
        self._tail += _ENTRY_BYTES + size
        entries.reserve(self._tail)
        entries.put(at, 2, size)
        entries.put(at + 2, 8, expires_us)
        return at + _ENTRY_BYTES

    def fill(self, packet: Buffer, at: int, now_us: int) -> int:
        entries = self._entries
        while self._head < self._tail:
            size, expires_us = entries.get(self._head, 2), entries.get(self._head + 2, 8)
            if not size:
                run = self._runs[0]
                self.size -= run.size
                if expires_us < now_us:
                    self.expired += run.end - run.index
                else:
                    at = run.fill(packet, at, -1 if expires_us == NEVER else expires_us - now_us)
                    if run.size:
                        self.size += run.size
                        return at
                self._runs.popleft()
            elif expires_us < now_us:
                self.expired += 1
            elif at + size > MAX_PACKET_BYTES:
                return at
            else:
                packet.copy(at, entries, self._head + _ENTRY_BYTES, size)
                at += size
                if expires_us != NEVER:
                    packet.put(at - BUDGET_BYTES, BUDGET_BYTES, expires_us - now_us)
            self.size -= size
            self._head += _ENTRY_BYTES + size
        self._head = self._tail = 0
        return at

    def sample(self, count: int) -> list[bytes]:
        frames: list[bytes] = []
        at = self._head
        while at < self._tail and len(frames) < count:
            size = self._entries.get(at, 2)
            frames.append(self._entries.read(at + _ENTRY_BYTES, size))
            at += _ENTRY_BYTES + size
        if at < self._tail:
            frames.append(self._entries.read(self._tail - self._newest_size, self._newest_size))
        if self._runs:
            frames.append(self._runs[0].frame_head())
        return frames

    def trim(self) -> None:
        """Gives back the memory of a burst that is over."""
        if not self._tail and self._entries.capacity > IDLE_LANE_BYTES:
            self._entries.resize(IDLE_LANE_BYTES)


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
