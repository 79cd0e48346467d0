"""The reliable batches that a source keeps until they are confirmed, and each receiver's place among them.

Each priority has a lane of its own: its numbers, its share of the retention, and its backpressure. A receiver of
protocol 1 knows no priorities, so it has one place, in the normal lane, for the batches of all three. A batch takes a
number above the last of its lane and the last of each of its receivers, and so one copy suits both kinds.
"""

from collections import OrderedDict, deque
from collections.abc import Iterator
from itertools import takewhile
from typing import Final, NamedTuple, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import PRIORITIES, Event, Priority, Receipt
from overlayd.node.context import Context
from overlayd.node.delivery.itinerary import Itinerary
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.recipients import Recipients
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import NodeId
from overlayd.wire.fragments import Fragments
from overlayd.wire.messages import Progress

MAX_FORGOTTEN: Final = 16_384
BATCH_BOOKKEEPING_BYTES: Final = 400
RECEIVER_BOOKKEEPING_BYTES: Final = 16  # in each batch
RESERVED_SHARE: Final = 8  # each priority can count on one part in so many of the retention bytes
WINDOW_S: Final = 0.75  # of the source's uplink: an intercontinental round trip and the wait for reports
MIN_WINDOW_BYTES: Final = 256 << 10
MAX_WINDOW_BYTES: Final = 24 << 20  # less than a relay's queue holds

_UNSENT: Final = Fragments(0, b"", 0, b"", 1)


class Lane:
    """What a source keeps for one priority."""

    def __init__(self, priority: Priority) -> None:
        self.priority = priority
        self.rank = PRIORITIES.index(priority)
        self.number = 0  # of the latest batch
        self.events = 0  # reliable ones published, to anyone or no one
        self.receivers: dict[NodeId, ReceiverState] = {}
        self.kept: OrderedDict[int, RetainedBatch] = OrderedDict()
        self.kept_bytes = 0
        self.awaited_bytes = 0  # of batches that most of their receivers have not confirmed
        self.lagging: set[Member] = set()  # those that are a window behind, or are catching up after an absence


class RetainedBatch:
    """A reliable batch that some receiver has not confirmed."""

    def __init__(self, lane: Lane, recipients: Recipients, receivers: "list[ReceiverState]", now_us: int) -> None:
        self.lane = lane
        self.number = 1 + max([lane.number, *[receiver.addressed for receiver in receivers]])
        self.recipients = recipients
        self.flow = recipients.flow
        self.receivers = receivers
        self.sent_us = now_us
        self.late_us = now_us  # by when all receivers should have it
        self.due_us = now_us  # by when they should have confirmed it
        self.payload = _UNSENT
        self.itinerary = Itinerary(None)
        self.events = 0
        self.jobs: list[Event] = []  # the events themselves, if they are for a queue group
        self.size = 0
        self.owed = len(receivers)  # how many have not confirmed it
        self.needed = 0  # confirmations still lacking for a majority of those within reach
        self.ticket = 0


class ReceiverState:
    """One receiver's place in one lane."""

    def __init__(self, member: Member, lane: Lane) -> None:
        self.member = member
        self.lane = lane
        self.owed: deque[RetainedBatch] = deque()
        self.addressed = 0  # the last batch for it
        self.closed = 0  # the last batch that it has, or will never get
        self.closed_events = 0  # the events addressed to it up to there
        self.confirmed = 0  # the last batch that it has reported as delivered or skipped
        self.excused = 0  # it was absent for the batches up to this one, so no publisher waits for it to confirm them
        self.has_backlog = False  # whether it lacked a window or more when it last came back
        self.uncounted_through = 0  # up to here it missed events that were never addressed to it
        self.awaited_bytes = [0] * len(PRIORITIES)  # its part of each lane's
        self.revoked: dict[bytes, int] = {}  # queue groups whose jobs, up to a batch, have gone to another node
        self.progress: Progress | None = None  # its latest report
        self.progressed_us = 0  # when it last got more of the oldest batch that it lacks
        self.check_us = NEVER  # when to poll it
        self.lag_us = 0  # how long it has lately taken to confirm batches that needed no repair
        self.overtaken = 0  # its count of fragments that came after their repair, when that was last acted on
        self.cut_off_us = -NEVER  # the batches sent until then may be stuck at a quiet or slow link
        self.repair_arrives_us = 0
        self.full_rounds = 0  # repair rounds in a row that left more to do
        self.repairing_through = 0
        self.round_end = 0, 0  # the last batch in its latest round of repair, and a bitmap of the fragments sent


class _Forgotten(NamedTuple):
    receivers: dict[Priority, ReceiverState]
    events: list[int]  # each lane's count at the time


class RetransmitListener(Protocol):
    """Hears of jobs that did not reach the node that was to serve them."""

    def on_jobs_unreached(self, batch: RetainedBatch, receiver: ReceiverState) -> None: ...


class RetransmitBuffer:
    """Keeps batches within the retention, issues receipts, and says which receivers are too far behind."""

    def __init__(self, context: Context, members: Members, listener: RetransmitListener) -> None:
        self.lanes = {priority: Lane(priority) for priority in PRIORITIES}
        self.kept_bytes = 0
        self._context = context
        self._members = members
        self._listener = listener
        self._window_bytes = MIN_WINDOW_BYTES
        self._forgotten: BoundedCache[NodeId, _Forgotten] = BoundedCache(MAX_FORGOTTEN)
        self._receipts: dict[int, tuple[list[str], list[str]]] = {}

    def receiver(self, member: Member, lane: Lane) -> ReceiverState:
        receiver = lane.receivers.get(member.id)
        if receiver is None:
            if lane.priority != "normal" and member.attributes.version < 2:
                return self.receiver(member, self.lanes["normal"])
            receiver = lane.receivers[member.id] = ReceiverState(member, lane)
        return receiver

    def receivers(self) -> Iterator[ReceiverState]:
        """Of all lanes, the highest priority first."""
        for lane in self.lanes.values():
            yield from lane.receivers.values()

    def receivers_at(self, node: NodeId) -> list[ReceiverState]:
        return [lane.receivers[node] for lane in self.lanes.values() if node in lane.receivers]

    def is_delivering(self, origin: bytes, sent_us: int) -> bool:
        """Whether a reachable node has yet to confirm an event from `origin` that was sent by that time."""
        return any(
            batch.flow.options.origin == origin
            for receiver in self.receivers()
            if receiver.member.absent_us is None
            for batch in takewhile(lambda batch: batch.sent_us <= sent_us, receiver.owed)
        )

    def has_room(self, priority: Priority) -> bool:
        """Whether more can be published with no risk of pushing out batches that are merely under way."""
        lane = self.lanes[priority]
        limit_bytes = self._context.config.retention_bytes
        return 2 * lane.awaited_bytes < (limit_bytes if lane.kept_bytes == self.kept_bytes else self._share_bytes(lane))

    def _share_bytes(self, lane: Lane) -> int:
        """How much a lane may keep: what higher priorities leave, less the reserves that lower ones are using."""
        limit_bytes = self._context.config.retention_bytes
        reserve_bytes = limit_bytes // RESERVED_SHARE
        for other in self.lanes.values():
            if other is not lane:
                limit_bytes -= other.kept_bytes if other.rank < lane.rank else min(other.kept_bytes, reserve_bytes)
        return max(reserve_bytes, limit_bytes)

    def enter(self, batch: RetainedBatch, *, holds_publisher: bool) -> None:
        lane, present = batch.lane, 0
        window_bytes = int(WINDOW_S * self._members.own.uplink_bps / 8)
        self._window_bytes = window_bytes = min(MAX_WINDOW_BYTES, max(MIN_WINDOW_BYTES, window_bytes))
        batch.size += BATCH_BOOKKEEPING_BYTES
        for receiver in batch.receivers:
            receiver.owed.append(batch)
            receiver.addressed = batch.number
            if receiver.member.absent_us is not None:
                receiver.excused = batch.number
                continue
            if receiver.check_us == NEVER:
                receiver.check_us = batch.due_us
            if holds_publisher:
                present += 1
                receiver.awaited_bytes[lane.rank] += batch.size
                if receiver.awaited_bytes[lane.rank] >= window_bytes:
                    lane.lagging.add(receiver.member)
        batch.needed = (present + 1) // 2
        if batch.needed:
            lane.awaited_bytes += batch.size
        lane.number, lane.kept[batch.number] = batch.number, batch
        self._account(lane, _kept_bytes(batch))
        if batch.ticket:
            self._receipts[batch.ticket] = [], list(batch.recipients.unaddressed())

    def close(self, receiver: ReceiverState, through: int, reached: bool) -> int:
        """Close what the receiver was owed up to a batch: it has those, or never will. Gives the number of events."""
        owed, events_before = receiver.owed, receiver.closed_events
        while owed and owed[0].number <= through:
            batch = owed.popleft()
            if batch.needed and batch.number > receiver.excused:
                self._stop_awaiting(batch, receiver)
            receiver.closed = batch.number
            receiver.closed_events += batch.events
            if not reached:
                self._context.drops["retention"] += batch.events
                if batch.jobs:
                    self._listener.on_jobs_unreached(batch, receiver)
            if batch.ticket:
                self._receipts[batch.ticket][not reached].append(receiver.member.name)
            batch.owed -= 1
            if not batch.owed:
                self._release(batch)
        if receiver.lane.lagging:
            self._review(receiver, receiver.lane)
        return receiver.closed_events - events_before

    def on_return(self, receiver: ReceiverState) -> None:
        receiver.lag_us = 0
        receiver.has_backlog = sum([batch.size for batch in receiver.owed]) >= self._window_bytes
        self._review(receiver, receiver.lane)

    def on_absence(self, receiver: ReceiverState) -> None:
        """An absent receiver holds up no publisher."""
        for batch in receiver.owed:
            if batch.needed and batch.number > receiver.excused:
                self._stop_awaiting(batch, receiver)
        receiver.excused = receiver.addressed
        self._review(receiver, receiver.lane)

    def _stop_awaiting(self, batch: RetainedBatch, receiver: ReceiverState) -> None:
        """Once a majority has a batch, it does not count against the window of the slower ones either."""
        lane, number = batch.lane, batch.number
        batch.needed -= 1
        relieved = [receiver]
        if not batch.needed:
            lane.awaited_bytes -= batch.size
            relieved = [each for each in batch.receivers if each.closed < number and each.excused < number]
        for each in relieved:
            each.awaited_bytes[lane.rank] -= batch.size
            if each.member in lane.lagging:
                self._review(each, lane)

    def _review(self, receiver: ReceiverState, lane: Lane) -> None:
        is_catching_up = receiver.has_backlog and receiver.closed < receiver.excused and lane is receiver.lane
        is_behind = receiver.awaited_bytes[lane.rank] >= self._window_bytes
        if receiver.member.absent_us is None and (is_catching_up or is_behind):
            lane.lagging.add(receiver.member)
        else:
            lane.lagging.discard(receiver.member)

    def _account(self, lane: Lane, change_bytes: int) -> None:
        lane.kept_bytes += change_bytes
        self.kept_bytes += change_bytes

    def _release(self, batch: RetainedBatch) -> None:
        del batch.lane.kept[batch.number]
        self._account(batch.lane, -_kept_bytes(batch))
        if batch.ticket:
            reached, unreached = self._receipts.pop(batch.ticket)
            self._context.notices.append(Receipt(batch.ticket, tuple(sorted(reached)), tuple(sorted(unreached))))

    def make_room(self) -> list[ReceiverState]:
        """Drop the oldest batches beyond the retention bytes. Gives the receivers that have to be told."""
        losers: dict[ReceiverState, None] = {}
        for lane in reversed(self.lanes.values()):
            while len(lane.kept) > 1 and lane.kept_bytes > self._share_bytes(lane):
                oldest = next(iter(lane.kept.values()))
                for receiver in oldest.receivers:
                    if receiver.owed and receiver.owed[0].number <= oldest.number:
                        self.close(receiver, oldest.number, reached=False)
                        losers[receiver] = None
        return list(losers)

    def expire(self) -> list[ReceiverState]:
        """Drop the old batches of receivers that have made no progress for as long. Gives those receivers."""
        oldest_us = self._context.now_us - self._context.config.retention_us
        losers = []
        for receiver in self.receivers():
            owed = receiver.owed
            if owed and owed[0].sent_us <= oldest_us and receiver.progressed_us <= oldest_us:
                losers.append(receiver)
                while owed and owed[0].sent_us <= oldest_us:
                    self.close(receiver, owed[0].number, reached=False)
        return losers

    def forget(self, member: Member) -> None:
        """Give up on a node. Its sequence numbers are kept, so that it can be told of the gap if it comes back."""
        receivers = {receiver.lane.priority: receiver for receiver in self.receivers_at(member.id)}
        for receiver in receivers.values():
            self.close(receiver, receiver.addressed, reached=False)
            del receiver.lane.receivers[member.id]
            receiver.member = Member(member.advertisement, 0)  # without its interests, which may be many
        for lane in self.lanes.values():
            lane.lagging.discard(member)
        self._forgotten.put(member.id, _Forgotten(receivers, [lane.events for lane in self.lanes.values()]))

    def reinstate(self, member: Member) -> list[ReceiverState]:
        """Give a forgotten node its places back."""
        forgotten = self._forgotten.pop(member.id)
        if forgotten is None:
            return []
        for receiver in forgotten.receivers.values():
            receiver.member = member
            receiver.lane.receivers[member.id] = receiver
        for lane, events in zip(self.lanes.values(), forgotten.events, strict=True):
            if lane.events > events:
                receiver = self.receiver(member, lane)
                # One sequence number is used up, so that the returning receiver sees a gap.
                lane.number = 1 + max(lane.number, receiver.addressed)
                receiver.addressed = receiver.closed = receiver.uncounted_through = lane.number
        return self.receivers_at(member.id)


def _kept_bytes(batch: RetainedBatch) -> int:
    return batch.size * (2 if batch.jobs else 1) + RECEIVER_BOOKKEEPING_BYTES * len(batch.receivers)
