"""The leaf port, and the part that every node plays for the leaves of others."""

import asyncio
import socket
from typing import Any

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.leaf.claims import LEAF_PREFIX, Claims
from overlayd.daemon.leaf.connection import LeafConnection, Mesh, State
from overlayd.daemon.leaf.fences import Fences
from overlayd.daemon.leaf.interests import MeshInterests
from overlayd.daemon.leaf.protocol import LOCAL_PREFIXES
from overlayd.daemon.nats.accepting import GuardedPort
from overlayd.node.api import Delivery, InterestChange

TICK_S = 0.1


def watched_prefix(settings: Settings) -> bytes:
    """Only a node that takes leaves has to follow every subscription in the mesh."""
    return LEAF_PREFIX if settings.leafnodes is None else b""


class LeafPort(GuardedPort[LeafConnection]):
    """Accepts nats-servers as leaves. A node that does not listen still answers fences, and knows the claims."""

    def __init__(self, settings: Settings, broker: Broker, admin: Admin) -> None:
        super().__init__(settings, broker)
        node, turns = admin.node, broker.turns
        self._mesh = Mesh(admin, Claims(node, turns), Fences(node, broker), MeshInterests(node))
        self._ticker: asyncio.TimerHandle | None = None
        # The leaf holds to these itself, and so still has no responders for a JetStream API that it lacks.
        local = {"deny": [f"{prefix.decode()}>" for prefix in LOCAL_PREFIXES]}
        # A server knows a leaf port by its list of URLs. Without a word on compression, it uses none.
        self._info = {"leafnode_urls": [], "import": local, "export": local}

    async def listen(self, sock: socket.socket, server_id: str) -> None:
        self.broker.watch_interest(self._mesh.interests)
        await super().listen(sock, server_id)

    def on_interest_change(self, change: InterestChange) -> None:
        if change.pattern.startswith(LEAF_PREFIX):
            self._mesh.claims.on_interest_change(change)
            self._mesh.fences.on_interest_change(change)
        else:
            self._mesh.interests.on_interest_change(change)

    def on_markers(self, delivery: Delivery) -> None:
        self._mesh.fences.on_markers(delivery)

    def status(self) -> dict[str, Any]:
        attached = [each.status() for each in self.connections if each.state is State.ATTACHED]
        everywhere = [{"name": name, "node": node} for node, name in self._mesh.claims.attached()]
        return {"leaves": sorted(attached, key=lambda leaf: leaf["name"]), "leaves_in_mesh": everywhere}

    def unread_bytes(self) -> int:
        """What has come from the leaves, and has yet to reach the broker."""
        return sum(connection.unread_bytes for connection in self.connections)

    def announce_shutdown(self) -> None:
        """Sends the leaves away, so that they can attach to another node."""
        self.stop_listening()
        for connection in list(self.connections):
            connection.end(f"node {self.broker.name} is shutting down")

    def close(self) -> None:
        if self._ticker is not None:
            self._ticker.cancel()
        super().close()

    def _accept(self, number: int) -> LeafConnection:
        self._ticker = self._ticker or self._loop.call_later(TICK_S, self._tick)
        return LeafConnection(self, self._mesh, number)

    def _tick(self) -> None:
        self._ticker = self._loop.call_later(TICK_S, self._tick) if self.connections else None
        self._mesh.fences.ask_again()
        for connection in list(self.connections):
            connection.tick()
        self.broker.flush()
