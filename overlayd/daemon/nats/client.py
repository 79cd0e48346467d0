# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""What the broker sends to a client, written in the NATS protocol."""

from typing import Protocol

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.logs import report
from overlayd.daemon.nats.protocol import PAYLOAD_TOO_LARGE
from overlayd.node.api import Gap, Priority
from overlayd.text import printable, quoted
from overlayd.wire.batches import Event
from overlayd.wire.subjects import is_subject

EXTRAS_SUBJECT = b"$OVERLAY.EXTRAS"
GAP_SUBJECT = b"$OVERLAY.GAP"

_NO_HEADERS = b"NATS/1.0\r\n\r\n"
_LAST_LINES = {  # of the header block, for a client that asks for extras
    "urgent": b"Overlay-Priority: urgent\r\n\r\n",
    "normal": b"\r\n",
    "bulk": b"Overlay-Priority: bulk\r\n\r\n",
}


class Input(Protocol):
    """The reading side of a client's connection."""

    def work(self) -> None:
        """Goes on with the operations that are waiting."""

    def defers_output(self) -> bool:
        """Whether nothing should be written yet. It then has the client flushed again later."""

    def close(self, error: str = "") -> None:
        """Ends the connection, with this error as its last line."""


class NatsClient(Client):
    """An application on the client port: the options of its CONNECT, and the messages that go to it."""

    def __init__(self, label: str, broker: Broker, write_buffer: WriteBuffer, connection: Input) -> None:
        Client.__init__(self, label)
        # The defaults are nats-server's, for a client that leaves them out of CONNECT.
        self.verbose = self.refuses_wildcards = True
        self.takes_headers = False
        self.extras: Subscription | None = None  # its subscription to EXTRAS_SUBJECT
        self._broker = broker
        self._write_buffer = write_buffer
        self._connection = connection
        self._wants_flush = False
        self._dropped: dict[Priority, dict[bytes, int]] = {}  # by sid, since the client was last told
        self._line = self._line_subject = self._line_sid = b""  # the latest MSG line, which a stream tends to repeat
        self._line_size = 0

    def is_congested(self) -> bool:
        return self._write_buffer.paused

    def send(self, data: bytes, priority: Priority = "normal") -> None:
        if self._may_send():
            self._write_buffer.add(data, priority)

    def send_pong(self) -> None:
        """Libraries take a PONG to mean that every earlier event has come, so it overtakes none."""
        if self._may_send():
            self._write_buffer.add_last(b"PONG\r\n")

    def send_error(self, text: str) -> None:
        self.send(b"-ERR '%b'\r\n" % text.encode())

    def send_event(self, sid: bytes, event: Event, source: bytes, priority: Priority) -> bool:
        if not self.is_open or not self._write_buffer.has_room(priority) or priority in self._dropped:
            self._drop(sid, priority)
            return False
        subject, data, reply, headers = event.subject, event.data, event.reply, event.headers
        if not self.takes_headers:
            headers = b""
        elif self._wants_extras():
            headers = b"%bOverlay-Source: %b\r\n%b" % ((headers or _NO_HEADERS)[:-2], source, _LAST_LINES[priority])
        if reply or headers:
            line = _line(subject, sid, reply, len(headers), len(data))
        else:
            line = self._plain_line(subject, sid, len(data))
        self._write_buffer.add_event(line, headers, data, priority)
        self._flush_soon()
        return True

    def send_answer(self, sid: bytes, subject: bytes, data: bytes) -> None:
        self.send(_message(subject, sid, b"", data))

    def send_no_responders(self, sid: bytes, request: Event) -> None:
        self.send(_message(request.reply, sid, b"NATS/1.0 503\r\nNats-Subject: %b\r\n\r\n" % request.subject, b""))

    def send_gap(self, gap: Gap) -> None:
        """Nobody here knows the subjects of events that never came, so every subscription hears of it."""
        if self._wants_extras():
            missed = b"%d%b\r\nOverlay-Source: %b" % (gap.missed, b"" if gap.exact else b"+", gap.source.encode())
            for subscription in [each for each in self.subscriptions.values() if each is not self.extras]:
                self._send_gap(subscription.sid, b"lost", missed, gap.priority)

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
        if self._connection.defers_output():
            return
        self._write_buffer.flush()
        for priority in list(self._dropped):
            if self._write_buffer.is_empty(priority):
                for sid, count in self._dropped.pop(priority).items():
                    self._send_gap(sid, b"slow", b"%d" % count, priority)
                self._write_buffer.flush()

    def _plain_line(self, subject: bytes, sid: bytes, size: int) -> bytes:
        if size != self._line_size or sid is not self._line_sid or subject != self._line_subject:
            self._line_subject, self._line_sid, self._line_size = subject, sid, size
            self._line = _line(subject, sid, b"", 0, size)
        return self._line

    def _may_send(self) -> bool:
        if self.is_open and self._write_buffer.is_overflowing():
            self._cut_off_as_slow()
        self._flush_soon()
        return self.is_open

    def _flush_soon(self) -> None:
        if not self._wants_flush:
            self._wants_flush = True
            self._broker.flush_soon(self)

    def _wants_extras(self) -> bool:
        """Whether it asks for each event's source, and for gaps."""
        return self.extras is not None and self.subscriptions.get(self.extras.sid) is self.extras

    def _send_gap(self, sid: bytes, cause: bytes, missed: bytes, priority: Priority) -> None:
        """A gap is a message on the subscription itself, so it stands where the events would have."""
        headers = b"NATS/1.0\r\nOverlay-Gap: %b\r\nOverlay-Missed: %b\r\n%b" % (cause, missed, _LAST_LINES[priority])
        self.send(_message(GAP_SUBJECT, sid, headers, b""), priority)

    def _drop(self, sid: bytes, priority: Priority) -> None:
        if not self.is_open:
            return
        if not self._wants_extras():
            self._cut_off_as_slow()  # the protocol has no other way to tell it
            return
        if not self._dropped:
            self._broker.counters.slow_consumers += 1
            report("warning", "slow-client", f"{self.label} reads too slowly, and misses events until it catches up")
        dropped = self._dropped.setdefault(priority, {})
        dropped[sid] = dropped.get(sid, 0) + 1

    def _cut_off_as_slow(self) -> None:
        self._broker.counters.slow_consumers += 1
        report("warning", "slow-client", f"{self.label} reads too slowly, and is disconnected; see --max-pending")
        self._write_buffer.discard()
        self._connection.close("Slow Consumer")


def _line(subject: bytes, sid: bytes, reply: bytes, header_bytes: int, data_bytes: int) -> bytes:
    if reply:
        sid = b"%b %b" % (sid, reply)
    if header_bytes:
        return b"HMSG %b %b %d %d\r\n" % (subject, sid, header_bytes, header_bytes + data_bytes)
    return b"MSG %b %b %d\r\n" % (subject, sid, data_bytes)


def _message(subject: bytes, sid: bytes, headers: bytes, data: bytes) -> bytes:
    return b"%b%b%b\r\n" % (_line(subject, sid, b"", len(headers), len(data)), headers, data)
