"""The questions that can be asked of a running node. The client port and the HTTP port both ask them here."""

import asyncio
from typing import TYPE_CHECKING, Any, Protocol

from overlayd.daemon.broker.broker import RESERVED_PREFIX, Broker
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule, preload
from overlayd.node.api import Options, Synced
from overlayd.node.core import Node

if TYPE_CHECKING:
    from overlayd.daemon.admin import tracing
else:
    tracing = LazyModule("overlayd.daemon.admin.tracing")


class Health(Protocol):
    """The state of the daemon as a whole, ports included."""

    @property
    def is_ready(self) -> bool: ...

    def status(self) -> dict[str, Any]:
        """What `overlayd status --json` prints."""


class Admin:
    """Gives the ports the node's state and diagnostics."""

    def __init__(self, node: Node, broker: Broker, health: Health) -> None:
        self.node = node
        self.config = node.context.config
        self._broker = broker
        self._health = health
        self._awaiting_sync: dict[int, asyncio.Future[None]] = {}

    @property
    def is_ready(self) -> bool:
        return self._health.is_ready

    def status(self) -> dict[str, Any]:
        return self._health.status()

    def turn_soon(self) -> None:
        """Call this after a question that may have given the node work."""
        self._broker.turns.turn_soon()

    async def sync(self) -> None:
        """Returns once every reachable node knows this one's subscriptions."""
        ticket = self.node.sync(now_us())
        synced = self._awaiting_sync.setdefault(ticket, asyncio.get_running_loop().create_future())
        self.turn_soon()
        await asyncio.shield(synced)

    def on_synced(self, notice: Synced) -> None:
        if (synced := self._awaiting_sync.pop(notice.ticket, None)) is not None:
            synced.set_result(None)

    async def trace(self, subject: bytes | None, size: int, options: Options) -> dict[str, Any]:
        if not self.is_ready:
            raise OverlaydError(f"{self.config.name} is not ready; `overlayd status` may say why")
        await preload(tracing)
        return await tracing.trace(self.node, self.turn_soon, subject, size, options)

    def options_for(self, subject: bytes | None, headers: bytes) -> Options:
        """No subject stands for an event to every node, which only a rule for all subjects applies to."""
        policy = self._broker.policies.look_up(RESERVED_PREFIX + b"ALL" if subject is None else subject, headers)
        if policy.refusal:
            raise OverlaydError(policy.refusal)
        return policy.options
