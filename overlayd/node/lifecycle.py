"""A node's coming and going: when it knows enough to publish, and how it leaves without losing anything."""

from typing import Final, Protocol

from overlayd.node.context import Context
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.membership.members import Members
from overlayd.node.peering.dialler import Dialler
from overlayd.node.routing.path_vector import PathVector
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire import messages
from overlayd.wire.messages import EndOfRib

# A node that was told of a mesh and finds nobody waits this many times as long as one that was told of none.
UNANSWERED_FACTOR: Final = 6
LOOK_US: Final = 25_000
DRAIN_US: Final = 3_000_000  # at most, for the node's own events to be confirmed
HAND_OVER_US: Final = 600_000  # at most, for the others to learn that it has gone
FLUSH_US: Final = 1_500_000


class ArrivalListener(Protocol):
    """Hears that the node may publish."""

    def on_ready(self) -> None: ...


class Arrival:
    """A node is ready once a ready neighbour has told it of everyone, and it has everyone's record."""

    def __init__(
        self, context: Context, links: Links, members: Members, dialler: Dialler, listener: ArrivalListener
    ) -> None:
        self.ready = False
        self._listener = listener
        self._context = context
        self._links = links
        self._members = members
        self._dialler = dialler
        self._informed = False
        self._briefed_us: int | None = None  # when a neighbour, ready or not, first sent its whole table
        self._timer = context.timer("get ready", self._check)
        self._timer.by(context.now_us + context.config.alone_after_us)

    def greet(self, link: Link) -> None:
        link.send_control(messages.encode(EndOfRib(self.ready)))

    def on_end_of_rib(self, message: EndOfRib) -> None:
        self._informed |= message.ready
        if self._briefed_us is None:
            self._briefed_us = self._context.now_us
        self.recheck()

    def recheck(self) -> None:
        if not self.ready:
            self._timer.by(self._context.now_us)

    def _check(self) -> None:
        context = self._context
        patience_us = context.config.alone_after_us
        gives_up_us = context.started_us + UNANSWERED_FACTOR * patience_us
        if self._briefed_us is not None:
            # Nobody is ready in a mesh that starts all at once.
            new_mesh_us = self._briefed_us + patience_us
            if not self._dialler.expects_company():
                new_mesh_us = context.started_us + patience_us
        elif self._dialler.expects_company() or self._links.by_peer:
            new_mesh_us = gives_up_us
        else:
            new_mesh_us = context.started_us + patience_us
        settled = self._informed or context.now_us >= new_mesh_us
        if not settled or not (self._members.knows_everyone() or context.now_us >= max(gives_up_us, new_mesh_us)):
            self._timer.by(context.now_us + 4 * LOOK_US)
            return
        self.ready = True
        for link in self._links.routed():
            self.greet(link)
        self._listener.on_ready()


class Departure:
    """First stop relaying and finish the node's own events; then say goodbye, and pass on what is still under way."""

    def __init__(
        self, context: Context, links: Links, routing: PathVector, members: Members, retransmit_buffer: RetransmitBuffer
    ) -> None:
        self.begun = False
        self.over = False
        self.abandoned_events = 0  # given up for some receiver, counted once for each
        self._context = context
        self._links = links
        self._routing = routing
        self._members = members
        self._retransmit_buffer = retransmit_buffer
        self._began_us = 0
        self._announced_us: int | None = None
        self._timer = context.timer("leave", self._step)

    def begin(self) -> None:
        if not self.begun:
            self.begun, self._began_us = True, self._context.now_us
            self._members.stop_relaying()
            self._timer.by(self._context.now_us)

    def _step(self) -> None:
        now_us, links = self._context.now_us, list(self._links.by_peer.values())
        if self._announced_us is None:
            owing = any(
                receiver.owed and receiver.member.absent_us is None
                for receiver in self._retransmit_buffer.receivers.values()
            )
            if not owing or now_us - self._began_us >= DRAIN_US:
                self._announced_us = now_us
                self._routing.depart()
        else:
            waited_us = now_us - self._announced_us
            slowest_us = max((link.rtt.srtt_us for link in links), default=0)
            handed_over = waited_us >= min(HAND_OVER_US, 4 * slowest_us + 4 * LOOK_US)
            if not links or waited_us >= FLUSH_US or (handed_over and all(link.is_idle() for link in links)):
                self._links.close_all()
                self.over = True
                return
        self._timer.by(now_us + LOOK_US)
