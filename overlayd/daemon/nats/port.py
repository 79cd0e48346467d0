"""The client port: its listener and all its connections."""

import asyncio
import socket

from overlayd.daemon.admin.services import Services
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.nats.accepting import GuardedPort
from overlayd.daemon.nats.connection import Connection


class ClientPort(GuardedPort[Connection]):
    """Accepts NATS clients, counts them against the limit, and pings them."""

    def __init__(self, settings: Settings, broker: Broker, services: Services) -> None:
        super().__init__(settings, broker)
        self.services = services
        self._pinger: asyncio.TimerHandle | None = None

    async def listen(self, sock: socket.socket, server_id: str) -> None:
        await super().listen(sock, server_id)
        self._check_alive()

    def announce_shutdown(self) -> None:
        """Takes no more connections, and tells clients to find another node."""
        self.stop_listening()
        self._info["ldm"] = True
        for connection in list(self.connections):
            if connection.takes_info:
                connection.client.send(self.info(connection))
        self.broker.flush()

    def close(self) -> None:
        if self._pinger is not None:
            self._pinger.cancel()
        super().close()

    def _accept(self, number: int) -> Connection:
        return Connection(self, self.services, number)

    def _check_alive(self) -> None:
        self._pinger = self._loop.call_later(self.settings.ping_interval_us / 1e6, self._check_alive)
        for connection in list(self.connections):
            connection.check_alive()
        self.broker.flush()
