"""Keeps events that were published before a leaf attached away from it. It may have had them from another node.

The node that a leaf attaches to subscribes to a reserved subject, and every node that sees this publishes a marker to
it. A marker keeps its place among its source's events, as in Chandy and Lamport's "Distributed Snapshots" (1985), so
whatever comes before it is older than the attachment. Each priority has its own order, and so its own marker.
"""

from dataclasses import dataclass

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.held_order import Burst
from overlayd.daemon.config.publish_policy import PublishPolicy
from overlayd.daemon.leaf.claims import LEAF_PREFIX
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import PRIORITIES, Delivery, Event, InterestChange, Options, Priority
from overlayd.node.core import Node

FENCE_PREFIX = LEAF_PREFIX + b"FENCE."  # then the connection's serial, and the number of the attempt
MARKER_ORIGIN = b"marker"  # no cluster has this origin, so markers never share a batch with other events
FIRST_VERSION_WITH_MARKERS = 2

ASK_AGAIN_US = 5_000_000  # a marker can be lost in a gap

Fence = set[tuple[str, Priority]]  # the sources and priorities whose marker has yet to come


@dataclass
class _Standing:
    fence: Fence
    asked_us: int
    attempt: int = 0


class Fences:
    """Puts up this node's fences, and sends the markers for those of other nodes."""

    def __init__(self, node: Node, broker: Broker) -> None:
        self._node = node
        self._broker = broker
        self._standing: dict[bytes, _Standing] = {}  # by serial

    def put_up(self, serial: bytes) -> Fence:
        """The result empties as the markers come. Raises OverlaydError when the node can take no more subscriptions."""
        sources = self._sources()
        standing = _Standing({(source, priority) for source in sources for priority in PRIORITIES}, now_us())
        if sources:
            self._node.subscribe(_subject(serial, standing))
            self._standing[serial] = standing
        return standing.fence

    def take_down(self, serial: bytes) -> None:
        if (standing := self._standing.pop(serial, None)) is not None:
            self._node.unsubscribe(_subject(serial, standing))
            self._broker.turns.turn_soon()

    def on_markers(self, delivery: Delivery) -> None:
        for marker in delivery.events:
            serial = marker.subject.removeprefix(FENCE_PREFIX).partition(b".")[0]
            if (standing := self._standing.get(serial)) is not None:
                standing.fence.discard((delivery.source, delivery.priority))
                if not standing.fence:
                    self.take_down(serial)

    def ask_again(self) -> None:
        """Renews the fences that have stood for long. A source that has been forgotten has no old events to send."""
        for serial, standing in list(self._standing.items()):
            if now_us() - standing.asked_us < ASK_AGAIN_US:
                continue
            names = self._sources()
            standing.fence -= {awaited for awaited in standing.fence if awaited[0] not in names}
            self.take_down(serial)
            if standing.fence:
                standing.attempt, standing.asked_us = standing.attempt + 1, now_us()
                self._node.subscribe(_subject(serial, standing))  # in the room of the one just ended
                self._standing[serial] = standing

    def on_interest_change(self, change: InterestChange) -> None:
        if not change.weight or not change.pattern.startswith(FENCE_PREFIX):
            return
        if (asker := self._node.other_nodes().get(change.node)) is None:
            return
        # Naming the receiver keeps the marker from other nodes' subscribers to ">".
        to = frozenset([asker.name])
        for priority in PRIORITIES:
            options = Options(to=to, priority=priority, only_queues=frozenset(), origin=MARKER_ORIGIN)
            self._send_marker(Event(change.pattern, b""), options)
        self._broker.turns.turn_soon()

    def _sources(self) -> set[str]:
        others = self._node.other_nodes().values()
        return {other.name for other in others if other.version >= FIRST_VERSION_WITH_MARKERS}

    def _send_marker(self, marker: Event, options: Options) -> None:
        held = self._broker.held
        if not held.events:
            self._node.publish(marker, options, now_us())
            return
        # An event that is held for the asker may have gone to other nodes already, so the marker has to follow it.
        for client in held.clients:
            held.on_flush(client)
        sender = Client("a marker")
        held.offer(sender, Burst([marker], PublishPolicy(options, b""), options, now_us(), 0, 0))
        held.on_flush(sender)


def _subject(serial: bytes, standing: _Standing) -> bytes:
    return b"%b%b.%08x" % (FENCE_PREFIX, serial, standing.attempt)
