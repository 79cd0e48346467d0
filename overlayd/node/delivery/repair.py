"""The source's repair of what links cannot: fragments that went down with a relay or fell out of a queue.

Links repair their own losses, so a receiver that makes progress is left alone however late it is. Those that stall are
polled over several paths, which finds a way round a dead relay before routing does. Those that answer share a fresh
tree of nodes that were just heard from, and get the oldest batches that they lack. Nothing is sent to the silent.
Each priority of a receiver is watched, polled and repaired by itself.
"""

from typing import Final

from overlayd.cache import BoundedCache
from overlayd.node.api import PRIORITIES
from overlayd.node.context import Context
from overlayd.node.delivery.reorder_buffer import report_delay_us
from overlayd.node.delivery.retransmit_buffer import ReceiverState, RetainedBatch, RetransmitBuffer
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.plan import size_class
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.priorities import FLAG, REPAIRED, priority_of
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Poll, Progress, Skip
from overlayd.wire.packets import LIST_FRAGMENT, REPAIR

SLACK_US: Final = 300_000  # leaves the links time for their own repair
GATHER_US: Final = 100_000  # receivers that would stall within this time are polled together
POLLED_PATHS: Final = 3
POLL_AGAIN_US: Final = 250_000
SHARE_US: Final = 150_000  # how long the first receiver to answer waits for others to share a tree with
ALIVE_US: Final = 500_000  # how long a node that passed an answer on is trusted to relay
FEW_OVERTAKEN: Final = 4  # needless repairs that are tolerated before the timeout is raised
BACKED_UP_US: Final = 5_000_000  # how long a batch may wait at a busy first hop before it counts as late
MAX_LAG_US: Final = 8_000_000
MAX_POLLS: Final = 16_384
ROUND_S: Final = 0.1  # of the source's uplink: what one receiver is sent in one round of repair
MIN_ROUND_BYTES: Final = 16 << 10
MAX_ROUND_BYTES: Final = 512 << 10
MIN_CHARGE_BYTES: Final = 1024  # for a fragment, however small, which bounds the work that a round takes
MAX_DOUBLINGS: Final = 3  # of a round's size

# For each batch and receiver: the sequence distance, and a bitmap of the fragments that it lacks.
_Wants = dict[RetainedBatch, dict[ReceiverState, tuple[int, int]]]


class Repair:
    """Reads the receivers' reports, polls those that stall, and sends again what they lack."""

    def __init__(
        self,
        context: Context,
        table: Table,
        members: Members,
        retransmit_buffer: RetransmitBuffer,
        planner: Planner,
        forwarding: Forwarding,
    ) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._retransmit_buffer = retransmit_buffer
        self._planner = planner
        self._forwarding = forwarding
        self._polls: BoundedCache[int, bytes] = BoundedCache(MAX_POLLS)  # the path that each took
        self._poll_count = 0
        self._silent: dict[ReceiverState, None] = {}
        self._answered: dict[ReceiverState, None] = {}
        self._alive: dict[NodeId, int] = {}  # when an answer last came through each
        self._poll_timer = context.timer("poll receivers", self._poll)
        self._repair_timer = context.timer("repair", self._repair)

    def due_us(self, late_us: int) -> int:
        """When a batch that counts as late at `late_us` should have been confirmed."""
        return late_us + report_delay_us(len(self._members.by_id)) + SLACK_US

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
        self._learn_lag(receiver, progress, former)
        self._retransmit_buffer.close(receiver, progress.delivered, reached=True)
        receiver.closed = max(receiver.closed, progress.delivered)  # differs only if the source had lost its place
        advanced = progress.delivered > receiver.confirmed
        receiver.confirmed = progress.delivered
        if receiver.revoked and max(receiver.revoked.values()) <= receiver.confirmed:
            receiver.revoked.clear()
        if (path := self._polls.pop(progress.poll)) is not None:
            self._take_answer(receiver, path)
        if not advanced and _fragments_of_first(receiver, progress) == _fragments_of_first(receiver, former):
            return
        receiver.progressed_us, receiver.check_us = self._context.now_us, NEVER
        if receiver.owed and receiver.confirmed < receiver.repairing_through:
            self._check_by(receiver, max(receiver.repair_arrives_us, _late_us(receiver, receiver.owed[0])))
        elif receiver.confirmed < receiver.closed:
            self._check_by(receiver, self._next_check_us(receiver))
        elif receiver.owed:
            self._check_by(
                receiver,
                max(receiver.owed[0].due_us, _late_us(receiver, receiver.owed[0]), self._next_check_us(receiver)),
            )

    def _learn_lag(self, receiver: ReceiverState, progress: Progress, former: Progress | None) -> None:
        """In a congested mesh, repairing what is only late would add to the congestion."""
        if not receiver.owed:
            return
        oldest = receiver.owed[0]
        age_us = self._context.now_us - oldest.sent_us
        if former is not None and progress.overtaken > former.overtaken + FEW_OVERTAKEN:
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
            self._repair_timer.by(now_us + SHARE_US if self._silent else now_us)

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
                self._check_by(receiver, max(now_us, _late_us(receiver, receiver.owed[0]), receiver.repair_arrives_us))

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
        table = self._table
        column = table.columns.get(node)
        rows = [table.rows[number] for _, number in table.ranked(column)] if column is not None else []
        others = rows[1 : 2 * POLLED_PATHS]
        return [
            paths.extend(table.columns[node].offers[row.number], table.own, row.number, row.delay_us, row.peer_number)
            for row in rows[:1] + self._context.rng.sample(others, min(len(others), POLLED_PATHS - 1))
        ]

    def _repair(self) -> None:
        now_us = self._context.now_us
        self._alive = {node: heard_us for node, heard_us in self._alive.items() if now_us - heard_us < ALIVE_US}
        wants: _Wants = {}
        for receiver in self._answered:
            self._choose(receiver, wants)
        # Each receiver may lack other batches. A tree for every such set would hold the source up for long.
        lacking = list(dict.fromkeys(receiver.member for wanted in wants.values() for receiver in wanted))
        plans: dict[int, RoutedTree] = {}
        sent_bytes = latest_us = 0
        arrives_us = [now_us] * len(PRIORITIES)  # by rank
        for batch in sorted(wants, key=lambda batch: (batch.lane.rank, batch.number)):
            key = size_class(batch.size)
            if key not in plans:
                plans[key] = self._planner.plan_repair(lacking, batch.size, self._alive)
            sent_bytes += self._resend(batch, wants[batch], plans[key])
            latest_us = max(latest_us, plans[key].latest_us)
            sending_us = 8_000_000 * sent_bytes // self._members.own.advertisement.uplink_bps
            arrives_us[batch.lane.rank] = now_us + latest_us + sending_us
        for receiver in self._answered:
            its_us = max(arrives_us[: receiver.lane.rank + 1])
            receiver.repair_arrives_us, receiver.check_us = its_us + GATHER_US, NEVER
            self._check_by(receiver, max(self._next_check_us(receiver), self.due_us(its_us)))
        self._answered.clear()

    def _choose(self, receiver: ReceiverState, wants: _Wants) -> None:
        """Enter a receiver's next round of repair: the oldest fragments that are late, up to the round's size."""
        whole = set(receiver.progress.whole) if receiver.progress else set()
        partial = dict(receiver.progress.partial) if receiver.progress else {}
        room = max(MIN_ROUND_BYTES, int(ROUND_S * self._members.own.advertisement.uplink_bps / 8))
        room = min(MAX_ROUND_BYTES, room << receiver.full_rounds)
        previous = receiver.closed
        for batch in receiver.owed:
            if _late_us(receiver, batch) > self._context.now_us or room <= 0:
                break
            if batch.number not in whole:
                at_hand, lacking = int.from_bytes(partial.get(batch.number, b""), "little"), 0
                for index, payload in enumerate(batch.payload):
                    if room <= 0:
                        break
                    if not at_hand >> index & 1:
                        lacking |= 1 << index
                        room -= max(len(payload), MIN_CHARGE_BYTES)
                wants.setdefault(batch, {})[receiver] = batch.number - previous, lacking
                receiver.repairing_through = receiver.addressed
            previous = batch.number
        # A round that was filled leaves more to do, and a larger one wastes fewer round trips.
        receiver.full_rounds = min(MAX_DOUBLINGS, receiver.full_rounds + 1) if room <= 0 else 0

    def _resend(self, batch: RetainedBatch, wanted: dict[ReceiverState, tuple[int, int]], plan: RoutedTree) -> int:
        """Returns the bytes that this puts on the source's uplink."""
        seq_distances: dict[NodeId, int] = {
            receiver.member.id: seq_distance for receiver, (seq_distance, _) in wanted.items()
        }
        lacking = size = 0
        for _, bitmap in wanted.values():
            lacking |= bitmap
        routes = plan.routes("list", seq_distances, None)
        for index, payload in enumerate(batch.payload):
            if lacking >> index & 1:
                self._forwarding.send(LIST_FRAGMENT, routes, bytes([payload[0] | REPAIR]) + payload[1:])
                self._context.counters["fragments_repaired"] += 1
                self._context.counters[REPAIRED[batch.lane.priority]] += 1
                size += len(payload) * len(routes)
        return size


def _late_us(receiver: ReceiverState, batch: RetainedBatch) -> int:
    late_us = max(batch.late_us, batch.sent_us + receiver.lag_us * 3 // 2)
    # While the flow's own links are backed up, what is missing is most likely still in their queues.
    return max(late_us, batch.sent_us + BACKED_UP_US) if batch.flow.is_backed_up() else late_us


def _fragments_of_first(receiver: ReceiverState, progress: Progress | None) -> bytes:
    if progress is None or not progress.partial or not receiver.owed:
        return b""
    return dict(progress.partial).get(receiver.owed[0].number, b"")
