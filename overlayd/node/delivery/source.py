"""The publishing end: gathers events into batches, cuts those into fragments, and sends them down their tree."""

from typing import Final

from overlayd.node.api import Event, Options, Published, PublishError, Receipt
from overlayd.node.context import Context
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import RetainedBatch, RetransmitBuffer
from overlayd.node.membership.members import Members
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import cut
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import RecipientResolver, Recipients
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.transport.links import Links
from overlayd.node.work_queue import Job, WorkQueue
from overlayd.wire import batches
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    CONFIRM,
    FRAGMENT_OVERHEAD_BYTES,
    LIST_FRAGMENT,
    MAX_ROUTE_BYTES,
)

EVENT_OVERHEAD_BYTES: Final = 12
# No event of a batch is delivered before all of it has come, so a batch is one datagram or a millisecond's worth.
MIN_GATHERED_BYTES: Final = 1000
MAX_GATHERED_BYTES: Final = 32 << 10
GATHERED_S: Final = 0.001
COPIES_PER_SLICE: Final = 256


class Source:
    def __init__(
        self,
        context: Context,
        links: Links,
        members: Members,
        resolver: RecipientResolver,
        planner: Planner,
        forwarding: Forwarding,
        retransmit_buffer: RetransmitBuffer,
        repair: Repair,
    ) -> None:
        self.events: list[Event] = []  # of the open batch
        self._context = context
        self._links = links
        self._members = members
        self._resolver = resolver
        self._planner = planner
        self._forwarding = forwarding
        self._retransmit_buffer = retransmit_buffer
        self._repair = repair
        self._max_event_bytes = context.config.max_event_bytes
        self._recipients: Recipients | None = None
        self._room_bytes = 0
        self._tickets = 0
        self._best_effort_number = 0
        self._last_receivers: list[NodeId] = []
        self._unqueued_bytes = 0
        self._queueing = WorkQueue(context, "queue fragments")

    def publish(self, event: Event, options: Options) -> Published:
        size = len(event.data) + len(event.headers)
        if size > self._max_event_bytes:
            raise PublishError(f"an event of {size} bytes is over this node's limit of {self._max_event_bytes}")
        size += len(event.subject) + len(event.reply) + EVENT_OVERHEAD_BYTES
        recipients = self._resolver.find(event.subject, options)
        self._context.counters["events_published"] += 1
        self._retransmit_buffer.events += options.reliable
        if size > self._room_bytes or options.receipt or not self._joins(recipients):
            self.flush()
            self._recipients = recipients
            gathered = int(GATHERED_S * self._members.own.advertisement.uplink_bps / 8)
            self._room_bytes = min(MAX_GATHERED_BYTES, max(MIN_GATHERED_BYTES, gathered))
        if recipients.flow.receivers:
            self.events.append(event)
            self._room_bytes -= size
        if not options.receipt:
            return recipients.published
        self._tickets += 1
        if not self.events:
            self._context.notices.append(Receipt(self._tickets, (), ()))
        self.flush(self._tickets)
        return recipients.published._replace(ticket=self._tickets)

    def _joins(self, recipients: Recipients) -> bool:
        gathering = self._recipients
        return gathering is recipients or (gathering is not None and gathering[:3] == recipients[:3])

    def flush(self, ticket: int = 0) -> None:
        """Send the open batch. Nothing waits for company: the node calls this whenever it has run out of input."""
        recipients, events = self._recipients, self.events
        if recipients is None or not events:
            return
        self.events, self._recipients = [], None
        context, flow = self._context, recipients.flow
        data = batches.encode(context.config.name, recipients.queues, events)
        flow.count(len(data) + (len(data) // 1000 + 1) * FRAGMENT_OVERHEAD_BYTES, context.now_us)
        try:
            plan = self._planner.tree_for(flow, len(data))
        except Exception:
            if flow.options.reliable:
                self._send_reliably(recipients, None, data, len(events), ticket)  # whatever went wrong, repair has it
            raise
        if flow.options.reliable:
            self._send_reliably(recipients, plan, data, len(events), ticket)
            return
        self._best_effort_number += 1
        self._send(recipients, plan, None, 0, self._best_effort_number, data)

    def _send_reliably(
        self, recipients: Recipients, plan: RoutedTree | None, data: bytes, events: int, ticket: int
    ) -> None:
        retransmit_buffer, flow = self._retransmit_buffer, recipients.flow
        retransmit_buffer.number += 1
        number = retransmit_buffer.number
        receivers = [retransmit_buffer.receiver(member) for member in flow.receivers]
        seq_distances = None
        for receiver in receivers:
            if receiver.addressed != number - 1:
                seq_distances = {
                    each.member.id: number - each.addressed for each in receivers if each.member.absent_us is None
                }
                break
        batch = RetainedBatch(number, events, flow, self._context.now_us)
        batch.ticket, batch.size = ticket, len(data)
        batch.payload = self._send(recipients, plan, seq_distances, CONFIRM if ticket else 0, number, data)
        self._last_receivers = plan.receivers if plan else []
        queued_bytes = self._unqueued_bytes + sum([link.send_queue.data_bytes for link in flow.first_hops])
        queued_us = 8_000_000 * queued_bytes // self._members.own.advertisement.uplink_bps
        batch.late_us = batch.sent_us + 2 * (plan.latest_us if plan else 0) + queued_us
        batch.due_us = self._repair.due_us(batch.late_us)
        retransmit_buffer.enter(batch, receivers)
        self._repair.watch(batch)

    def _send(
        self,
        recipients: Recipients,
        plan: RoutedTree | None,
        seq_distances: dict[NodeId, int] | None,
        flags: int,
        number: int,
        data: bytes,
    ) -> list[bytes]:
        kind, routes = self._routes(recipients, plan, seq_distances, number) if plan else (LIST_FRAGMENT, [])
        fragments = cut(data, self._context.id, number, routes, recipients.flow.options, flags)
        if self._queueing.is_busy or len(fragments) * len(routes) > COPIES_PER_SLICE:
            self._queueing.add(self._queue_in_slices(recipients.flow, kind, routes, fragments))
            self._unqueued_bytes += sum([len(payload) for payload in fragments]) * len(routes)
            recipients.flow.unqueued += 1
        else:
            for payload in fragments:
                self._forwarding.send(kind, routes, payload)
        by_number = self._links.by_number
        recipients.flow.first_hops = [by_number[first] for first, _ in routes if first in by_number]
        return fragments

    def _queue_in_slices(self, flow: Flow, kind: int, routes: list[tuple[int, bytes]], fragments: list[bytes]) -> Job:
        copies = 0
        for payload in fragments:
            if copies >= COPIES_PER_SLICE:
                copies = 0
                yield
            self._forwarding.send(kind, routes, payload)
            self._unqueued_bytes -= len(payload) * len(routes)
            copies += len(routes)
        flow.unqueued -= 1

    def _routes(
        self, recipients: Recipients, plan: RoutedTree, seq_distances: dict[NodeId, int] | None, number: int
    ) -> tuple[int, list[tuple[int, bytes]]]:
        if recipients.flow.options.encoding == "bloom" and recipients.flow.options.paths == 1:
            # A stranger that passes the filter does no harm if it wants the subject anyway, or else lacks the batch
            # before. Where neither is sure, receivers are listed by name.
            by_name = number == 1 if recipients.flow.options.reliable else recipients.by_name
            known = None if by_name else list(dict.fromkeys([*self._members.by_id, *self._last_receivers]))
            routes = plan.routes("bloom", seq_distances, known, -1 if by_name else self._members.version)
            if all(len(route) <= MAX_ROUTE_BYTES for _, route in routes):
                return BLOOM_FRAGMENT, routes
        return LIST_FRAGMENT, plan.routes("list", seq_distances, None)
