"""The node: its parts, wired together behind one interface without I/O.

Hand it datagrams, requests and the time. Then call `advance`, send the `outbox`, act on the `notices`, and come back at
`deadline_us`. Times are microseconds of any monotonic clock.
"""

from collections.abc import Sequence
from random import Random
from typing import TYPE_CHECKING

from overlayd.node import status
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
from overlayd.node.audiences import Audiences
from overlayd.node.barrier import Barrier
from overlayd.node.context import Context
from overlayd.node.dialler import Dialler
from overlayd.node.distances import Distances
from overlayd.node.forwarding import Forwarding
from overlayd.node.inbox import Inbox
from overlayd.node.ledger import Ledger
from overlayd.node.lifecycle import Arrival, Departure
from overlayd.node.link import Link
from overlayd.node.links import Links
from overlayd.node.members import Member, Members
from overlayd.node.neighbours import Neighbours
from overlayd.node.planner import Planner
from overlayd.node.probes import Probes
from overlayd.node.repair import Repair
from overlayd.node.routing import Routing
from overlayd.node.source import Source
from overlayd.node.timers import NEVER
from overlayd.node.uplink import Uplink
from overlayd.wire.datagrams import ECHO, INITIATION, MAX_DATAGRAM_BYTES, PROBE, RESPONSE, SEALED
from overlayd.wire.errors import WireError
from overlayd.wire.messages import (
    AskKnown,
    AskState,
    Causes,
    Follow,
    Known,
    Passed,
    Paths,
    Poll,
    Progress,
    Record,
    Skip,
    State,
    TableEnd,
    Worth,
)
from overlayd.wire.session import ReplayError

if TYPE_CHECKING:
    from overlayd.node.forecast import Forecast
    from overlayd.node.inspection import Inspection
    from overlayd.node.passages import Passages
    from overlayd.node.tracing import Tracer


class Node:
    def __init__(self, config: Config, chance: Random, now_us: int) -> None:
        self.context = context = Context(config, chance, now_us)
        self.outbox = context.outbox
        self.notices = context.notices
        self.deadline_us = now_us
        self.received_datagrams = 0
        self.received_bytes = 0
        self._tracer: Tracer | None = None
        self._passages: Passages | None = None
        self._inspection: Inspection | None = None

        self.uplink = Uplink(context)
        self.links = links = Links(context, self.uplink, self)
        self.routing = Routing(context, links)
        self.table = table = self.routing.table
        self.members = members = Members(context, self.uplink)
        self.dialler = Dialler(context, links, members)
        self.probes = Probes(context, self.uplink)
        self.distances = Distances(context, links, members, self.probes)
        self.neighbours = Neighbours(context, links, table, members, self.distances)
        self.forwarding = forwarding = Forwarding(context, links, table)
        self.audiences = Audiences(context, table, members)
        self.planner = Planner(context, table, members)
        self.ledger = Ledger(context)
        self.repair = Repair(context, table, members, self.ledger, self.planner, forwarding)
        self.source = Source(
            context, links, members, self.audiences, self.planner, forwarding, self.ledger, self.repair
        )
        self.inbox = Inbox(context, members, forwarding)
        self.barrier = Barrier(context, members, forwarding)
        self.arrival = Arrival(context, links, members, self.dialler)
        self.departure = Departure(context, links, self.routing, members, self.ledger)

        self.routing.on_path = members.on_path
        links.queueing_us = members.queueing_us
        self.routing.on_announce = members.follow
        self.routing.on_failure = self.repair.on_failure
        self.routing.on_departure = self._on_departure
        members.on_record = self._on_record
        members.on_presence = self._on_presence
        members.on_forget = self._on_forget
        forwarding.on_fragment = self.inbox.on_fragment
        forwarding.on_note = self._on_note
        forwarding.on_trace = lambda link, body: self.passages.on_frame(link, body)
        self.inbox.on_request = self.audiences.note_request
        self.arrival.on_ready = self._on_ready
        links.on_tick += [
            self.routing.forget_old_causes,
            self.routing.announce,
            members.review,
            self.dialler.tick,
            self.neighbours.tick,
            self.repair.trim,
            self.inbox.expire,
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
        self.uplink.pump()
        if context.timers.next_us() <= now_us:
            context.timers.run(now_us)
            self.uplink.pump()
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
        return self.arrival.ready and 2 * self.ledger.unanswered_bytes < self.context.config.retention_bytes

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
        from overlayd.node.forecast import forecast

        self.context.now_us = now_us
        return forecast(self, subject, size, options)

    @property
    def tracer(self) -> "Tracer":
        if self._tracer is None:
            from overlayd.node.tracing import Tracer

            self._tracer = Tracer(self)
        return self._tracer

    @property
    def passages(self) -> "Passages":
        if self._passages is None:
            from overlayd.node.passages import Passages

            self._passages = Passages(self)
        return self._passages

    @property
    def inspection(self) -> "Inspection":
        if self._inspection is None:
            from overlayd.node.inspection import Inspection

            self._inspection = Inspection(self)
        return self._inspection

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
        elif isinstance(message, Causes):
            self.routing.on_causes(message)
        elif isinstance(message, Follow):
            self.members.on_follow(link, message)
        elif isinstance(message, Record):
            self.members.take_record(message)
        elif isinstance(message, TableEnd):
            self.arrival.on_table_end(message)
        elif isinstance(message, Worth):
            self.neighbours.on_worth(link, message)

    def _on_note(self, note: object) -> None:
        if isinstance(note, Progress):
            self.repair.on_progress(note)
        elif isinstance(note, Poll):
            self.inbox.on_poll(note)
        elif isinstance(note, Skip):
            self.inbox.on_skip(note)
        elif isinstance(note, AskKnown):
            self.barrier.on_ask(note)
        elif isinstance(note, Known):
            self.barrier.on_known(note)
        elif isinstance(note, Passed):
            self.tracer.on_passed(note)
        elif isinstance(note, AskState | State):
            self.inspection.on_note(note)

    def _on_record(self, member: Member) -> None:
        self.repair.on_record(member)
        self.barrier.on_record(member)
        self.distances.on_record(member)
        self.arrival.recheck()

    def _on_presence(self, member: Member) -> None:
        self.repair.on_presence(member)
        self.dialler.on_presence(member)
        self.barrier.recheck()

    def _on_forget(self, member: Member) -> None:
        self.ledger.lapse(member)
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
