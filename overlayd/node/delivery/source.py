"""The publishing end: numbers each batch, cuts it into fragments, and sends those down its tree."""

from functools import partial
from typing import Final, NamedTuple

from overlayd.node.api import PRIORITIES, Event, Priority
from overlayd.node.context import Context
from overlayd.node.delivery import parity
from overlayd.node.delivery.itinerary import Itinerary
from overlayd.node.delivery.loss_meter import LossMeter
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import RetainedBatch, RetransmitBuffer
from overlayd.node.delivery.stripe_sender import Parity, StripeSender
from overlayd.node.membership.advertiser import Advertiser
from overlayd.node.membership.members import Members
from overlayd.node.planning import sharing
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import cut
from overlayd.node.planning.plan import Plan, size_class
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import Recipients
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.planning.striped_trees import Routing, StripedTrees, longest_route
from overlayd.node.priorities import FLAG
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.transport.links import Links
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.wire import batches
from overlayd.wire.datagrams import NodeId
from overlayd.wire.fragments import Fragments
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    CONFIRM,
    FRAGMENT_OVERHEAD_BYTES,
    LIST_FRAGMENT,
    MAX_ROUTE_BYTES,
    SECOND_PATH,
)

# A large batch waits for the search for its stripes to get going, for up to this share of its own sending time.
PATIENCE_SHARE: Final = 0.125
MIN_PATIENCE_US: Final = 3_000
MAX_PATIENCE_US: Final = 30_000


class _Outgoing(NamedTuple):
    """A batch that is cut into fragments, and ready for any tree."""

    flow: Flow
    routing: Routing
    fragments: Fragments
    parity: Parity | None


class Source:
    """Sends batches for the first time, and hands the reliable ones to the retransmit buffer and to repair."""

    def __init__(
        self,
        context: Context,
        links: Links,
        members: Members,
        advertiser: Advertiser,
        planner: Planner,
        forwarding: Forwarding,
        retransmit_buffer: RetransmitBuffer,
        repair: Repair,
        loss: LossMeter,
    ) -> None:
        self._context = context
        self._links = links
        self._members = members
        self._advertiser = advertiser
        self._planner = planner
        self._forwarding = forwarding
        self._retransmit_buffer = retransmit_buffer
        self._repair = repair
        self._loss = loss
        self._best_effort_number = 0  # one count for all priorities, since a receiver of protocol 1 tells none apart
        self._last_receivers: dict[Priority, list[NodeId]] = {priority: [] for priority in PRIORITIES}
        self._stripes = {priority: StripeSender(context, links.uplink, forwarding) for priority in PRIORITIES}
        self._planning = {priority: WorkQueue(context, "send when planned") for priority in PRIORITIES}
        self._held_bytes = 0

    @property
    def waiting_bytes(self) -> int:
        """What has been published, but not yet handed to the links."""
        return self._held_bytes + sum([stripes.waiting_bytes for stripes in self._stripes.values()])

    def send(self, recipients: Recipients, events: list[Event], ticket: int = 0, *, regrouped: bool = False) -> None:
        context, flow = self._context, recipients.flow
        data = batches.encode(context.config.name, recipients.queues, events, recipients.extras)
        wire_bytes = len(data) + (len(data) // 1000 + 1) * FRAGMENT_OVERHEAD_BYTES
        flow.count(wire_bytes, context.now_us)
        self._advertiser.on_publish(wire_bytes * len(flow.receivers))
        if flow.options.paths > 1:
            context.counters["events_two_paths"] += len(events)
        plan = None
        try:
            plan = self._planner.tree_for(flow, len(data))
        finally:  # whatever goes wrong in planning, repair has the batch
            if flow.options.reliable:
                self._send_reliably(recipients, plan, data, events, ticket, regrouped)
        if not flow.options.reliable:
            self._best_effort_number += 1
            awaited = self._awaited_plan(flow, len(data))
            outgoing = self._cut(recipients, plan, None, 0, self._best_effort_number, data, is_final=awaited is None)
            if awaited is None:
                self._send(outgoing, plan)
            else:
                self._hold(outgoing, len(data), awaited, None)

    def _send_reliably(
        self,
        recipients: Recipients,
        plan: RoutedTree | StripedTrees | None,
        data: bytes,
        events: list[Event],
        ticket: int,
        regrouped: bool,
    ) -> None:
        retransmit_buffer, flow = self._retransmit_buffer, recipients.flow
        lane = retransmit_buffer.lanes[flow.options.priority]
        receivers = [retransmit_buffer.receiver(member, lane) for member in flow.receivers]
        batch = RetainedBatch(lane, recipients, receivers, self._context.now_us)
        number = batch.number
        seq_distances = None
        for receiver in receivers:
            if receiver.addressed != number - 1:
                seq_distances = {
                    each.member.id: number - each.addressed for each in receivers if each.member.absent_us is None
                }
                break
        batch.ticket, batch.size, batch.events = ticket, len(data), len(events)
        if recipients.queues:
            batch.jobs = events
        flags = CONFIRM if ticket else 0
        awaited = self._awaited_plan(flow, len(data)) if plan else None
        outgoing = self._cut(recipients, plan, seq_distances, flags, number, data, is_final=awaited is None)
        batch.payload = outgoing.fragments
        if awaited is None:
            batch.itinerary = self._send(outgoing, plan)
        else:
            self._hold(outgoing, len(data), awaited, batch)
        self._last_receivers[lane.priority] = plan.receivers if plan else []
        queued_bytes = sum([flow.bytes_ahead(link) for link in flow.first_hops])
        queued_bytes += self._stripes[lane.priority].waiting_bytes
        queued_us = 8_000_000 * queued_bytes // self._members.own.uplink_bps
        # One very slow link must not put off the repair of all other receivers until the batch has been given up.
        planned_us = min(2 * (plan.latest_us if plan else 0), self._context.config.retention_us // 4)
        batch.late_us = batch.sent_us + planned_us + queued_us
        batch.due_us = self._repair.due_us(batch.late_us)
        # A regrouped batch has one receiver, but its events had others, which a slow one must not hold up.
        retransmit_buffer.enter(batch, holds_publisher=not (regrouped and flow.receivers[0] in lane.lagging))
        self._repair.watch(batch)

    def _awaited_plan(self, flow: Flow, size: int) -> Plan | None:
        """The batch's plan, if it has to wait for that. It does not pass another of its priority that does."""
        plan = flow.plans.get(size_class(size))
        if plan is None or plan.stripe_search is None:
            return None
        is_behind = self._planning[flow.options.priority].is_busy
        return plan if is_behind or self._is_worth_polishing(plan, flow, size) else None

    def _is_worth_polishing(self, plan: Plan, flow: Flow, size: int) -> bool:
        if not plan.is_usable:
            return True
        if not plan.is_rough or not flow.options.reliable or flow.options.priority == "urgent":
            return False
        patience_us = min(MAX_PATIENCE_US, int(PATIENCE_SHARE * 8e6 * size / self._members.own.uplink_bps))
        return patience_us >= MIN_PATIENCE_US and self._context.now_us < plan.made_us + patience_us

    def _hold(self, outgoing: _Outgoing, size: int, plan: Plan, batch: RetainedBatch | None) -> None:
        self._held_bytes += size
        outgoing.flow.waiting_bytes += size
        self._planning[outgoing.flow.options.priority].add(self._send_when_planned(outgoing, size, plan, batch))

    def _send_when_planned(self, outgoing: _Outgoing, size: int, plan: Plan, batch: RetainedBatch | None) -> Task:
        is_polished = False
        try:
            while self._is_worth_polishing(plan, outgoing.flow, size):
                yield  # first, since the turn that made the plan has been long enough
                is_polished = plan.is_usable
                plan.polish()
        finally:
            self._held_bytes -= size
            outgoing.flow.waiting_bytes -= size
        if is_polished:
            plan.adopt()
        itinerary = self._send(outgoing, plan.chosen)
        if batch is not None:
            batch.itinerary = itinerary

    def _cut(
        self,
        recipients: Recipients,
        plan: RoutedTree | StripedTrees | None,
        seq_distances: dict[NodeId, int] | None,
        flags: int,
        number: int,
        data: bytes,
        *,
        is_final: bool = True,
    ) -> _Outgoing:
        """Unless the plan `is_final`, the fragments leave room for the routes of any other."""
        flow, extra = recipients.flow, None
        flags |= FLAG[flow.options.priority] | (SECOND_PATH if flow.options.paths > 1 else 0)
        routing = partial(self._routes, recipients, seq_distances, number)
        if plan is None or (is_final and isinstance(plan, RoutedTree)):
            routes = routing(plan)[1] if plan else []
            return _Outgoing(flow, routing, cut(data, self._context.id, number, routes, flow.options, flags), None)
        loss = self._loss_to_cover(flow, len(data))
        tree = plan.largest if isinstance(plan, StripedTrees) else plan
        routes = longest_route(routing, tree, parity.HEADER.size if loss else 0)
        fragments = cut(data, self._context.id, number, routes, flow.options, flags | (SECOND_PATH if loss else 0))
        if loss:
            extra = Parity(parity.rows_for(fragments, loss), partial(_listed, seq_distances))
        return _Outgoing(flow, routing, fragments, extra)

    def _send(self, outgoing: _Outgoing, plan: RoutedTree | StripedTrees | None) -> Itinerary:
        flow, routing, fragments, extra = outgoing
        if isinstance(plan, StripedTrees):
            stripes = self._stripes[flow.options.priority].add(flow, plan, routing, fragments, extra)
            first_hops = plan.first_hops
        else:
            kind, routes = routing(plan) if plan else (LIST_FRAGMENT, [])
            self._forwarding.send_fragments(kind, routes, fragments)
            first_hops, stripes = [first for first, _ in routes], []
        by_number = self._links.by_number
        flow.first_hops = [by_number[first] for first in first_hops if first in by_number]
        return Itinerary(plan, stripes)

    def _loss_to_cover(self, flow: Flow, size: int) -> float:
        """The mean loss on the links of the batch's relays, if parity should make up for it, and else 0.

        A heavy stream gets none: its losses are mostly congestion, to which parity would add.
        """
        members = self._members
        if not flow.options.reliable or sharing.HEAVY_FANOUT * flow.planned_bps > members.own.uplink_bps:
            return 0.0
        lane = self._retransmit_buffer.lanes[flow.options.priority]
        reports = [self._retransmit_buffer.receiver(member, lane).progress for member in flow.receivers]
        shares = [self._loss.share(self._context.now_us), *[report.loss_ppm / 1e6 for report in reports if report]]
        loss = sum(shares) / len(shares)
        is_wanted = parity.is_wanted(size, loss) and all(members.speaks(member.id, 2) for member in flow.receivers)
        return loss if is_wanted else 0.0

    def _routes(
        self, recipients: Recipients, seq_distances: dict[NodeId, int] | None, number: int, plan: RoutedTree
    ) -> tuple[int, list[tuple[int, bytes]]]:
        options = recipients.flow.options
        if options.encoding == "bloom" and options.paths == 1:
            # A false positive of the filter is harmless at a node that wants the subject anyway, or that lacks the
            # previous batch and so delivers nothing. Where neither is sure, receivers are listed by name.
            by_name = number == 1 if options.reliable else recipients.by_name
            last_receivers = [node for receivers in self._last_receivers.values() for node in receivers]
            known = None if by_name else list(dict.fromkeys([*self._members.by_id, *last_receivers]))
            routes = plan.routes("bloom", seq_distances, known, -1 if by_name else self._members.version)
            if all(len(route) <= MAX_ROUTE_BYTES for _, route in routes):
                return BLOOM_FRAGMENT, routes
        return _listed(seq_distances, plan)


def _listed(seq_distances: dict[NodeId, int] | None, plan: RoutedTree) -> tuple[int, list[tuple[int, bytes]]]:
    """Parity always takes such routes: a Bloom filter might hand it to an old node, which would take it for data."""
    return LIST_FRAGMENT, plan.routes("list", seq_distances, None)
