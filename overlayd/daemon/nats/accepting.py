"""What the client port and the leaf port share: the greeting, TLS, the wait for credentials, and the limit."""

import asyncio
import itertools
import json
import socket
import ssl
from typing import Any, Generic, TypeVar, cast

from overlayd import __version__
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.config.access import admits, needs_credentials, tls_context
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.endpoints import Endpoint
from overlayd.daemon.logs import report
from overlayd.daemon.nats.protocol import PARSER_ERROR

# Client libraries turn features on by the server's version. This is the nats-server whose core protocol we speak.
NATS_VERSION = "2.10.0"
UNAUTHORIZED = "Authorization Violation"

GREETING_S = 5.0  # for the TLS handshake, and again for the credentials
YIELD_AFTER_BYTES = 512 << 10  # of input, which take about two milliseconds


class GuardedConnection(asyncio.Protocol):
    """A connection up to its CONNECT, and its socket from then on. A subclass reads and obeys the input."""

    client: Client
    log_kind = "client"

    def __init__(self, port: "GuardedPort[Any]", number: int) -> None:
        self.number = number
        self.host = ""
        self._port = port
        self._broker = port.broker
        self._loop = asyncio.get_running_loop()
        self._write_buffer = WriteBuffer(port.settings.max_pending_bytes, port.broker.counters)
        self._admitted = not needs_credentials(port.settings)
        self._greeting: asyncio.Task[None] | asyncio.TimerHandle | None = None
        self._is_behind = False  # input waits here, and `work` will be called again
        self._is_securing = False  # TLS is required, and has not begun
        self._is_reading = True
        self._unyielded_bytes = 0
        self._input_ended = False
        self._closed = False

    @property
    def is_behind(self) -> bool:
        return self._is_behind and not self._closed

    def work(self) -> None:
        """Carries out waiting operations."""
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        if peer := transport.get_extra_info("peername"):
            self.host = peer[0].removeprefix("::ffff:")
            self.client.label += f" at {Endpoint(self.host, peer[1])}"
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        has_room = self._port.enter(self, transport)
        if self._port.tls is None or self._port.settings.tls_first:
            transport.write(self._port.info(self))
            self._begin(transport, has_room)
        else:
            self._is_behind = self._is_securing = True
            self._greeting = self._loop.create_task(self._start_tls(transport, self._port.tls, has_room))

    def eof_received(self) -> bool:
        self._end_input()
        return self._port.tls is None  # stay open for the answers to what came before

    def connection_lost(self, error: Exception | None) -> None:
        self.client.is_open = False
        self._write_buffer.detach()
        self._port.disconnected(self)
        self._end_input()

    def pause_writing(self) -> None:
        self._write_buffer.paused = True

    def resume_writing(self) -> None:
        self._write_buffer.paused = False
        self._loop.call_soon(self.client.flush)

    def close(self, error: str = "") -> None:
        if self._closed:
            return
        self._closed = True
        self._hang_up(error)
        self._port.leave(self)
        self._broker.remove(self.client)

    def _hang_up(self, error: str) -> None:
        if error:
            self._write_buffer.add_last(b"-ERR '%b'\r\n" % error.encode())
        self.client.is_open = False
        self._write_buffer.close()
        if self._greeting is not None:
            self._greeting.cancel()

    async def _start_tls(self, plain: asyncio.Transport, context: ssl.SSLContext, has_room: bool) -> None:
        secure = None
        try:
            if not plain.is_closing():
                # Nothing may come between the INFO and the switch, or the client's hello would be read as plain text.
                plain.write(self._port.info(self))
                self._is_securing = False
                secure = await self._loop.start_tls(
                    plain, self, context, server_side=True, ssl_handshake_timeout=GREETING_S
                )
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "reason", None) or str(error) or "it hung up"
            report("warning", f"{self.log_kind}-tls", f"{self.client.label} failed the TLS handshake: {cause}")
        self._greeting = None
        if secure is None:
            plain.abort()
            self.close()
            self._port.disconnected(self)
            return
        self._begin(secure, has_room)
        self._work_and_turn()

    def _begin(self, transport: asyncio.Transport, has_room: bool) -> None:
        self._write_buffer.transport = transport
        if not has_room:
            self._refuse("Maximum Connections Exceeded")
        elif not self._admitted:
            self._greeting = self._loop.call_later(GREETING_S, self._refuse, "Authentication Timeout")

    def _authenticate(self, text: bytes) -> dict[str, object] | None:
        """The options of a CONNECT with the right credentials. Any other ends the connection."""
        try:
            options = json.loads(text)
        except (ValueError, RecursionError):
            options = None
        if not isinstance(options, dict):
            self._fail(PARSER_ERROR)
        elif any(options.get(name) for name in ("jwt", "nkey", "account")):
            self._refuse(f"{UNAUTHORIZED}: overlayd has no accounts, JWTs or NKeys")
        elif not self._admits(options):
            self._refuse(UNAUTHORIZED)
        else:
            if self._greeting is not None:
                self._greeting.cancel()
            self._admitted = True
            return options
        return None

    def _admits(self, options: dict[str, object]) -> bool:
        return admits(self._port.settings, options)

    def _set_reading(self, wanted: bool) -> None:
        """While reading is paused the kernel's buffers fill, and then the sender's writes block."""
        transport = self._write_buffer.transport
        if wanted != self._is_reading and transport is not None and not transport.is_closing():
            self._is_reading = wanted
            if wanted:
                transport.resume_reading()
            else:
                transport.pause_reading()

    def _work_and_turn(self) -> None:
        self.work()
        self._broker.turns.turn()

    def _work_on_read(self, size: int) -> None:
        """libuv reads a full socket 32 times in a row, so now and then the other clients go first."""
        self._work_and_turn()
        self._unyielded_bytes += size
        if self._unyielded_bytes >= YIELD_AFTER_BYTES and not self._closed:
            self._unyielded_bytes = 0
            self._set_reading(False)
            self._loop.call_soon(self._read_on)

    def _read_on(self) -> None:
        if not self._is_behind:
            self._set_reading(True)

    def _end_input(self) -> None:
        """What was sent before the end still counts."""
        self._input_ended = True
        if not self._is_behind:
            self._loop.call_soon(self.close)

    def _refuse(self, error: str) -> None:
        self._broker.counters.connections_refused += 1
        self._fail(error)

    def _fail(self, error: str) -> None:
        report("warning", self.log_kind, f"disconnected {self.client.label}: {error}")
        self.close(error)


Accepted = TypeVar("Accepted", bound=GuardedConnection)


class GuardedPort(Generic[Accepted]):
    """A listener that greets as a NATS server does, and counts its connections against the limit."""

    def __init__(self, settings: Settings, broker: Broker) -> None:
        self.settings = settings  # a reload may change these two
        self.tls = tls_context(settings)
        self.broker = broker
        self.connections: dict[Accepted, None] = {}
        self.transports: dict[Accepted, asyncio.Transport] = {}  # outlive their connections while the last bytes go
        self._loop = asyncio.get_running_loop()
        self._server: asyncio.AbstractServer | None = None
        self._info: dict[str, object] = {}

    def _accept(self, number: int) -> Accepted:
        raise NotImplementedError

    async def listen(self, sock: socket.socket, server_id: str) -> None:
        host, port = sock.getsockname()[:2]
        self._info |= {"server_id": server_id, "server_name": self.broker.name, "host": host, "port": port}
        first = self.tls if self.settings.tls_first else None
        if first is not None:
            # The listener keeps its first context, so each handshake moves to the one that was loaded last.
            first.sni_callback = lambda handshake, *_: setattr(handshake, "context", self.tls)
        numbers = itertools.count(1)
        self._server = await self._loop.create_server(
            lambda: self._accept(next(numbers)),
            sock=sock,
            backlog=socket.SOMAXCONN,
            ssl=first,
            ssl_handshake_timeout=GREETING_S if first else None,
        )

    def info(self, connection: Accepted) -> bytes:
        """The INFO line for this connection."""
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

    def enter(self, connection: Accepted, transport: asyncio.Transport) -> bool:
        """Says whether there is room for it."""
        self.transports[connection] = transport
        self.broker.counters.connections += 1
        if len(self.connections) >= self.settings.max_connections:
            return False
        self.connections[connection] = None
        return True

    def leave(self, connection: Accepted) -> None:
        """It carries out no more operations."""
        self.connections.pop(connection, None)

    def disconnected(self, connection: Accepted) -> None:
        """Its socket is closed."""
        self.transports.pop(connection, None)

    def stop_listening(self) -> None:
        if self._server is not None:
            self._server.close()

    def close_connections(self) -> None:
        for connection in list(self.connections):
            connection.close()

    def close(self) -> None:
        self.stop_listening()
        self.close_connections()
        for transport in list(self.transports.values()):
            transport.abort()
