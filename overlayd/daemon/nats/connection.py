"""One connection to the client port: its greeting, and its operations in the order in which they came."""

import asyncio
import json
import socket
import ssl
from collections import deque
from typing import Protocol, cast

from overlayd.daemon.admin.services import LOCAL_PREFIXES, Services
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.config.access import admits, needs_credentials
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.endpoints import Endpoint
from overlayd.daemon.logs import report
from overlayd.daemon.nats.client import EXTRAS_SUBJECT, NatsClient
from overlayd.daemon.nats.protocol import PARSER_ERROR, Command, Parser, Violation
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.api import Event
from overlayd.text import quoted
from overlayd.wire.subjects import is_pattern

TURN_OPERATIONS = 256  # then the mesh and the other clients get a turn
GREETING_S = 5.0  # for the TLS handshake, and again for the credentials
MAX_UNANSWERED_PINGS = 2

_OK = b"+OK\r\n"
_UNAUTHORIZED = "Authorization Violation"


class Port(Protocol):
    """What a connection needs from the port that accepted it."""

    settings: Settings
    tls: ssl.SSLContext | None
    broker: Broker
    services: Services

    def info(self, connection: "Connection") -> bytes:
        """The INFO line for this connection."""

    def enter(self, connection: "Connection", transport: asyncio.Transport) -> bool:
        """Says whether there is room for it."""

    def leave(self, connection: "Connection") -> None:
        """It carries out no more operations."""

    def disconnected(self, connection: "Connection") -> None:
        """Its socket is closed."""


class Connection(asyncio.Protocol):
    """Reads one client's operations, and carries them out on the broker."""

    def __init__(self, port: Port, number: int) -> None:
        self.number = number
        self.host = ""
        self.takes_info = False  # whether it understands an INFO after the first
        self._port = port
        self._broker = port.broker
        self._loop = asyncio.get_running_loop()
        self._parser = Parser(port.settings.max_event_bytes)
        self._write_buffer = WriteBuffer(port.settings.max_pending_bytes, port.broker.counters)
        self.client = NatsClient(f"client {number}", port.broker, self._write_buffer, self)
        self._operations: deque[Event | Command | Violation] = deque()
        self._admitted = not needs_credentials(port.settings)
        self._greeting: asyncio.Task[None] | asyncio.TimerHandle | None = None
        self._unanswered_pings = 0
        self._is_behind = False  # input waits here, and `work` will be called again
        self._is_securing = False  # TLS is required, and has not begun
        self._is_reading = True
        self._input_ended = False
        self._closed = False

    @property
    def is_behind(self) -> bool:
        return self._is_behind and not self._closed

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

    def data_received(self, data: bytes) -> None:
        self._unanswered_pings = 0
        if self._closed or self._is_securing:
            return
        self._parser.feed(data)
        if not self._is_behind:
            self._work_and_turn()
        elif self._is_reading and self._write_buffer.transport is not None:
            # From here the kernel's buffers fill, and then the publisher's writes block.
            self._is_reading = False
            self._write_buffer.transport.pause_reading()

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

    def work(self) -> None:
        """Carries out waiting operations, until the broker holds this client."""
        if self._closed:
            return
        broker, client, operations = self._broker, self.client, self._operations
        may_have_more = True
        if not operations:
            operations.extend(self._parser.take(TURN_OPERATIONS))
            may_have_more = len(operations) == TURN_OPERATIONS
        now = now_us()
        while operations and not client.is_held:
            operation = operations.popleft()
            if type(operation) is not Event or not self._admitted:
                self._obey(operation)
                continue
            self._acknowledge()
            if operation.subject.startswith(LOCAL_PREFIXES):
                self._port.services.handle(client, operation)
            else:
                broker.publish(client, operation, now)
        if client.is_held:
            self._is_behind = True
            return
        self._is_behind = may_have_more
        if may_have_more:
            self._loop.call_soon(self._work_and_turn)
        elif self._input_ended:
            self._loop.call_soon(self.close)
        elif not self._is_reading and self._write_buffer.transport is not None and not self._closed:
            self._is_reading = True
            self._write_buffer.transport.resume_reading()

    def check_alive(self) -> None:
        """A client that we are not reading has no way to answer."""
        if self._is_behind:
            return
        self._unanswered_pings += 1
        if self._unanswered_pings > MAX_UNANSWERED_PINGS:
            self._fail("Stale Connection")
        else:
            self.client.send(b"PING\r\n")

    def close(self, error: str = "") -> None:
        if self._closed:
            return
        self._closed = True
        self._operations.clear()
        if error:
            self._write_buffer.buffer += b"-ERR '%b'\r\n" % error.encode()
        self.client.is_open = False
        self._write_buffer.close()
        if self._greeting is not None:
            self._greeting.cancel()
        self._port.leave(self)
        self._broker.remove(self.client)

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
            report("warning", "client-tls", f"{self.client.label} failed the TLS handshake: {cause}")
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

    def _work_and_turn(self) -> None:
        self.work()
        self._broker.turns.turn()

    def _end_input(self) -> None:
        """What a client sent before it left still counts."""
        self._input_ended = True
        if not self._is_behind:
            self._loop.call_soon(self.close)

    def _obey(self, operation: Event | Command | Violation) -> None:
        match operation:
            case Violation(text):
                self._fail(text)
            case Command(b"CONNECT", [text]):
                self._connect(text)
            case _ if not self._admitted:
                self._refuse(_UNAUTHORIZED)
            case Command(b"PING", _):
                self.client.send(b"PONG\r\n")
            case Command(b"SUB", [pattern, *queue, sid]):
                self._subscribe(sid, pattern, b"".join(queue))
            case Command(b"UNSUB", [sid, *limit]):
                self._unsubscribe(sid, int(limit[0]) if limit else 0)

    def _connect(self, text: bytes) -> None:
        try:
            options = json.loads(text)
        except (ValueError, RecursionError):
            options = None
        if not isinstance(options, dict):
            self._fail(PARSER_ERROR)
        elif any(options.get(name) for name in ("jwt", "nkey", "account")):
            self._refuse(f"{_UNAUTHORIZED}: overlayd has no accounts, JWTs or NKeys")
        elif not admits(self._port.settings, options):
            self._refuse(_UNAUTHORIZED)
        elif options.get("protocol", 0) not in (0, 1):
            self._fail("invalid client protocol")
        elif options.get("no_responders") and not options.get("headers"):
            self._fail("no responders requires headers support")
        else:
            self._admit(options)

    def _admit(self, options: dict[str, object]) -> None:
        client = self.client
        if self._greeting is not None:
            self._greeting.cancel()
        self._admitted, self.takes_info = True, options.get("protocol") == 1
        client.verbose, client.refuses_wildcards, client.echo = (
            bool(options.get(name, True)) for name in ("verbose", "pedantic", "echo")
        )
        client.takes_headers = bool(options.get("headers"))
        client.wants_no_responders = bool(options.get("no_responders"))
        if isinstance(name := options.get("name"), str) and name and not client.label.endswith('"'):
            client.label += f" {quoted(name)}"
        self._acknowledge()

    def _subscribe(self, sid: bytes, pattern: bytes, queue: bytes) -> None:
        client = self.client
        if not is_pattern(pattern):
            client.send_error("Invalid Subject")
            return
        try:
            if sid not in client.subscriptions:
                if len(client.subscriptions) >= self._port.settings.max_subscriptions:
                    raise OverlaydError("it has as many as --max-subscriptions allows")
                self._broker.subscribe(client, sid, pattern, queue)
                if pattern == EXTRAS_SUBJECT and client.takes_headers:
                    self._broker.watch_gaps(client)
                    client.extras = client.subscriptions[sid]
        except OverlaydError as error:
            report("warning", "refused", f"refused a subscription of {client.label}: {error}")
            client.send_error("Maximum Subscriptions Exceeded")
        else:
            self._acknowledge()

    def _unsubscribe(self, sid: bytes, limit: int) -> None:
        if (subscription := self.client.subscriptions.get(sid)) is not None:
            subscription.limit = limit
            if subscription.count >= limit:
                self._broker.unsubscribe(subscription)
        self._acknowledge()

    def _acknowledge(self) -> None:
        if self.client.verbose:
            self.client.send(_OK)

    def _refuse(self, error: str) -> None:
        self._broker.counters.connections_refused += 1
        self._fail(error)

    def _fail(self, error: str) -> None:
        report("warning", "client", f"disconnected {self.client.label}: {error}")
        self.close(error)
