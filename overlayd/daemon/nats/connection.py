"""One connection to the client port: its greeting, and its operations in the order in which they came."""

import asyncio
import contextlib
import os
import select
import socket

from overlayd.daemon.admin.services import LOCAL_PREFIXES, Services
from overlayd.daemon.logs import report
from overlayd.daemon.nats.accepting import GREETING_S, UNAUTHORIZED, GuardedConnection, GuardedPort
from overlayd.daemon.nats.client import EXTRAS_SUBJECT, NatsClient
from overlayd.daemon.nats.protocol import Command, Operation, Parser, Violation
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.api import Event
from overlayd.text import quoted
from overlayd.wire.subjects import is_pattern

TURN_OPERATIONS = 512  # then the mesh and the other clients get a turn
TURN_COMMANDS = 128  # likewise; a SUB takes far longer than a publish
MAX_UNANSWERED_PINGS = 2
MAX_DEFERRAL_S = 0.5
RECEIVE_WINDOW_BYTES = 4 << 20  # what the sending side of a Linux socket holds at most, by default

_OK = b"+OK\r\n"


class Connection(GuardedConnection):
    """Reads one client's operations, and carries them out on the broker."""

    client: NatsClient

    def __init__(self, port: "GuardedPort[Connection]", services: Services, number: int) -> None:
        super().__init__(port, number)
        self.takes_info = False  # whether it understands an INFO after the first
        self.client = NatsClient(f"client {number}", port.broker, self._write_buffer, self)
        self._services = services
        self._parser = Parser(port.settings.max_event_bytes)
        self._operations: list[Operation] = []
        self._done = 0  # how many of them
        self._unanswered_pings = 0
        # Libraries expect a PONG as the first answer to their CONNECT, and give up if a PING comes before it.
        self._may_ping_us = now_us() + int(GREETING_S * 1e6)
        self._deferral: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if (sock := transport.get_extra_info("socket")) is not None:
            _widen_receive_window(sock)
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self._unanswered_pings = 0
        if self._closed or self._is_securing:
            return
        self._parser.feed(data)
        if not self._is_behind:
            self._work_on_read(len(data))
        else:
            self._set_reading(False)

    def connection_lost(self, error: Exception | None) -> None:
        if error is not None and not self._input_ended and not self._closed:
            self._read_to_the_end()
        super().connection_lost(error)

    def work(self) -> None:
        """Carries out waiting operations, until the broker holds this client."""
        if self._closed:
            return
        broker, client = self._broker, self.client
        may_have_more = True
        if not self._operations:
            self._operations = self._parser.take(TURN_OPERATIONS)
            may_have_more = len(self._operations) == TURN_OPERATIONS
        operations, now, commands = self._operations, now_us(), 0
        while self._done < len(operations) and not client.is_held and commands < TURN_COMMANDS:
            start = self._done
            operation, self._done = operations[start], start + 1
            if type(operation) is not Event or not self._admitted:
                commands += 1
                self._obey(operation)
            elif operation.subject.startswith(LOCAL_PREFIXES):
                self._acknowledge()
                self._services.handle(client, operation)
            elif client.verbose:
                self._acknowledge()
                broker.publish(client, operation, now)
            else:
                self._done = broker.publish_from(client, operations, start, now)
        if self._done < len(operations):
            may_have_more = True
        else:
            self._operations, self._done = [], 0
        if self._deferral is not None:
            broker.flush_soon(client)
        if client.is_held:
            self._is_behind = True
            return
        self._is_behind = may_have_more
        if may_have_more:
            self._loop.call_soon(self._work_and_turn)
        elif self._input_ended:
            self._loop.call_soon(self.close)
        else:
            self._set_reading(True)

    def check_alive(self) -> None:
        """A client that we are not reading has no way to answer."""
        if self._is_behind or now_us() < self._may_ping_us:
            return
        self._unanswered_pings += 1
        if self._unanswered_pings > MAX_UNANSWERED_PINGS:
            self._fail("Stale Connection")
        else:
            self.client.send(b"PING\r\n")

    def defers_output(self) -> bool:
        """A client whose publishes are held may have closed, with more of them still in its own kernel.

        Writing to it would draw a reset, which throws those away. So its input is read first, as far as there is room.
        """
        if self.client.held_bytes and self._has_input() and self._broker.held.hurry(self.client):
            self._deferral = self._deferral or self._loop.call_later(MAX_DEFERRAL_S, self._end_deferral)
            return True
        if self._deferral is not None:
            self._deferral.cancel()
            self._deferral = None
        return False

    def close(self, error: str = "") -> None:
        self._operations.clear()
        super().close(error)

    def _end_deferral(self) -> None:
        self._deferral = None
        self._write_buffer.flush()

    def _descriptor(self) -> int:
        """Of the socket, or -1 once that is closed."""
        transport = self._write_buffer.transport
        sock = None if transport is None else transport.get_extra_info("socket")
        return -1 if sock is None else int(sock.fileno())

    def _has_input(self) -> bool:
        if self._input_ended or self._closed or (descriptor := self._descriptor()) < 0:
            return False
        poll = select.poll()
        poll.register(descriptor, select.POLLIN)
        return self._is_behind or bool(poll.poll(0))

    def _read_to_the_end(self) -> None:
        """After a reset the kernel still has what had arrived before it, though the event loop reads no further."""
        if self.client.is_held:
            cause = "its last ones may be lost; it should flush before it closes"
            report("warning", "client", f"{self.client.label} hung up while its publishes were held, and {cause}")
        if self._port.tls is None and (descriptor := self._descriptor()) >= 0:
            with contextlib.suppress(OSError):
                while data := os.read(descriptor, 1 << 18):
                    self._parser.feed(data)
            if not self._is_behind:
                self._is_behind = True
                self._loop.call_soon(self._work_and_turn)

    def _obey(self, operation: Operation) -> None:
        match operation:
            case Violation(text):
                self._fail(text)
            case Command(b"CONNECT", [text]):
                self._connect(text)
            case _ if not self._admitted:
                self._refuse(UNAUTHORIZED)
            case Command(b"PING", _):
                self._may_ping_us = 0
                self._broker.on_flush(self.client)
                self.client.send_pong()
            case Command(b"SUB", [pattern, *queue, sid]):
                self._subscribe(sid, pattern, b"".join(queue))
            case Command(b"UNSUB", [sid, *limit]):
                self._unsubscribe(sid, int(limit[0]) if limit else 0)

    def _connect(self, text: bytes) -> None:
        if (options := self._authenticate(text)) is None:
            return
        if options.get("protocol", 0) not in (0, 1):
            self._fail("invalid client protocol")
        elif options.get("no_responders") and not options.get("headers"):
            self._fail("no responders requires headers support")
        else:
            self._admit(options)

    def _admit(self, options: dict[str, object]) -> None:
        client = self.client
        self.takes_info = options.get("protocol") == 1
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


def _widen_receive_window(sock: socket.socket) -> None:
    """A client that closes with a message unread resets its connection, and its kernel drops what it has yet to send.

    With room for all of that on this side, there is none. Linux grows the buffer to fit a low-water mark, and keeps it
    when the mark is taken back. SO_RCVBUF would instead be capped at net.core.rmem_max, and end the kernel's tuning.
    """
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, RECEIVE_WINDOW_BYTES)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
