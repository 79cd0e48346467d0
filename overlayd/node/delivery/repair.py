"""The source's repair of what links cannot: fragments that went down with a relay or fell out of a queue.

A batch is due at its planned arrival plus a measured margin, or at once if a link on its way has gone bad. But no
second copy is sent into the queue that holds the first.

Links repair their own losses, so a receiver that makes progress is left alone however late it is. Those that stall are
polled over several paths. Those that answer share a fresh tree of nodes that were just heard from, and get the oldest
batches that they lack. Each priority of a receiver is watched, polled and repaired by itself.
"""

from collections.abc import Collection, Container
from typing import Final

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.delivery.itinerary import Crossing
from overlayd.node.delivery.reorder_buffer import report_delay_us
from overlayd.node.delivery.repair_rounds import MAX_DOUBLINGS, RepairRounds, has_last_round, late_us
from overlayd.node.delivery.retransmit_buffer import ReceiverState, RetainedBatch, RetransmitBuffer
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.sharing import HEAVY_FANOUT
from overlayd.node.priorities import FLAG, priority_of
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Poll, Progress, Skip

SLACK_US: Final = 300_000  # leaves the links time for their own repair
GATHER_US: Final = 100_000  # receivers that would stall within this time are polled together
POLLED_PATHS: Final = 3
POLL_AGAIN_US: Final = 250_000
SHARE_US: Final = 150_000  # how long the first receiver to answer waits for others to share a tree with
ALIVE_US: Final = 500_000  # how long a node that passed an answer on is trusted to relay
FEW_OVERTAKEN: Final = 4  # needless repairs that are tolerated before the timeout is raised
OVERTAKEN_US: Final = 1_000_000
MAX_LAG_US: Final = 8_000_000
# Under a heavy stream each detour repairs much. With so much under way, further ones are left to polling.
MAX_DETOUR_BACKLOG_US: Final = 300_000
MAX_POLLS: Final = 16_384


class Repair:
    """Reads the receivers' reports, polls those that stall, and sends again what they lack."""

    def __init__(
        self,
        context: Context,
        table: Table,
        members: Members,
        retransmit_buffer: RetransmitBuffer,
        links: LinkMap,
        planner: Planner,
        forwarding: Forwarding,
    ) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._retransmit_buffer = retransmit_buffer
        self._links = links
        self._planner = planner
        self._forwarding = forwarding
        self._rounds = RepairRounds(context, members, links, planner, forwarding)
        self._polls: BoundedCache[int, bytes] = BoundedCache(MAX_POLLS)  # the path that each took
        self._poll_count = 0
        self._silent: dict[ReceiverState, None] = {}
        self._answered: dict[ReceiverState, None] = {}
        self._alive: dict[NodeId, int] = {}  # when an answer last came through each
        self._poll_timer = context.timer("poll receivers", self._poll)
        self._repair_timer = context.timer("repair", self._repair)

    def due_us(self, arrives_us: int) -> int:
        """When a batch that should arrive by `arrives_us` should have been confirmed."""
        return arrives_us + report_delay_us(len(self._members.by_id)) + SLACK_US

    def watch(self, batch: RetainedBatch) -> None:
        self._poll_timer.by(batch.due_us)
        if self._retransmit_buffer.kept_bytes > self._context.config.retention_bytes:
            for receiver in self._retransmit_buffer.make_room():
                self._check_by(receiver, self._context.now_us + GATHER_US)

    def expire(self) -> None:
        for receiver in self._retransmit_buffer.expire():
            self._check_by(receiver, self._context.now_us + GATHER_US)

    def give_up(self, receiver: ReceiverState) -> int:
        """Drop all that the receiver lacks, and tell it at once. Gives the number of events."""
        self._answered.pop(receiver, None)
        self._check_by(receiver, self._context.now_us)
        return self._retransmit_buffer.close(receiver, receiver.addressed, reached=False)

    def on_progress(self, progress: Progress) -> None:
        receiver = self._retransmit_buffer.lanes[priority_of(progress.priority)].receivers.get(progress.node)
        if receiver is None or not receiver.confirmed <= progress.delivered <= receiver.addressed:
            return
        former, receiver.progress = receiver.progress, progress
        self._learn_lag(receiver, progress)
        self._retransmit_buffer.close(receiver, progress.delivered, reached=True)
        receiver.closed = max(receiver.closed, progress.delivered)  # differs only if the source had lost its place
        advanced = progress.delivered > receiver.confirmed
        receiver.confirmed = progress.delivered
        if receiver.revoked and max(receiver.revoked.values()) <= receiver.confirmed:
            receiver.revoked.clear()
        if (path := self._polls.pop(progress.poll)) is not None:
            self._take_answer(receiver, path)
        self._note_overtaking(receiver, progress)
        if not advanced and _fragments_of_first(receiver, progress) == _fragments_of_first(receiver, former):
            return
        receiver.progressed_us, receiver.check_us = self._context.now_us, NEVER
        if receiver.owed and receiver.confirmed < receiver.repairing_through and has_last_round(receiver):
            self._check_by(receiver, max(receiver.repair_arrives_us, late_us(receiver, receiver.owed[0])))
        elif receiver.confirmed < receiver.closed:
            self._check_by(receiver, self._next_check_us(receiver))
        elif receiver.owed:
            self._check_by(
                receiver,
                max(receiver.owed[0].due_us, late_us(receiver, receiver.owed[0]), self._next_check_us(receiver)),
            )

    def _note_overtaking(self, receiver: ReceiverState, progress: Progress) -> None:
        """Batches that far later ones have passed are stuck on a way that plans have left, even if it trickles."""
        later = receiver.lane.kept.get(progress.whole[-1]) if progress.whole and receiver.owed else None
        if later is None or later.sent_us - receiver.owed[0].sent_us < OVERTAKEN_US:
            return
        # A heavy stream leaves no room for second copies, which would only make more batches late.
        if HEAVY_FANOUT * later.flow.planned_bps < self._members.own.uplink_bps:
            receiver.cut_off_us = max(receiver.cut_off_us, later.sent_us - OVERTAKEN_US // 2)
            receiver.repairing_through = max(receiver.repairing_through, later.number)

    def _learn_lag(self, receiver: ReceiverState, progress: Progress) -> None:
        """In a congested mesh, repairing what is only late would add to the congestion."""
        was_only_late = progress.overtaken > receiver.overtaken + FEW_OVERTAKEN
        if was_only_late or receiver.confirmed >= receiver.repairing_through:
            receiver.overtaken = progress.overtaken
        if not receiver.owed:
            return
        oldest = receiver.owed[0]
        if oldest.sent_us <= receiver.cut_off_us or oldest.number <= receiver.excused:
            return  # a fault made it late
        age_us = self._context.now_us - oldest.sent_us
        if was_only_late:
            receiver.lag_us = min(MAX_LAG_US, max(receiver.lag_us, age_us))
            receiver.repairing_through = receiver.full_rounds = 0
        elif oldest.number <= progress.delivered and oldest.sent_us > receiver.repair_arrives_us:
            # The lag may rise only by steps: congestion builds up gradually, and one long pause should not count.
            receiver.lag_us = min(MAX_LAG_US, receiver.lag_us + 2 * SLACK_US, max(age_us, receiver.lag_us * 3 // 4))

    def _take_answer(self, receiver: ReceiverState, path: bytes) -> None:
        now_us = self._context.now_us
        self._alive.update(dict.fromkeys(paths.nodes(path), now_us))
        if receiver in self._silent:
            del self._silent[receiver]
            self._answered[receiver] = None
            self._repair_timer.by(max(self._rounds.rested_us, now_us + SHARE_US if self._silent else now_us))

    def on_presence(self, member: Member) -> None:
        for receiver in self._retransmit_buffer.receivers_at(member.id):
            if member.absent_us is not None:
                self._retransmit_buffer.on_absence(receiver)
            else:
                self._retransmit_buffer.on_return(receiver)
                self._check_by(receiver, self._context.now_us)

    def on_advertisement(self, member: Member) -> None:
        for receiver in self._retransmit_buffer.reinstate(member):
            self._check_by(receiver, self._context.now_us)

    def on_failure(self) -> None:
        """A link has died, and may have taken with it what is late."""
        now_us = self._context.now_us
        for receiver in self._retransmit_buffer.receivers():
            receiver.lag_us = 0
            if receiver.owed and receiver not in self._silent:
                self._check_by(receiver, max(now_us, late_us(receiver, receiver.owed[0]), receiver.repair_arrives_us))

    def on_bad_link(self, near: NodeId, far: NodeId, is_quiet: bool) -> None:
        """Those behind the link get what it may hold at once, if there is another way to them."""
        if self._rounds.rested_us > self._context.now_us + MAX_DETOUR_BACKLOG_US:
            return
        crossing = Crossing(near, far, lambda node: self._links.stuck_at(node) > 0)
        # If other links to it fare no better, the node itself is the cause.
        is_to_blame = self._links.stuck_at(far) > 2 if is_quiet else far in self._links.downlinks_bps()
        newest: dict[ReceiverState, RetainedBatch] = {}
        for receiver in self._retransmit_buffer.receivers():
            member = receiver.member
            if member.id == far and is_to_blame:
                receiver.cut_off_us, receiver.repairing_through = -NEVER, 0
            elif member.absent_us is None and (is_quiet or receiver.lane.priority != "bulk"):  # which can wait its turn
                held = (batch for batch in reversed(receiver.owed) if crossing.fragments(batch.itinerary, member.id))
                if batch := next(held, None):
                    newest[receiver] = batch
        if not newest:
            return
        # Whatever silenced one node may have silenced those behind it too, and nobody has been able to tell.
        relays = self._members.by_id.keys() - (crossing.nodes() if is_quiet else set())
        tree = self._planner.plan_repair(list(dict.fromkeys(each.member for each in newest)), 0, relays)
        without_other_way = {*tree.beyond(near, far), *(tree.beyond(far, far) if is_to_blame else ())}
        newest = {each: batch for each, batch in newest.items() if each.member.id not in without_other_way}
        for receiver, batch in newest.items():
            receiver.cut_off_us = max(receiver.cut_off_us, batch.sent_us)
            # The far end of a slow link may be slow by any way, so its rounds start small.
            receiver.full_rounds = MAX_DOUBLINGS if is_quiet or receiver.member.id != far else 0
        self._send_round(newest, relays, crossing)

    def _check_by(self, receiver: ReceiverState, due_us: int) -> None:
        receiver.check_us = min(receiver.check_us, due_us)
        self._poll_timer.by(due_us)

    def _next_check_us(self, receiver: ReceiverState) -> int:
        path = self._table.path_to(receiver.member.id)
        return self.due_us(self._context.now_us + 2 * (paths.cost_us(path) if path else 0))

    def _poll(self) -> None:
        context = self._context
        self._silent = {receiver: None for receiver in self._silent if receiver.member.id in self._members.first_hops}
        for receiver in self._retransmit_buffer.receivers():
            if receiver.check_us > context.now_us + (GATHER_US if receiver.repair_arrives_us < context.now_us else 0):
                self._poll_timer.by(receiver.check_us)
                continue
            receiver.check_us = NEVER
            if receiver.member.absent_us is not None or not (receiver.owed or receiver.confirmed < receiver.closed):
                self._silent.pop(receiver, None)
                continue
            if receiver in self._answered:
                continue
            self._silent[receiver] = None
            # Often at first, since routing is about to find a way; seldom for one that is only slow to answer.
            waited_us = context.now_us - receiver.owed[0].due_us if receiver.owed else 0
            self._check_by(receiver, context.now_us + POLL_AGAIN_US + max(0, waited_us) // 8)
            for path in self._paths_to(receiver.member.id):
                self._send_poll(receiver, path)

    def _send_poll(self, receiver: ReceiverState, path: bytes) -> None:
        context, numbers = self._context, paths.link_numbers(path)
        flag, revoked = FLAG[receiver.lane.priority], tuple(receiver.revoked.items())
        self._poll_count += 1
        self._polls.put(self._poll_count, path)
        if receiver.confirmed < receiver.closed:
            exact = receiver.confirmed >= receiver.uncounted_through
            skip = Skip(context.id, context.config.name, receiver.closed, receiver.closed_events, exact, flag, revoked)
            self._forwarding.send_message_along(numbers, skip)
        way_back = tuple([paths.HOP.unpack(hop)[3] for hop in paths.hops(path)][::-1])
        self._forwarding.send_message_along(numbers, Poll(context.id, self._poll_count, way_back, flag, revoked))

    def _paths_to(self, node: NodeId) -> list[bytes]:
        """The best path, and some of the next best."""
        ranked = self._table.paths_to(node)
        others = ranked[1 : 2 * POLLED_PATHS]
        return ranked[:1] + self._context.rng.sample(others, min(len(others), POLLED_PATHS - 1))

    def _repair(self) -> None:
        now_us = self._context.now_us
        self._alive = {node: heard_us for node, heard_us in self._alive.items() if now_us - heard_us < ALIVE_US}
        # Answers pass a backlog ahead of its data, so the way that they came by may be the very one to avoid.
        has_backlog = any(record.wait_ms for record in self._links.troubled.values())
        self._send_round(self._answered, self._members.by_id if has_backlog else self._alive)
        self._answered.clear()

    def _send_round(
        self, receivers: Collection[ReceiverState], relays: Container[NodeId], crossing: Crossing | None = None
    ) -> None:
        for receiver, arrives_us in self._rounds.send(receivers, relays, crossing).items():
            receiver.repair_arrives_us, receiver.check_us = arrives_us + GATHER_US, NEVER
            self._check_by(receiver, max(self._next_check_us(receiver), self.due_us(arrives_us)))


def _fragments_of_first(receiver: ReceiverState, progress: Progress | None) -> bytes:
    if progress is None or not progress.partial or not receiver.owed:
        return b""
    return dict(progress.partial).get(receiver.owed[0].number, b"")
