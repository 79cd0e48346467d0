"""The node: its parts, wired together behind one interface without I/O.

Hand it datagrams, requests and the time. Then call `advance`, send the `outbox`, act on the `notices`, and come back at
`deadline_us`. Times are microseconds of any monotonic clock.
"""

from collections.abc import Sequence
from random import Random
from typing import TYPE_CHECKING

from overlayd.node.api import (
    Address,
    Config,
    Event,
    LinkStatus,
    Options,
    PathStatus,
    PlanStatus,
    Published,
    Status,
)
from overlayd.node.context import Context
from overlayd.node.delivery.reorder_buffer import ReorderBuffer
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.delivery.source import Source
from overlayd.node.diagnostics import status
from overlayd.node.lifecycle import Arrival, Departure
from overlayd.node.membership.barrier import Barrier
from overlayd.node.membership.members import Member, Members
from overlayd.node.peering.dialler import Dialler
from overlayd.node.peering.peer_latency import PeerLatencies
from overlayd.node.peering.peer_selection import PeerSelection
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import RecipientResolver
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.path_vector import PathVector
from overlayd.node.timers import NEVER
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.node.transport.probes import Probes
from overlayd.node.transport.uplink import Uplink
from overlayd.wire.datagrams import ECHO, INITIATION, MAX_DATAGRAM_BYTES, PROBE, RESPONSE, SEALED
from overlayd.wire.errors import WireError
from overlayd.wire.messages import (
    Advertisement,
    AskKnown,
    AskState,
    EndOfRib,
    Follow,
    Known,
    LinkDown,
    LinkUtility,
    Paths,
    Poll,
    Progress,
    Skip,
    State,
    TraceReport,
)
from overlayd.wire.session import ReplayError

if TYPE_CHECKING:
    from overlayd.node.diagnostics.forecast import Forecast
    from overlayd.node.diagnostics.remote_state import RemoteState
    from overlayd.node.diagnostics.trace_relay import TraceRelay
    from overlayd.node.diagnostics.trace_source import TraceSource


class Node:
    def __init__(self, config: Config, rng: Random, now_us: int) -> None:
        self.context = context = Context(config, rng, now_us)
        self.outbox = context.outbox
        self.notices = context.notices
        self.deadline_us = now_us
        self.received_datagrams = 0
        self.received_bytes = 0
        self._trace_source: TraceSource | None = None
        self._trace_relay: TraceRelay | None = None
        self._remote_state: RemoteState | None = None

        self.uplink = Uplink(context)
        self.links = links = Links(context, self.uplink, self)
        self.routing = PathVector(context, links)
        self.table = table = self.routing.table
        self.members = members = Members(context, self.uplink)
        self.dialler = Dialler(context, links, members)
        self.probes = Probes(context, self.uplink)
        self.distances = PeerLatencies(context, links, members, self.probes)
        self.neighbours = PeerSelection(context, links, table, members, self.distances)
        self.forwarding = forwarding = Forwarding(context, links, table)
        self.resolver = RecipientResolver(context, table, members)
        self.planner = Planner(context, table, members)
        self.retransmit_buffer = RetransmitBuffer(context)
        self.repair = Repair(context, table, members, self.retransmit_buffer, self.planner, forwarding)
        self.source = Source(
            context, links, members, self.resolver, self.planner, forwarding, self.retransmit_buffer, self.repair
        )
        self.reorder_buffer = ReorderBuffer(context, members, forwarding)
        self.barrier = Barrier(context, members, forwarding)
        self.arrival = Arrival(context, links, members, self.dialler)
        self.departure = Departure(context, links, self.routing, members, self.retransmit_buffer)

        self.routing.on_path = members.on_path
        links.queueing_us = members.queueing_us
        self.routing.on_announce = members.follow
        self.routing.on_failure = self.repair.on_failure
        self.routing.on_departure = self._on_departure
        members.on_advertisement = self._on_advertisement
        members.on_presence = self._on_presence
        members.on_forget = self._on_forget
        forwarding.on_fragment = self.reorder_buffer.on_fragment
        forwarding.on_note = self._on_note
        forwarding.on_trace = lambda link, body: self.trace_relay.on_frame(link, body)
        self.reorder_buffer.on_request = self.resolver.note_request
        self.arrival.on_ready = self._on_ready
        links.on_tick += [
            self.routing.forget_old_causes,
            self.routing.announce,
            members.review,
            self.dialler.tick,
            self.neighbours.tick,
            self.repair.trim,
            self.reorder_buffer.expire,
        ]

    # Input

    def receive(self, datagram: bytes, address: Address, now_us: int, waited_us: int = 0) -> None:
        """`waited_us` is the time that the datagram lay in the socket, which is no part of its link's delay."""
        if self.source.events:
            self.source.seal()  # while its receivers are still what they were
        self.context.now_us = now_us
        self.context.arrived_us = now_us - waited_us
        self.received_datagrams += 1
        self.received_bytes += len(datagram)
        kind = datagram[0] if 0 < len(datagram) <= MAX_DATAGRAM_BYTES else 0
        try:
            if kind == SEALED:
                self.links.on_sealed(datagram, address)
            elif kind in (INITIATION, RESPONSE, PROBE, ECHO):
                self._receive_from_stranger(kind, datagram, address)
            else:
                raise WireError("no datagram of this protocol")
        except ReplayError:
            self.context.drops["replayed"] += 1
        except WireError:
            self.context.drops["malformed"] += 1

    def _receive_from_stranger(self, kind: int, datagram: bytes, address: Address) -> None:
        if self.departure.begun:
            return
        if kind == INITIATION:
            self.links.handshakes.on_initiation(datagram, address)
        elif kind != RESPONSE:
            self.probes.on_datagram(datagram, address)
        elif (answer := self.links.handshakes.on_response(datagram)) is not None:
            self.dialler.on_answer(answer)
            self.neighbours.on_answer(answer)

    def advance(self, now_us: int) -> None:
        context = self.context
        context.now_us = now_us
        if self.departure.over:
            self.deadline_us = NEVER
            return
        if self.source.events:
            self.source.seal()
        # Data first: it carries acknowledgements for free, and should not wait on chores.
        self.uplink.transmit()
        if context.timers.next_us() <= now_us:
            context.timers.run(now_us)
            self.uplink.transmit()
        self.deadline_us = context.timers.next_us()

    def expect_pauses(self, pause_us: int) -> None:
        """The driver will come back up to this much later than the deadline."""
        self.uplink.pause_us = pause_us

    def count_drop(self, reason: str) -> None:
        self.context.drops[reason] += 1

    # Orders

    def set_targets(
        self, joins: Sequence[Address], peers: Sequence[Address], now_us: int, *, unresolved: bool = False
    ) -> None:
        self.context.now_us = now_us
        self.dialler.unresolved = unresolved
        self.dialler.set_targets(joins, peers)

    def set_keys(self, keys: tuple[bytes, ...], now_us: int) -> None:
        self.context.now_us, self.context.keys = now_us, keys
        self.links.on_new_keys()

    def subscribe(self, pattern: bytes, queue: bytes = b"") -> None:
        self.members.own_interests.add((pattern, queue))
        self.members.interests_changed()

    def unsubscribe(self, pattern: bytes, queue: bytes = b"") -> None:
        self.members.own_interests.remove((pattern, queue))
        self.members.interests_changed()

    def sync(self, now_us: int) -> int:
        """The ticket of a `Synced` notice to come."""
        self.context.now_us = now_us
        return self.barrier.request()

    def publish(self, event: Event, options: Options, now_us: int) -> Published:
        self.context.now_us = now_us
        return self.source.publish(event, options)

    def leave(self, now_us: int) -> None:
        self.context.now_us = now_us
        self.source.seal()
        self.dialler.active = self.neighbours.active = False
        self.departure.begin()

    # State

    @property
    def ready(self) -> bool:
        return self.arrival.ready and not self.departure.begun

    @property
    def can_publish(self) -> bool:
        return self.arrival.ready and 2 * self.retransmit_buffer.unanswered_bytes < self.context.config.retention_bytes

    @property
    def has_left(self) -> bool:
        return self.departure.over

    def status(self, now_us: int) -> Status:
        self.context.now_us = now_us
        return status.of_node(self)

    def link_statuses(self, now_us: int) -> list[LinkStatus]:
        return [status.of_link(link, now_us) for link in sorted(self.links.routed(), key=lambda link: link.name)]

    def path_statuses(self) -> list[PathStatus]:
        return status.of_paths(self.table, self.members)

    def plan_status(self, subject: bytes | None, size: int, options: Options, now_us: int) -> PlanStatus:
        return self.forecast(subject, size, options, now_us).of_tree()

    # Parts that are loaded only once somebody looks at the mesh

    def forecast(self, subject: bytes | None, size: int, options: Options, now_us: int) -> "Forecast":
        from overlayd.node.diagnostics.forecast import forecast

        self.context.now_us = now_us
        return forecast(self, subject, size, options)

    @property
    def trace_source(self) -> "TraceSource":
        if self._trace_source is None:
            from overlayd.node.diagnostics.trace_source import TraceSource

            self._trace_source = TraceSource(self)
        return self._trace_source

    @property
    def trace_relay(self) -> "TraceRelay":
        if self._trace_relay is None:
            from overlayd.node.diagnostics.trace_relay import TraceRelay

            self._trace_relay = TraceRelay(self)
        return self._trace_relay

    @property
    def remote_state(self) -> "RemoteState":
        if self._remote_state is None:
            from overlayd.node.diagnostics.remote_state import RemoteState

            self._remote_state = RemoteState(self)
        return self._remote_state

    # What the parts tell each other

    def on_link_up(self, link: Link, seen_host: str) -> None:
        self.routing.add_link(link)
        self.members.seen_at(seen_host)
        self.arrival.greet(link)
        self.neighbours.on_link_up(link)

    def on_link_down(self, link: Link, failed: bool) -> None:
        self.routing.remove_link(link, failed)
        self.members.remove_link(link)
        self.distances.on_link_down(link, failed)
        self.neighbours.on_link_down(link, failed)
        self.dialler.on_link_down(link)

    def on_link_delay(self, link: Link) -> None:
        self.routing.change_delay(link)
        self.distances.on_link_delay()

    def on_frame(self, link: Link, kind: int, body: bytes) -> None:
        self.forwarding.on_frame(link, kind, body)

    def on_message(self, link: Link, message: object) -> None:
        if isinstance(message, Paths):
            self.routing.on_paths(link, message)
        elif isinstance(message, LinkDown):
            self.routing.on_links_down(message)
        elif isinstance(message, Follow):
            self.members.on_follow(link, message)
        elif isinstance(message, Advertisement):
            self.members.take_advertisement(message)
        elif isinstance(message, EndOfRib):
            self.arrival.on_end_of_rib(message)
        elif isinstance(message, LinkUtility):
            self.neighbours.on_utility(link, message)

    def _on_note(self, note: object) -> None:
        if isinstance(note, Progress):
            self.repair.on_progress(note)
        elif isinstance(note, Poll):
            self.reorder_buffer.on_poll(note)
        elif isinstance(note, Skip):
            self.reorder_buffer.on_skip(note)
        elif isinstance(note, AskKnown):
            self.barrier.on_ask(note)
        elif isinstance(note, Known):
            self.barrier.on_known(note)
        elif isinstance(note, TraceReport):
            self.trace_source.on_report(note)
        elif isinstance(note, AskState | State):
            self.remote_state.on_note(note)

    def _on_advertisement(self, member: Member) -> None:
        self.repair.on_advertisement(member)
        self.barrier.on_advertisement(member)
        self.distances.on_advertisement(member)
        self.arrival.recheck()

    def _on_presence(self, member: Member) -> None:
        self.repair.on_presence(member)
        self.dialler.on_presence(member)
        self.barrier.recheck()

    def _on_forget(self, member: Member) -> None:
        self.retransmit_buffer.lapse(member)
        self.distances.on_forget(member)
        self.neighbours.on_forget(member)
        self.barrier.recheck()

    def _on_departure(self, node: bytes) -> None:
        self.members.forget(node)
        if (link := self.links.by_peer.get(node)) is not None:
            self.links.retire(link)

    def _on_ready(self) -> None:
        self.barrier.open = True
        self.barrier.recheck()
