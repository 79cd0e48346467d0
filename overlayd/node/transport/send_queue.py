# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""What waits to go out on one link, and which of it goes into the next packet.

Levels are served by strict priority, except that each has a small share of its own. A set of levels is an integer with
one bit for each.
"""

from __future__ import annotations

from overlayd.node.context import Context
from overlayd.node.transport.lanes import FairLane, Run, StreamLane
from overlayd.node.transport.tuning import (
    BACKLOG_BYTES,
    BACKLOG_LEVEL,
    BACKLOG_SHARE_RATIO,
    BULK_LEVEL,
    CONTROL_LEVEL,
    DATA_SHARE_RATIO,
    LEVELS,
    MAX_BEST_EFFORT_WAIT_US,
    MAX_LEVEL_BYTES,
    MAX_ROUTED_MESSAGE_BYTES,
    MAX_WAIT_US,
    MIN_LEVEL_BYTES,
    NORMAL_LEVEL,
    URGENT_LEVEL,
)
from overlayd.wire.buffers import Buffer
from overlayd.wire.datagrams import ID_BYTES, NodeId
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    BODY_BYTES,
    BUDGET_BYTES,
    BULK,
    CONTROL,
    DEADLINE,
    FRAME_BYTES,
    LIST_FRAGMENT,
    MEMBERSHIP,
    PACKET_BYTES,
    RELIABLE,
    REPAIR,
    ROUTED_BYTES,
    ROUTED_MESSAGE,
    URGENT,
    segments,
)


class Shares:
    """Picks the highest level that waits, unless a lower one has earned a turn by being passed over."""

    def __init__(self) -> None:
        self._credit = [0 for _ in range(LEVELS)]  # bytes that higher levels have sent while this one waited

    def highest(self, levels: int) -> int:
        level = 0
        while level < LEVELS - 1 and not levels >> level & 1:
            level += 1
        return level

    def pick(self, levels: int) -> int:
        highest = self.highest(levels)
        if levels != 1 << highest:
            for level in range(highest + 1, LEVELS):
                if levels >> level & 1 and self._credit[level] >= self._ratio(level) * BODY_BYTES:
                    return level
        return highest

    def charge(self, picked: int, levels: int, size: int) -> None:
        """The picked level has sent `size` bytes while `levels` waited."""
        was_highest = not levels & (1 << picked) - 1
        self._credit[picked] = 0 if was_highest else self._credit[picked] - self._ratio(picked) * size
        if levels >> picked > 1:
            for level in range(picked + 1, LEVELS):
                self._credit[level] += size * (levels >> level & 1)

    def _ratio(self, level: int) -> int:
        return BACKLOG_SHARE_RATIO if level == BACKLOG_LEVEL else DATA_SHARE_RATIO


class SendQueue:
    """A link's two control streams, and at each level a reliable and a best-effort lane, which take turns.

    A neighbour that speaks protocol 1 knows only one control stream, so its routing messages share the advertisements'.
    """

    def __init__(self, context: Context, version: int, uplink_bps: float) -> None:
        self.levels = 0  # those at which something waits
        self.level = CONTROL_LEVEL  # of the packet filled last
        self.was_reliable = True  # likewise
        self.is_slow = False  # whether the link has a limit of its own
        self._clock = context
        self._drops = context.drops
        self._own = Buffer.of(context.id).get(0, ID_BYTES)
        self._max_event_bytes = context.config.max_event_bytes
        self._has_two_streams = version >= 2
        self._routing = StreamLane(CONTROL)
        self._membership = StreamLane(MEMBERSHIP if self._has_two_streams else CONTROL)
        self._lanes: list[FairLane | None] = [None] * (2 * LEVELS)  # made on first use; odd ones are best effort
        self._bytes = [0 for _ in range(LEVELS)]  # in the two lanes of each level
        self._best_effort_turns = 0  # the levels at which the reliable lane went last
        self._shares = Shares()
        self._segment_ids = 0
        self.fit(uplink_bps)

    @property
    def control_bytes(self) -> int:
        return self._routing.size + self._membership.size

    @property
    def data_bytes(self) -> int:
        """Of fragments, without repairs."""
        size = 0
        for level in (URGENT_LEVEL, NORMAL_LEVEL, BULK_LEVEL):
            size += self._bytes[level] + self._bytes[level + 1]
        return size - self._lane_bytes(2 * (BULK_LEVEL + 1) + 1)  # where padding waits

    def size(self) -> int:
        return self._routing.size + self._membership.size + self._bytes_through(LEVELS - 1)

    def bytes_ahead(self, flags: int) -> int:
        """Of the frames that would leave before a new fragment of this node's own, with these flags."""
        level = self._level_of(flags, False)
        size = self._bytes_through(level - 1)
        for lane in self._lanes[2 * level], self._lanes[2 * level + 1]:
            size += 0 if lane is None else lane.size_of(self._own)
        return size

    def _bytes_through(self, last_level: int) -> int:
        size = 0
        for level in range(last_level + 1):
            size += self._bytes[level]
        return size

    def add_control(self, message: bytes) -> None:
        lane = self._routing if self._has_two_streams else self._membership
        lane.add(message)
        self._review_control()

    def add_advertisement(self, message: bytes) -> None:
        self._membership.add(message)
        self._review_control()

    def add_frame(self, frame: Buffer, size: int, flags: int, is_second: bool) -> None:
        """Queues the first `size` bytes of the buffer. The flags are a fragment's, and choose its lane."""
        kind, source, batch = frame.get(0, 1), self._own, 0
        level = CONTROL_LEVEL if kind == ROUTED_MESSAGE else self._level_of(flags, is_second)
        source_at = ROUTED_BYTES + frame.get(FRAME_BYTES, 2) + 1 if size > ROUTED_BYTES else size
        if kind in (LIST_FRAGMENT, BLOOM_FRAGMENT) and source_at + ID_BYTES + 8 <= size:
            source, batch = frame.get(source_at, ID_BYTES), frame.get(source_at + ID_BYTES + 4, 4)
        # Segments cannot have their budget rewritten, so they wait like reliable data.
        is_reliable = flags & (RELIABLE | REPAIR) != 0 or size > BODY_BYTES
        lane = self._lane(2 * level + (not is_reliable))
        if not self._has_room(level, lane, source, 1):
            return
        expires_us = self._clock.now_us + self._max_wait_us(flags, source)
        if size > BODY_BYTES:
            self._segment_ids += 1
            for segment in segments(frame.read(0, size), self._segment_ids):
                lane.of(source).add(Buffer.of(segment), len(segment), expires_us, batch)
                lane.size += len(segment)
        else:
            if flags & DEADLINE and not is_reliable:
                expires_us, batch = self._clock.now_us + frame.get(size - BUDGET_BYTES, BUDGET_BYTES), -1
            lane.of(source).add(frame, size, expires_us, batch)
            lane.size += size
        self._review(level)

    def add_run(self, run: Run, flags: int, is_second: bool, budget_us: int) -> None:
        level, is_reliable = self._level_of(flags, is_second), flags & (RELIABLE | REPAIR) != 0 or run.is_oversized
        lane = self._lane(2 * level + (not is_reliable))
        if not self._has_room(level, lane, run.source, run.end - run.index):
            return
        if run.is_oversized:
            run.first_segment_id = self._segment_ids + 1
            self._segment_ids += run.end
        wait_us, batch = self._max_wait_us(flags, run.source), run.number
        if flags & DEADLINE and not is_reliable:
            wait_us, batch = budget_us, -1
        lane.of(run.source).add_run(run, self._clock.now_us + wait_us, batch)
        lane.size += run.size
        self._review(level)

    def _max_wait_us(self, flags: int, source: int) -> int:
        """What waits only for this node's own uplink holds its publisher back, and so need not be dropped."""
        is_kept = flags & (RELIABLE | REPAIR) != 0 or (source == self._own and not self.is_slow)
        return MAX_WAIT_US if is_kept else MAX_BEST_EFFORT_WAIT_US

    def _level_of(self, flags: int, is_second: bool) -> int:
        level = URGENT_LEVEL if flags & URGENT else BULK_LEVEL if flags & BULK else NORMAL_LEVEL
        return level - 1 if flags & REPAIR else level + 1 if is_second else level

    def _has_room(self, level: int, lane: FairLane, source: int, frames: int) -> bool:
        """A full level still takes from the sources that hold less than their part of it, up to twice its limit."""
        limit_bytes = MAX_ROUTED_MESSAGE_BYTES if level == CONTROL_LEVEL else self._max_level_bytes
        if self._bytes[level] <= limit_bytes:
            return True
        if self._bytes[level] <= 2 * limit_bytes and lane.size_of(source) * (len(lane.turns) + 1) < lane.size:
            return True
        self._drops["queue_full"] += frames
        return False

    def _lane(self, index: int) -> FairLane:
        lane = self._lanes[index]
        if lane is None:
            lane = self._lanes[index] = FairLane(self._drops)
        return lane

    def _lane_bytes(self, index: int) -> int:
        lane = self._lanes[index]
        return 0 if lane is None else lane.size

    def _review(self, level: int) -> None:
        self._bytes[level] = self._lane_bytes(2 * level) + self._lane_bytes(2 * level + 1)
        if level == CONTROL_LEVEL:
            self._review_control()
        else:
            self._mark(level, self._bytes[level] > 0)

    def _review_control(self) -> None:
        has_few = 0 < self._membership.size <= BACKLOG_BYTES
        self._mark(CONTROL_LEVEL, has_few or self._routing.size > 0 or self._bytes[CONTROL_LEVEL] > 0)
        self._mark(BACKLOG_LEVEL, self._membership.size > BACKLOG_BYTES)

    def _mark(self, level: int, waits: bool) -> None:
        self.levels = self.levels | 1 << level if waits else self.levels & ~(1 << level)

    def fill(self, packet: Buffer, allowed: int) -> int:
        """Writes frames of the allowed levels behind a packet's header, and gives their end.

        That may be none at all, if what waited has expired.
        """
        levels = self.levels & allowed
        picked = self.level = self._shares.pick(levels)
        self.was_reliable = not self._is_best_effort_turn(picked)
        if self.was_reliable:
            end = self._fill_from(picked, packet, PACKET_BYTES)
            # Small frames of other levels may ride along, but none that can wait: they would delay this packet.
            for level in range(BACKLOG_LEVEL if self.levels else 0):
                if level != picked and self.levels >> level & 1:
                    end = self._fill_from(level, packet, end)
        else:
            end = self._lane(2 * picked + 1).fill(packet, PACKET_BYTES, self._clock.now_us)
            self._review(picked)
        self._shares.charge(picked, levels, end - PACKET_BYTES)
        return end

    def _is_best_effort_turn(self, level: int) -> bool:
        if not self._lane_bytes(2 * level + 1):
            return False
        self._best_effort_turns ^= 1 << level
        return bool(self._best_effort_turns >> level & 1) or not self._lane_bytes(2 * level)

    def _fill_from(self, level: int, packet: Buffer, at: int) -> int:
        if level == BACKLOG_LEVEL:
            at = self._membership.fill(packet, at)
            self._review_control()
            return at
        if level == CONTROL_LEVEL:
            at = self._routing.fill(packet, at)
            if self._membership.size <= BACKLOG_BYTES:
                at = self._membership.fill(packet, at)
        if self._lane_bytes(2 * level):
            at = self._lane(2 * level).fill(packet, at, self._clock.now_us)
        self._review(level)
        return at

    def sources(self) -> set[NodeId]:
        """Of the fragments that wait. Other frames count as this node's own."""
        found = set()
        for lane in self._lanes:
            if lane is not None:
                for each in lane.turns:
                    found.add(each.source.to_bytes(ID_BYTES, signed=True))
        return found

    def clear(self) -> None:
        """Drops all but control messages, which frees a closed link's memory whoever still refers to the link."""
        self._lanes = [None] * (2 * LEVELS)
        for level in range(LEVELS):
            self._review(level)

    def fit(self, uplink_bps: float) -> None:
        """Sets the limits for this uplink, and gives back the memory of bursts that are over."""
        level_bytes = min(MAX_LEVEL_BYTES, max(MIN_LEVEL_BYTES, int(uplink_bps / 8)))
        self._max_level_bytes = level_bytes + 2 * self._max_event_bytes
        for lane in self._lanes:
            if lane is not None:
                lane.trim()
