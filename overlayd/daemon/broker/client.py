"""A client as the broker sees it: its options, its subscriptions, and the messages that go to it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.logs import report
from overlayd.node.api import Backpressure, Event

if TYPE_CHECKING:
    from overlayd.daemon.broker.subscriptions import Subscription

GAP_SUBJECT = b"$OVERLAY.GAP"
# Answers and notices go out past the limit on pending events, but not without end.
SPARE_BYTES = 8 << 20

_NO_HEADERS = b"NATS/1.0\r\n\r\n"


class Client:
    def __init__(
        self, label: str, write_buffer: WriteBuffer, unflushed: list["Client"], cut_off: Callable[[str], None]
    ) -> None:
        """A client with output puts itself in `unflushed`. `cut_off` ends its connection with an error."""
        self.label = label
        self.write_buffer = write_buffer
        self.subscriptions: dict[bytes, Subscription] = {}
        # The defaults are nats-server's, for a client that leaves them out of CONNECT.
        self.verbose = self.pedantic = self.echo = True
        self.takes_headers = self.no_responders = False
        self.extras_sid: bytes | None = None  # set while it asks for each event's source, and for gaps
        self.flows: dict[int, Backpressure] = {}  # of its latest publishes, by identity
        self.is_open = True
        self._unflushed = unflushed
        self._is_listed = False
        self.cut_off = cut_off
        self._dropped: dict[bytes, int] = {}  # by sid, since the client was last told

    def send(self, data: bytes) -> None:
        write_buffer = self.write_buffer
        if not self.is_open:
            return
        if len(write_buffer.buffer) > write_buffer.room_bytes + SPARE_BYTES and write_buffer.paused:
            self._cut_off_as_slow()
            return
        write_buffer.buffer += data
        if not self._is_listed:
            self._is_listed = True
            self._unflushed.append(self)

    def send_error(self, text: str) -> None:
        self.send(b"-ERR '%b'\r\n" % text.encode())

    def send_event(self, sid: bytes, event: Event, source: bytes) -> bool:
        """Says whether there was room."""
        write_buffer = self.write_buffer
        if len(write_buffer.buffer) > write_buffer.room_bytes or self._dropped or not self.is_open:
            self._drop(sid)
            return False
        if self.extras_sid is not None:
            headers = b"%bOverlay-Source: %b\r\n\r\n" % ((event.headers or _NO_HEADERS)[:-2], source)
        else:
            headers = event.headers
        self.send_message(sid, event.subject, event.data, event.reply, headers)
        write_buffer.buffered_events += 1
        return True

    def send_message(self, sid: bytes, subject: bytes, data: bytes, reply: bytes = b"", headers: bytes = b"") -> None:
        if reply:
            sid = b"%b %b" % (sid, reply)
        if headers and self.takes_headers:
            sizes = len(headers), len(headers) + len(data)
            self.send(b"HMSG %b %b %d %d\r\n%b%b\r\n" % (subject, sid, *sizes, headers, data))
        else:
            self.send(b"MSG %b %b %d\r\n%b\r\n" % (subject, sid, len(data), data))

    def send_gap(self, sid: bytes, cause: bytes, missed: int, exact: bool = True, source: bytes = b"") -> None:
        """A gap is a message on the subscription itself, so it stands where the events would have."""
        headers = b"NATS/1.0\r\nOverlay-Gap: %b\r\nOverlay-Missed: %d%b\r\n" % (cause, missed, b"" if exact else b"+")
        if source:
            headers += b"Overlay-Source: %b\r\n" % source
        self.send_message(sid, GAP_SUBJECT, b"", headers=headers + b"\r\n")

    def flush(self) -> None:
        self._is_listed = False
        self.write_buffer.flush()
        if self._dropped and self.write_buffer.is_empty:
            dropped, self._dropped = self._dropped, {}
            for sid, count in dropped.items():
                self.send_gap(sid, b"slow", count)
            self.write_buffer.flush()

    def _drop(self, sid: bytes) -> None:
        if not self.is_open:
            return
        if self.extras_sid is None:
            self._cut_off_as_slow()  # the protocol has no other way to tell it
            return
        if not self._dropped:
            self.write_buffer.counters.slow_consumers += 1
            report("warning", "slow-client", f"{self.label} reads too slowly, and misses events until it catches up")
        self._dropped[sid] = self._dropped.get(sid, 0) + 1

    def _cut_off_as_slow(self) -> None:
        self.write_buffer.counters.slow_consumers += 1
        report("warning", "slow-client", f"{self.label} reads too slowly, and is disconnected; see --max-pending")
        self.write_buffer.discard()
        self.cut_off("Slow Consumer")
