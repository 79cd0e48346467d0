"""What a source still owes to whom: the batches that it keeps, and each receiver's place among them."""

from collections import OrderedDict, deque
from typing import Final

from overlayd.cache import BoundedCache
from overlayd.node.api import Receipt
from overlayd.node.context import Context
from overlayd.node.membership.members import Member
from overlayd.node.planning.flows import Flow
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Progress

MAX_LAPSED: Final = 16_384
BATCH_BOOKKEEPING_BYTES: Final = 400
DEBT_BOOKKEEPING_BYTES: Final = 16


class RetainedBatch:
    """A reliable batch that some receiver has not confirmed."""

    def __init__(self, number: int, events: int, flow: Flow, now_us: int) -> None:
        self.number = number
        self.events = events
        self.flow = flow
        self.sent_us = now_us
        self.late_us = now_us  # by when all receivers should have it...
        self.due_us = now_us  # ...and have said so
        self.payload: list[bytes] = []
        self.size = 0
        self.owed = len(flow.receivers)
        self.needed = 0  # confirmations still lacking for a majority of those within reach
        self.ticket = 0


class ReceiverState:
    """One receiver's standing with this source."""

    def __init__(self, member: Member) -> None:
        self.member = member
        self.owed: deque[RetainedBatch] = deque()
        self.addressed = 0  # the last batch for it
        self.closed = 0  # the batch that comes before the first owed one
        self.closed_events = 0  # the events addressed to it up to there
        self.confirmed = 0
        self.excused = 0  # no batch up to this one waits for it to make a majority
        self.uncounted_through = 0  # up to here it missed events that were never addressed to it
        self.lapsed_at = 0  # the source's count of events when it forgot the node
        self.progress: Progress | None = None
        self.check_us = NEVER
        self.lag_us = 0  # how long it has lately taken to confirm batches that needed no repair
        self.repair_arrives_us = 0
        self.full_batches = 0
        self.repairing_through = 0


class RetransmitBuffer:
    def __init__(self, context: Context) -> None:
        self.receivers: dict[NodeId, ReceiverState] = {}
        self.kept: OrderedDict[int, RetainedBatch] = OrderedDict()
        self.kept_bytes = 0
        self.unanswered_bytes = 0
        self.number = 0  # of the latest reliable batch
        self.events = 0  # reliable ones published, to anyone or no one
        self.catching_up: set[Member] = set()  # those that are back, and still lack what was sent in their absence
        self._context = context
        self._lapsed: BoundedCache[NodeId, ReceiverState] = BoundedCache(MAX_LAPSED)
        self._receipts: dict[int, tuple[list[str], list[str]]] = {}

    def receiver(self, member: Member) -> ReceiverState:
        receiver = self.receivers.get(member.id)
        if receiver is None:
            receiver = self.receivers[member.id] = ReceiverState(member)
        return receiver

    def enter(self, batch: RetainedBatch, receivers: list[ReceiverState]) -> None:
        present = 0
        for receiver in receivers:
            receiver.owed.append(batch)
            receiver.addressed = batch.number
            if receiver.member.absent_us is None:
                present += 1
                if receiver.check_us == NEVER:
                    receiver.check_us = batch.due_us
            else:
                receiver.excused = batch.number
        batch.flow.catching_up = self.catching_up
        batch.size += BATCH_BOOKKEEPING_BYTES
        batch.needed = (present + 1) // 2
        if batch.needed:
            batch.flow.unanswered_bytes += batch.size
            self.unanswered_bytes += batch.size
        self.kept[batch.number] = batch
        self.kept_bytes += batch.size + DEBT_BOOKKEEPING_BYTES * len(receivers)
        if batch.ticket:
            self._receipts[batch.ticket] = [], []

    def settle(self, receiver: ReceiverState, through: int, reached: bool) -> None:
        """Close what the receiver was owed up to a batch: it has those, or never will."""
        owed = receiver.owed
        while owed and owed[0].number <= through:
            batch = owed.popleft()
            receiver.closed = batch.number
            receiver.closed_events += batch.events
            if batch.needed and batch.number > receiver.excused:
                self._count_answer(batch)
            if not reached:
                self._context.drops["retention"] += batch.events
            if batch.ticket:
                self._receipts[batch.ticket][not reached].append(receiver.member.name)
            self.kept_bytes -= DEBT_BOOKKEEPING_BYTES
            batch.owed -= 1
            if not batch.owed:
                self._release(batch)
        if self.catching_up and receiver.closed >= receiver.excused:
            self.catching_up.discard(receiver.member)

    def welcome(self, receiver: ReceiverState) -> None:
        receiver.lag_us = 0
        if receiver.closed < receiver.excused:
            self.catching_up.add(receiver.member)

    def excuse(self, receiver: ReceiverState) -> None:
        """An absent receiver holds up no publisher."""
        for batch in receiver.owed:
            if batch.needed and batch.number > receiver.excused:
                self._count_answer(batch)
        receiver.excused = receiver.addressed
        self.catching_up.discard(receiver.member)

    def _count_answer(self, batch: RetainedBatch) -> None:
        batch.needed -= 1
        if not batch.needed:
            batch.flow.unanswered_bytes -= batch.size
            self.unanswered_bytes -= batch.size

    def _release(self, batch: RetainedBatch) -> None:
        del self.kept[batch.number]
        self.kept_bytes -= batch.size
        if batch.ticket:
            reached, unreached = self._receipts.pop(batch.ticket)
            self._context.notices.append(Receipt(batch.ticket, tuple(sorted(reached)), tuple(sorted(unreached))))

    def trim(self) -> list[ReceiverState]:
        """Drop the batches beyond the retention. Returns the receivers that have to be told."""
        config, losers = self._context.config, {}
        while self.kept:
            oldest = next(iter(self.kept.values()))
            crowded = self.kept_bytes > config.retention_bytes and len(self.kept) > 1
            if not crowded and self._context.now_us - oldest.sent_us < config.retention_us:
                break
            for member in oldest.flow.receivers:
                receiver = self.receivers.get(member.id)
                if receiver is not None and receiver.owed and receiver.owed[0] is oldest:
                    self.settle(receiver, oldest.number, reached=False)
                    losers[member.id] = receiver
        return list(losers.values())

    def lapse(self, member: Member) -> None:
        """The node is forgotten. Its place is remembered, in case it comes back."""
        receiver = self.receivers.pop(member.id, None) or ReceiverState(member)
        self.settle(receiver, receiver.addressed, reached=False)
        receiver.lapsed_at = self.events
        receiver.member = Member(member.advertisement, 0)  # without its interests, which may be many
        self._lapsed.put(member.id, receiver)

    def reinstate(self, member: Member) -> ReceiverState | None:
        receiver = self._lapsed.pop(member.id)
        if receiver is not None:
            receiver.member = member
            self.receivers[member.id] = receiver
            if self.events > receiver.lapsed_at:
                self.number += 1  # stands for all that it was not sent
                receiver.addressed = receiver.closed = receiver.uncounted_through = self.number
        return receiver
