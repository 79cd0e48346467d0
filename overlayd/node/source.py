"""The publishing end: gathers events into parcels, cuts those into fragments, and sends them down their tree."""

from collections import deque
from typing import Final, NamedTuple

from overlayd.node.api import Event, Options, Published, PublishError, Receipt
from overlayd.node.audiences import Audience, Audiences
from overlayd.node.context import Context
from overlayd.node.flows import Flow
from overlayd.node.forwarding import Forwarding
from overlayd.node.fragments import cut
from overlayd.node.ledger import Kept, Ledger
from overlayd.node.links import Links
from overlayd.node.members import Members
from overlayd.node.plan import Plan
from overlayd.node.planner import Planner
from overlayd.node.repair import Repair
from overlayd.wire import parcels
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    CONFIRM,
    FRAGMENT_OVERHEAD_BYTES,
    LIST_FRAGMENT,
    MAX_ROUTE_BYTES,
)

EVENT_OVERHEAD_BYTES: Final = 12
# No event of a parcel is delivered before all of it has come, so a parcel is one datagram or a millisecond's worth.
MIN_GATHERED_BYTES: Final = 1000
MAX_GATHERED_BYTES: Final = 32 << 10
GATHERED_S: Final = 0.001
COPIES_PER_SLICE: Final = 256


class _Unqueued(NamedTuple):
    flow: Flow
    kind: int
    routes: list[tuple[int, bytes]]
    fragments: deque[bytes]


class Source:
    def __init__(
        self,
        context: Context,
        links: Links,
        members: Members,
        audiences: Audiences,
        planner: Planner,
        forwarding: Forwarding,
        ledger: Ledger,
        repair: Repair,
    ) -> None:
        self.events: list[Event] = []  # of the open parcel
        self._context = context
        self._links = links
        self._members = members
        self._audiences = audiences
        self._planner = planner
        self._forwarding = forwarding
        self._ledger = ledger
        self._repair = repair
        self._max_event_bytes = context.config.max_event_bytes
        self._audience: Audience | None = None
        self._room_bytes = 0
        self._tickets = 0
        self._best_effort_number = 0
        self._last_receivers: list[NodeId] = []
        self._unqueued: deque[_Unqueued] = deque()
        self._unqueued_bytes = 0
        self._queue_timer = context.timer("queue fragments", self._queue_slice)

    def publish(self, event: Event, options: Options) -> Published:
        size = len(event.data) + len(event.headers)
        if size > self._max_event_bytes:
            raise PublishError(f"an event of {size} bytes is over this node's limit of {self._max_event_bytes}")
        size += len(event.subject) + len(event.reply) + EVENT_OVERHEAD_BYTES
        audience = self._audiences.find(event.subject, options)
        self._context.counters["events_published"] += 1
        self._ledger.events += options.reliable
        if size > self._room_bytes or options.receipt or not self._joins(audience):
            self.seal()
            self._audience = audience
            gathered = int(GATHERED_S * self._members.own.record.uplink_bps / 8)
            self._room_bytes = min(MAX_GATHERED_BYTES, max(MIN_GATHERED_BYTES, gathered))
        if audience.flow.receivers:
            self.events.append(event)
            self._room_bytes -= size
        if not options.receipt:
            return audience.published
        self._tickets += 1
        if not self.events:
            self._context.notices.append(Receipt(self._tickets, (), ()))
        self.seal(self._tickets)
        return audience.published._replace(ticket=self._tickets)

    def _joins(self, audience: Audience) -> bool:
        gathering = self._audience
        return gathering is audience or (gathering is not None and gathering[:3] == audience[:3])

    def seal(self, ticket: int = 0) -> None:
        """Send the open parcel. Nothing waits for company: the node calls this whenever it has run out of input."""
        audience, events = self._audience, self.events
        if audience is None or not events:
            return
        self.events, self._audience = [], None
        context, flow = self._context, audience.flow
        data = parcels.encode(context.config.name, audience.queues, events)
        flow.count(len(data) + (len(data) // 1000 + 1) * FRAGMENT_OVERHEAD_BYTES, context.now_us)
        try:
            plan = self._planner.plan(flow, len(data))
        except Exception:
            if flow.options.reliable:
                self._send_reliably(audience, None, data, len(events), ticket)  # whatever went wrong, repair has it
            raise
        if flow.options.reliable:
            self._send_reliably(audience, plan, data, len(events), ticket)
            return
        self._best_effort_number += 1
        self._send(audience, plan, None, 0, self._best_effort_number, data)

    def _send_reliably(self, audience: Audience, plan: Plan | None, data: bytes, events: int, ticket: int) -> None:
        ledger, flow = self._ledger, audience.flow
        ledger.number += 1
        number = ledger.number
        accounts = [ledger.account(member) for member in flow.receivers]
        backs = None
        for account in accounts:
            if account.addressed != number - 1:
                backs = {each.member.id: number - each.addressed for each in accounts if each.member.absent_us is None}
                break
        parcel = Kept(number, events, flow, self._context.now_us)
        parcel.ticket, parcel.size = ticket, len(data)
        parcel.cargo = self._send(audience, plan, backs, CONFIRM if ticket else 0, number, data)
        self._last_receivers = plan.receivers if plan else []
        queued_bytes = self._unqueued_bytes + sum([link.backlog.data_bytes for link in flow.first_hops])
        queued_us = 8_000_000 * queued_bytes // self._members.own.record.uplink_bps
        parcel.late_us = parcel.sent_us + 2 * (plan.latest_us if plan else 0) + queued_us
        parcel.due_us = self._repair.due_us(parcel.late_us)
        ledger.enter(parcel, accounts)
        self._repair.watch(parcel)

    def _send(
        self,
        audience: Audience,
        plan: Plan | None,
        backs: dict[NodeId, int] | None,
        flags: int,
        number: int,
        data: bytes,
    ) -> list[bytes]:
        kind, routes = self._routes(audience, plan, backs, number) if plan else (LIST_FRAGMENT, [])
        fragments = cut(data, self._context.id, number, routes, audience.flow.options, flags)
        if self._unqueued or len(fragments) * len(routes) > COPIES_PER_SLICE:
            self._unqueued.append(_Unqueued(audience.flow, kind, routes, deque(fragments)))
            self._unqueued_bytes += sum([len(cargo) for cargo in fragments]) * len(routes)
            audience.flow.unqueued += 1
            self._queue_timer.by(self._context.now_us)
        else:
            for cargo in fragments:
                self._forwarding.send(kind, routes, cargo)
        by_number = self._links.by_number
        audience.flow.first_hops = [by_number[first] for first, _ in routes if first in by_number]
        return fragments

    def _queue_slice(self) -> None:
        copies = 0
        while self._unqueued and copies < COPIES_PER_SLICE:
            flow, kind, routes, fragments = self._unqueued[0]
            cargo = fragments.popleft()
            self._forwarding.send(kind, routes, cargo)
            self._unqueued_bytes -= len(cargo) * len(routes)
            copies += len(routes)
            if not fragments:
                self._unqueued.popleft()
                flow.unqueued -= 1
        if self._unqueued:
            self._queue_timer.by(self._context.now_us)

    def _routes(
        self, audience: Audience, plan: Plan, backs: dict[NodeId, int] | None, number: int
    ) -> tuple[int, list[tuple[int, bytes]]]:
        if audience.flow.options.encoding == "bloom":
            # A stranger that passes the filter does no harm if it wants the subject anyway, or else lacks the parcel
            # before. Where neither is sure, receivers are listed by name.
            by_name = number == 1 if audience.flow.options.reliable else audience.by_name
            known = None if by_name else list(dict.fromkeys([*self._members.by_id, *self._last_receivers]))
            routes = plan.routes("bloom", backs, known, -1 if by_name else self._members.version)
            if all(len(route) <= MAX_ROUTE_BYTES for _, route in routes):
                return BLOOM_FRAGMENT, routes
        return LIST_FRAGMENT, plan.routes("list", backs, None)
