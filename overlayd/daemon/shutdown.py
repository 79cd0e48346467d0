"""The steps of a graceful stop: warn the clients, send on what they have published, and leave the mesh."""

import asyncio
from collections.abc import Callable

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.leaf.port import LeafPort
from overlayd.daemon.logs import report
from overlayd.daemon.nats.port import ClientPort
from overlayd.daemon.net.driver import now_us
from overlayd.node.core import Node

TAKE_INPUT_US = 2_000_000  # for what clients had sent by the end of the lame-duck time
STALLED_US = 3_000_000  # without a held publish going on; the node then gets them all, and judges the progress
SEND_AWAY_US = 2_000_000  # for the receipts of a client that publishes too late; then it had better reconnect
# What a stop may take beyond the lame-duck time and the drain timeout:
GOODBYE_US = 4_000_000
WRITE_OUTPUT_US = 1_000_000
_POLL_S = 0.005


class Shutdown:
    """One stop of a daemon. Whatever it has to give up is logged, and shows in `has_given_up`."""

    def __init__(self, settings: Settings, node: Node, broker: Broker, port: ClientPort, leaf_port: LeafPort) -> None:
        self.has_given_up = False
        self._settings = settings
        self._node = node
        self._broker = broker
        self._port = port
        self._leaf_port = leaf_port

    async def run(self) -> None:
        port, node = self._port, self._node
        try:
            port.announce_shutdown()
            self._leaf_port.announce_shutdown()
            await _wait_until(lambda: not port.connections, now_us() + self._settings.lame_duck_us)
            deadline_us = now_us() + self._settings.drain_us
            await self._take_last_input(deadline_us)
            await self._release_held(deadline_us)
            node.leave(now_us(), max(0, deadline_us - now_us()))
            self._broker.turns.turn()
            while not await self._wait_a_while(lambda: node.has_left, SEND_AWAY_US, deadline_us + GOODBYE_US):
                if now_us() >= deadline_us + GOODBYE_US:
                    break
            port.close_connections()
            await _wait_until(lambda: not port.transports, now_us() + WRITE_OUTPUT_US)
        finally:
            self._count_losses()

    async def _take_last_input(self, deadline_us: int) -> None:
        # Unlike a client, a leaf is read far ahead of what the mesh takes.
        leaf_port, before = self._leaf_port, 0
        while leaf_port.unread_bytes() not in (0, before):
            before = leaf_port.unread_bytes()
            await _wait_until(lambda: not leaf_port.unread_bytes(), min(deadline_us, now_us() + STALLED_US))
        inputs = [*self._port.connections, *self._leaf_port.connections]
        await _wait_until(
            lambda: not any(each.is_behind for each in inputs), min(deadline_us, now_us() + TAKE_INPUT_US)
        )
        self._broker.held.stop_reading()
        for connection in inputs:
            if connection.is_behind and connection.client.is_held:
                self._give_up(f"what {connection.client.label} has sent and the node has not read")

    async def _release_held(self, deadline_us: int) -> None:
        held, before = self._broker.held, 0
        while held.events not in (0, before):
            before = held.events
            await self._wait_a_while(lambda: not held.events, STALLED_US, deadline_us)
        if self._node.ready:
            held.release_all()  # so that receivers are told of any that never reach them

    async def _wait_a_while(self, condition: Callable[[], bool], wait_us: int, deadline_us: int) -> bool:
        """Afterwards disconnects the clients that still try to publish."""
        if await _wait_until(condition, min(deadline_us, now_us() + wait_us)):
            return True
        for connection in [each for each in self._port.connections if each.client.is_held]:
            report("info", "stop", f"disconnected {connection.client.label}, since the node takes no more publishes")
            connection.close()
        return False

    def _count_losses(self) -> None:
        if self._broker.held.events:
            self._give_up(f"{self._broker.held.events} events that were published here and never sent")
        if not self._node.has_left and (retained_bytes := self._node.status(now_us()).retained_bytes):
            self._give_up(f"{retained_bytes} bytes of events that not every receiver has confirmed")
        self.has_given_up |= self._node.departure.abandoned_events > 0  # the node has logged these

    def _give_up(self, what: str) -> None:
        self.has_given_up = True
        report("warning", "stop", f"gave up {what}")


async def _wait_until(condition: Callable[[], bool], deadline_us: int) -> bool:
    while not condition() and now_us() < deadline_us:
        await asyncio.sleep(_POLL_S)
    return condition()
