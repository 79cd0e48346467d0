"""The client port: its listener and all its connections."""

import asyncio
import itertools
import json
import socket

from overlayd import __version__
from overlayd.daemon.admin.services import Services
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.access import needs_credentials, tls_context
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.nats.connection import GREETING_S, Connection

# Client libraries turn features on by the server's version. This is the nats-server whose core protocol we speak.
NATS_VERSION = "2.10.0"


class ClientPort:
    """Accepts NATS clients, counts them against the limit, and pings them."""

    def __init__(self, settings: Settings, broker: Broker, services: Services) -> None:
        self.settings = settings  # a reload may change these two
        self.tls = tls_context(settings)
        self.broker = broker
        self.services = services
        self.connections: dict[Connection, None] = {}
        self.transports: dict[Connection, asyncio.Transport] = {}  # outlive their connections while the last bytes go
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count(1)
        self._server: asyncio.AbstractServer | None = None
        self._info: dict[str, object] = {}
        self._pinger: asyncio.TimerHandle | None = None

    async def listen(self, sock: socket.socket, server_id: str) -> None:
        host, port = sock.getsockname()[:2]
        self._info = {"server_id": server_id, "server_name": self.broker.name, "host": host, "port": port}
        first = self.tls if self.settings.tls_first else None
        if first is not None:
            # The listener keeps its first context, so each handshake moves to the one that was loaded last.
            first.sni_callback = lambda handshake, *_: setattr(handshake, "context", self.tls)
        self._server = await self._loop.create_server(
            lambda: Connection(self, next(self._numbers)),
            sock=sock,
            backlog=socket.SOMAXCONN,
            ssl=first,
            ssl_handshake_timeout=GREETING_S if first else None,
        )
        self._check_alive()

    def info(self, connection: Connection) -> bytes:
        settings = self.settings
        info = self._info | {
            "version": NATS_VERSION,
            "overlayd": __version__,
            "go": "",
            "proto": 1,
            "headers": True,
            "max_payload": settings.max_event_bytes,
            "client_id": connection.number,
            "client_ip": connection.host,
        }
        demands = {
            "auth_required": needs_credentials(settings),
            "tls_required": self.tls is not None,
            "tls_verify": settings.tls_ca is not None,
        }
        info |= {name: True for name, demanded in demands.items() if demanded}
        return b"INFO %b\r\n" % json.dumps(info, separators=(",", ":")).encode()

    def enter(self, connection: Connection, transport: asyncio.Transport) -> bool:
        """Says whether there is room for it."""
        self.transports[connection] = transport
        self.broker.counters.connections += 1
        if len(self.connections) >= self.settings.max_connections:
            return False
        self.connections[connection] = None
        return True

    def leave(self, connection: Connection) -> None:
        self.connections.pop(connection, None)

    def disconnected(self, connection: Connection) -> None:
        self.transports.pop(connection, None)

    def announce_shutdown(self) -> None:
        """Takes no more connections, and tells clients to find another node."""
        if self._server is not None:
            self._server.close()
        self._info["ldm"] = True
        for connection in list(self.connections):
            if connection.takes_info:
                connection.client.send(self.info(connection))
        self.broker.flush()

    def close_connections(self) -> None:
        for connection in list(self.connections):
            connection.close()

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        if self._pinger is not None:
            self._pinger.cancel()
        self.close_connections()
        for transport in list(self.transports.values()):
            transport.abort()

    def _check_alive(self) -> None:
        self._pinger = self._loop.call_later(self.settings.ping_interval_us / 1e6, self._check_alive)
        for connection in list(self.connections):
            connection.check_alive()
        self.broker.flush()
