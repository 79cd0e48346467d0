"""The node: its parts behind one interface without I/O.

Hand it datagrams, requests and the time. Then call `advance`, send the `outbox`, act on the `notices`, and come back at
`deadline_us`. Times are microseconds of any monotonic clock.
"""

from collections.abc import Sequence
from random import Random
from typing import TYPE_CHECKING

from overlayd.node.api import (
    Address,
    Addressees,
    Config,
    Delivery,
    Event,
    LinkStatus,
    Options,
    OtherNode,
    PathStatus,
    PlanStatus,
    Priority,
    Published,
    Status,
)
from overlayd.node.diagnostics import status
from overlayd.node.parts import Parts
from overlayd.node.timers import NEVER
from overlayd.wire.buffers import Datagrams

if TYPE_CHECKING:
    from overlayd.node.diagnostics.forecast import Forecast


class Node(Parts):
    """One node of the mesh, as the daemon and the simulator drive it."""

    def __init__(self, config: Config, rng: Random, now_us: int) -> None:
        super().__init__(config, rng, now_us)
        self.outbox = self.context.outbox
        self.notices = self.context.notices
        self.deadline_us = now_us
        self._single = Datagrams()

    # Input

    def receive_batch(self, batch: Datagrams, now_us: int) -> None:
        """Reads on from `batch.taken`, and changes the batch's bytes. Call it again while any datagrams are left."""
        if self.batcher.events:
            self.batcher.flush()  # while its receivers are still what they were
        self.context.now_us = now_us
        self.links.ingress.take(batch)

    def receive(self, datagram: bytes, address: Address, now_us: int, waited_us: int = 0) -> None:
        """A batch of one. `waited_us` is the time that it lay in the socket, which is no part of its link's delay."""
        batch = self._single
        batch.clear()
        batch.append(datagram, address, waited_us)
        batch.read_us = now_us
        self.receive_batch(batch, now_us)

    def advance(self, now_us: int) -> None:
        context = self.context
        context.now_us = now_us
        if self.departure.over:
            self.deadline_us = NEVER
            return
        if self.batcher.events:
            self.batcher.flush()
        # Data first: it carries acknowledgements for free, and should not wait for periodic work.
        self.uplink.transmit()
        if context.timers.next_us() <= now_us:
            context.timers.run(now_us)
            self.uplink.transmit()
        self.deadline_us = context.timers.next_us()

    def note_processor_time(self, datagram_ns: int) -> None:
        """The driver has measured what it takes to make and send one datagram of a burst."""
        self.uplink.processor.add(datagram_ns, self.uplink.bps, self.context.now_us)

    def count_drop(self, reason: str, count: int = 1) -> None:
        self.context.drops[reason] += count

    # Requests from the driver

    def set_targets(
        self, joins: Sequence[Address], peers: Sequence[Address], now_us: int, *, unresolved: bool = False
    ) -> None:
        self.context.now_us = now_us
        self.dialler.set_targets(joins, peers, unresolved)

    def set_keys(self, keys: tuple[bytes, ...], now_us: int) -> None:
        self.context.now_us, self.context.keys = now_us, keys
        self.links.on_new_keys()

    def subscribe(self, pattern: bytes, queue: bytes = b"", subscribers: int = 1) -> None:
        self.members.own_interests.add((pattern, queue), subscribers)
        self.advertiser.interests_changed()

    def unsubscribe(self, pattern: bytes, queue: bytes = b"", subscribers: int = 1) -> None:
        self.members.own_interests.remove((pattern, queue), subscribers)
        self.advertiser.interests_changed()

    def sync(self, now_us: int) -> int:
        """The ticket of a `Synced` notice to come."""
        self.context.now_us = now_us
        return self.barrier.request()

    def publish(self, event: Event, options: Options, now_us: int) -> Published:
        self.context.now_us = now_us
        return self.batcher.publish(event, options)

    def publish_ahead(self, event: Event, options: Options, now_us: int) -> Published:
        """For some of an event's receivers. It is counted when it is published for the rest."""
        self.context.now_us = now_us
        return self.batcher.publish(event, options, is_counted=False)

    def publish_burst(self, events: list[Event], options: Options, now_us: int) -> Published | None:
        self.context.now_us = now_us
        return self.batcher.publish_burst(events, options)

    def addressees(self, subject: bytes, options: Options, now_us: int) -> Addressees:
        """For a driver that holds events back, and has to keep each receiver's order."""
        self.context.now_us = now_us
        flow = self.resolver.find(subject, options).flow
        wanted = [(member.name, interest[1]) for member, interest in self.members.wanted.match(subject)]
        wanted = [(name, queue) for name, queue in wanted if options.to is None or name in options.to]
        names = frozenset([name for name, _ in wanted] + [member.name for member in flow.receivers])
        return Addressees(names, any(queue for _, queue in wanted), flow)

    def hand_on(self, event: Event, queue: bytes, came_with: Delivery | Options) -> bool:
        """Find another worker for a queue group's event that none here could take. Says whether that will be tried."""
        return self.jobs.hand_on(event, queue, came_with)

    def is_out_of_reach(self, subject: bytes, options: Options) -> bool:
        """Whether other nodes want this event, and none of them can be reached."""
        return self.resolver.is_out_of_reach(subject, options)

    def leave(self, now_us: int, drain_us: int | None = None) -> None:
        """`drain_us` replaces that of the `Config`, for a driver that has used some of it up."""
        self.context.now_us = now_us
        self.batcher.flush()
        self.dialler.stop()
        self.peer_selection.stop()
        self.departure.begin(self.context.config.drain_us if drain_us is None else drain_us)

    # State

    @property
    def ready(self) -> bool:
        return self.readiness.ready and not self.departure.begun

    def can_publish_at(self, priority: Priority) -> bool:
        return self.readiness.ready and self.retransmit_buffer.has_room(priority)

    @property
    def has_left(self) -> bool:
        return self.departure.over

    def status(self, now_us: int) -> Status:
        self.context.now_us = now_us
        return self.status_reader.read(self.ready)

    def other_nodes(self) -> dict[bytes, OtherNode]:
        """By their ids."""
        return {
            node: OtherNode(member.name, member.absent_us is None, member.attributes.version)
            for node, member in self.members.by_id.items()
            if member is not self.members.own
        }

    def median_delay_us(self) -> int:
        """One way, among the node's links; 0 without any."""
        delays_us = sorted([link.rtt.delay_us for link in self.links.routed()])
        return delays_us[len(delays_us) // 2] if delays_us else 0

    def link_statuses(self, now_us: int) -> list[LinkStatus]:
        return [status.of_link(link, now_us) for link in sorted(self.links.routed(), key=lambda link: link.name)]

    def path_statuses(self) -> list[PathStatus]:
        return status.of_paths(self.table, self.members)

    def plan_status(self, subject: bytes | None, size: int, options: Options, now_us: int) -> PlanStatus:
        return self.forecast(subject, size, options, now_us).status()

    def forecast(self, subject: bytes | None, size: int, options: Options, now_us: int) -> "Forecast":
        self.context.now_us = now_us
        return self.inspector.forecaster.forecast(subject, size, options)
