"""Keeps events that were published before a leaf attached away from it. It may have had them from another node.

The node that a leaf attaches to subscribes to a reserved subject, and every node that sees this publishes a marker to
it. A marker keeps its place among its source's events, as in Chandy and Lamport's "Distributed Snapshots" (1985), so
whatever comes before it is older than the attachment. Each priority has its own order, and so its own marker.
"""

import contextlib

from overlayd.daemon.broker.turns import Turns
from overlayd.daemon.leaf.claims import LEAF_PREFIX
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import PRIORITIES, Delivery, Event, InterestChange, Options, Priority, PublishError
from overlayd.node.core import Node

FENCE_PREFIX = LEAF_PREFIX + b"FENCE."
MARKER_ORIGIN = b"marker"  # no cluster has this origin, so markers never share a batch with other events
FIRST_VERSION_WITH_MARKERS = 2

Fence = set[tuple[str, Priority]]  # the sources and priorities whose marker has yet to come


class Fences:
    """Raises this node's fences, and sends the markers for those of other nodes."""

    def __init__(self, node: Node, turns: Turns) -> None:
        self._node = node
        self._turns = turns
        self._standing: dict[bytes, tuple[Fence, int]] = {}  # by subject, with the time at which each lapses

    def put_up(self, serial: bytes) -> Fence:
        """The result empties as the markers come. Raises OverlaydError when the node can take no more subscriptions."""
        others = self._node.other_nodes().values()
        sources = [other.name for other in others if other.version >= FIRST_VERSION_WITH_MARKERS]
        fence = {(source, priority) for source in sources for priority in PRIORITIES}
        if fence:
            self._node.subscribe(FENCE_PREFIX + serial)
            # A source that has not answered within the retention has no older events left to send.
            self._standing[FENCE_PREFIX + serial] = fence, now_us() + self._node.context.config.retention_us
        return fence

    def take_down(self, serial: bytes) -> None:
        self._take_down(FENCE_PREFIX + serial)

    def on_markers(self, delivery: Delivery) -> None:
        for marker in delivery.events:
            if (standing := self._standing.get(marker.subject)) is not None:
                standing[0].discard((delivery.source, delivery.priority))
                if not standing[0]:
                    self._take_down(marker.subject)

    def expire(self) -> None:
        for subject in [subject for subject, (_, until_us) in self._standing.items() if until_us < now_us()]:
            self._take_down(subject)

    def on_interest_change(self, change: InterestChange) -> None:
        if not change.weight or not change.pattern.startswith(FENCE_PREFIX):
            return
        if (asker := self._node.other_nodes().get(change.node)) is None:
            return
        # Naming the receiver keeps the marker from other nodes' subscribers to ">".
        to = frozenset([asker.name])
        for priority in PRIORITIES:
            options = Options(to=to, priority=priority, only_queues=frozenset(), origin=MARKER_ORIGIN)
            with contextlib.suppress(PublishError):  # the fence lapses by itself
                self._node.publish(Event(change.pattern, b""), options, now_us())
        self._turns.turn_soon()

    def _take_down(self, subject: bytes) -> None:
        if (standing := self._standing.pop(subject, None)) is not None:
            standing[0].clear()
            self._node.unsubscribe(subject)
            self._turns.turn_soon()
