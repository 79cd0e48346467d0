"""Sees to it that a nats-server is served by one connection at a time, in the whole mesh.

A connection makes its claim, waits until every node has seen it, and only then looks for other claims to the same
server. Of two that do so at once, at least one sees the other.
"""

from overlayd.daemon.leaf.claims import ATTACHED, DRAINING, Claim, Claims, new_claim
from overlayd.daemon.leaf.fences import Fences
from overlayd.daemon.leaf.identity import Identity
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.core import Node

# Long enough for the other node to find that its connection is dead, or for the mesh to find that the node is.
CONTEST_US = 5_000_000


class Attachment:
    """One connection's claim to its server, from before it is served until its last event has gone."""

    def __init__(self, identity: Identity, node: Node, claims: Claims, fences: Fences) -> None:
        """Raises OverlaydError when the node can take no more subscriptions."""
        self._node = node
        self._origin = identity.origin
        self._claims = claims
        self._fences = fences
        self._claim = new_claim(identity)
        self._outranked_us: int | None = None  # since when an earlier connection has had the same server
        self._predecessors: set[Claim] = set()
        self._drained_us: int | None = None
        self.serial = self._claim.serial
        self.fence = fences.put_up(self.serial)
        try:
            claims.make(self._claim)
        except OverlaydError:
            fences.take_down(self.serial)
            raise

    @property
    def is_contested(self) -> bool:
        """Whether another connection claims the same server. One of the two is dead, or one too many."""
        return bool(self._rivals(ATTACHED))

    def lost_to(self) -> str | None:
        """The node with an earlier connection that has proved to be alive. Ask this regularly."""
        earlier = [node for claim, node in self._rivals(ATTACHED).items() if claim.serial < self.serial]
        self._outranked_us = (self._outranked_us or now_us()) if earlier else None
        return earlier[0] if self._outranked_us and now_us() - self._outranked_us > CONTEST_US else None

    def begin(self) -> None:
        self._predecessors = set(self._rivals(DRAINING))

    def has_predecessor(self) -> bool:
        """Whether events of the server's previous connection are still on their way. They have to go first."""
        if self._predecessors:
            self._predecessors &= self._rivals(DRAINING).keys()
        return bool(self._predecessors)

    def drain(self) -> None:
        """The connection has ended. Another may be served, but not publish before `release`."""
        if self._claim.state == ATTACHED:
            self.release()
            self._claim = self._claim._replace(state=DRAINING)
            self._claims.make(self._claim)  # in the room of the one just withdrawn

    def is_delivered(self) -> bool:
        """Whether the receivers have all its events. Ask this regularly once the node has been given the last one."""
        if self._drained_us is None:
            self._drained_us = now_us()
            self._claims.forget(self._claim)  # the node keeps its own events in order, so a successor here may go on
        return not self._node.retransmit_buffer.is_delivering(self._origin, self._drained_us)

    def release(self) -> None:
        self._fences.take_down(self.serial)
        self._claims.withdraw(self._claim)

    def _rivals(self, state: bytes) -> dict[Claim, str]:
        return {claim: node for claim, node in self._claims.rivals(self._claim).items() if claim.state == state}
