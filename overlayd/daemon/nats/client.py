"""What the broker sends to a client, written in the NATS protocol."""

from typing import Protocol

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.logs import report
from overlayd.daemon.nats.protocol import PAYLOAD_TOO_LARGE
from overlayd.node.api import Event, Gap
from overlayd.text import printable, quoted
from overlayd.wire.subjects import is_subject

EXTRAS_SUBJECT = b"$OVERLAY.EXTRAS"
GAP_SUBJECT = b"$OVERLAY.GAP"
# Answers and notices go out past the limit on pending events, but not without end.
SPARE_BYTES = 8 << 20

_NO_HEADERS = b"NATS/1.0\r\n\r\n"


class Input(Protocol):
    """The reading side of a client's connection."""

    def work(self) -> None:
        """Goes on with the operations that are waiting."""

    def close(self, error: str = "") -> None:
        """Ends the connection, with this error as its last line."""


class NatsClient(Client):
    """An application on the client port: the options of its CONNECT, and the messages that go to it."""

    def __init__(self, label: str, broker: Broker, write_buffer: WriteBuffer, connection: Input) -> None:
        super().__init__(label)
        # The defaults are nats-server's, for a client that leaves them out of CONNECT.
        self.verbose = self.refuses_wildcards = True
        self.takes_headers = False
        self.extras: Subscription | None = None  # its subscription to EXTRAS_SUBJECT
        self._broker = broker
        self._write_buffer = write_buffer
        self._connection = connection
        self._wants_flush = False
        self._dropped: dict[bytes, int] = {}  # by sid, since the client was last told

    def is_congested(self) -> bool:
        return self._write_buffer.paused

    def send(self, data: bytes) -> None:
        write_buffer = self._write_buffer
        if not self.is_open:
            return
        if len(write_buffer.buffer) > write_buffer.room_bytes + SPARE_BYTES and write_buffer.paused:
            self._cut_off_as_slow()
            return
        write_buffer.buffer += data
        if not self._wants_flush:
            self._wants_flush = True
            self._broker.flush_soon(self)

    def send_error(self, text: str) -> None:
        self.send(b"-ERR '%b'\r\n" % text.encode())

    def send_event(self, sid: bytes, event: Event, source: bytes) -> bool:
        write_buffer = self._write_buffer
        if len(write_buffer.buffer) > write_buffer.room_bytes or self._dropped or not self.is_open:
            self._drop(sid)
            return False
        headers = event.headers
        if self._wants_extras():
            headers = b"%bOverlay-Source: %b\r\n\r\n" % ((headers or _NO_HEADERS)[:-2], source)
        self._send_message(sid, event.subject, event.data, event.reply, headers)
        write_buffer.buffered_events += 1
        return True

    def send_answer(self, sid: bytes, subject: bytes, data: bytes) -> None:
        self._send_message(sid, subject, data, b"", b"")

    def send_no_responders(self, sid: bytes, request: Event) -> None:
        self._send_message(sid, request.reply, b"", b"", b"NATS/1.0 503\r\nNats-Subject: %b\r\n\r\n" % request.subject)

    def send_gap(self, gap: Gap) -> None:
        """Nobody here knows the subjects of events that never came, so every subscription hears of it."""
        if self._wants_extras():
            for subscription in [each for each in self.subscriptions.values() if each is not self.extras]:
                self._send_gap(subscription.sid, b"lost", gap.missed, gap.exact, gap.source.encode())

    def refuse(self, subject: bytes, cause: str) -> None:
        if self.refuses_wildcards and not is_subject(subject):
            self.send_error("Invalid Publish Subject")
        else:
            # This is the one error that client libraries pass on to the application without closing for good.
            self.send_error(f"Permissions Violation for Publish to {quoted(subject)}: {printable(cause)}")

    def refuse_oversized(self) -> None:
        self._connection.close(PAYLOAD_TOO_LARGE)

    def resume(self) -> None:
        self._connection.work()

    def flush(self) -> None:
        self._wants_flush = False
        self._write_buffer.flush()
        if self._dropped and self._write_buffer.is_empty:
            dropped, self._dropped = self._dropped, {}
            for sid, count in dropped.items():
                self._send_gap(sid, b"slow", count, True, b"")
            self._write_buffer.flush()

    def _wants_extras(self) -> bool:
        """Whether it asks for each event's source, and for gaps."""
        return self.extras is not None and self.subscriptions.get(self.extras.sid) is self.extras

    def _send_message(self, sid: bytes, subject: bytes, data: bytes, reply: bytes, headers: bytes) -> None:
        if reply:
            sid = b"%b %b" % (sid, reply)
        if headers and self.takes_headers:
            sizes = len(headers), len(headers) + len(data)
            self.send(b"HMSG %b %b %d %d\r\n%b%b\r\n" % (subject, sid, *sizes, headers, data))
        else:
            self.send(b"MSG %b %b %d\r\n%b\r\n" % (subject, sid, len(data), data))

    def _send_gap(self, sid: bytes, cause: bytes, missed: int, exact: bool, source: bytes) -> None:
        """A gap is a message on the subscription itself, so it stands where the events would have."""
        headers = b"NATS/1.0\r\nOverlay-Gap: %b\r\nOverlay-Missed: %d%b\r\n" % (cause, missed, b"" if exact else b"+")
        if source:
            headers += b"Overlay-Source: %b\r\n" % source
        self._send_message(sid, GAP_SUBJECT, b"", b"", headers + b"\r\n")

    def _drop(self, sid: bytes) -> None:
        if not self.is_open:
            return
        if not self._wants_extras():
            self._cut_off_as_slow()  # the protocol has no other way to tell it
            return
        if not self._dropped:
            self._broker.counters.slow_consumers += 1
            report("warning", "slow-client", f"{self.label} reads too slowly, and misses events until it catches up")
        self._dropped[sid] = self._dropped.get(sid, 0) + 1

    def _cut_off_as_slow(self) -> None:
        self._broker.counters.slow_consumers += 1
        report("warning", "slow-client", f"{self.label} reads too slowly, and is disconnected; see --max-pending")
        self._write_buffer.discard()
        self._connection.close("Slow Consumer")
