"""Which nats-server is attached to which node, as every node of the mesh knows it.

A node makes a claim by subscribing to a reserved subject. So claims spread as subscriptions do, through relays of any
release, and they go when their node is forgotten.
"""

import secrets
import time
from typing import NamedTuple

from overlayd.daemon.broker.turns import Turns
from overlayd.daemon.leaf.identity import Identity
from overlayd.node.api import InterestChange
from overlayd.node.core import Node

LEAF_PREFIX = b"$OVERLAY.LEAF."  # of the subscriptions that every node follows, with or without a leaf port
ATTACHED = LEAF_PREFIX + b"ATTACHED"
DRAINING = LEAF_PREFIX + b"DRAINING"  # the connection has ended, and its last events are still on their way


class Claim(NamedTuple):
    """One connection of one nats-server."""

    state: bytes  # ATTACHED or DRAINING
    server: bytes  # the same for all its connections
    serial: bytes  # unique, and a later connection's sorts higher if the clocks roughly agree
    name: bytes  # the server's, for people

    @property
    def interest(self) -> tuple[bytes, bytes]:
        """Its pattern and queue group. Nothing is ever published to it."""
        return b".".join([self.state, self.server, self.serial]), self.name


def new_claim(identity: Identity) -> Claim:
    serial = b"%016x%b" % (time.time_ns(), secrets.token_hex(4).encode())
    return Claim(ATTACHED, identity.token, serial, identity.name.encode())


class Claims:
    """The claims of all nodes, this one's included."""

    def __init__(self, node: Node, turns: Turns) -> None:
        self._node = node
        self._turns = turns
        self._by_server: dict[bytes, dict[Claim, bytes]] = {}  # with the id of the node that made each

    def make(self, claim: Claim) -> None:
        """Raises OverlaydError when the node can take no more subscriptions."""
        self._node.subscribe(*claim.interest)
        self._note(claim, self._node.context.id)
        self._turns.turn_soon()

    def withdraw(self, claim: Claim) -> None:
        self._node.unsubscribe(*claim.interest)
        self.forget(claim)
        self._turns.turn_soon()

    def forget(self, claim: Claim) -> None:
        """Other nodes still see a claim of this one until it is withdrawn."""
        claims = self._by_server.get(claim.server, {})
        claims.pop(claim, None)
        if not claims:
            self._by_server.pop(claim.server, None)
        self._node.advertiser.set_has_leaves(bool(self._by_server))

    def on_interest_change(self, change: InterestChange) -> None:
        state, *rest = change.pattern.rsplit(b".", 2)
        if state in (ATTACHED, DRAINING):
            claim = Claim(state, rest[0], rest[1], change.queue)
            if change.weight:
                self._note(claim, change.node)
            else:
                self.forget(claim)

    def rivals(self, own: Claim) -> dict[Claim, str]:
        """The other claims to the same server that reachable nodes make, each with its node's name."""
        claims = self._by_server.get(own.server, {})
        others = {claim: node for claim, node in claims.items() if claim.serial != own.serial}
        names = self._reachable() if others else {}
        return {claim: names[node] for claim, node in others.items() if node in names}

    def attached(self) -> list[tuple[str, str]]:
        """The name of each reachable node that has a server attached, and the server's."""
        names = self._reachable() if self._by_server else {}
        return sorted(
            (names[node], claim.name.decode(errors="replace"))
            for claims in self._by_server.values()
            for claim, node in claims.items()
            if claim.state == ATTACHED and node in names
        )

    def _reachable(self) -> dict[bytes, str]:
        context = self._node.context
        others = {node: other.name for node, other in self._node.other_nodes().items() if other.is_reachable}
        return others | {context.id: context.config.name}

    def _note(self, claim: Claim, node: bytes) -> None:
        self._by_server.setdefault(claim.server, {})[claim] = node
        self._node.advertiser.set_has_leaves(True)
