"""The leaf node protocol of nats-server, without I/O. It has no specification: this follows server/leafnode.go.

LS+ subject [queue weight]          LMSG subject [reply | + reply queue... | | queue...] size
LS- subject [queue]                 HMSG, the same with the size of the headers before the total size
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from overlayd.daemon.nats.protocol import (
    LINE_TOO_LONG,
    MAX_OPTION_BYTES,
    PARSER_ERROR,
    UNKNOWN_OPERATION,
    Command,
    Violation,
)
from overlayd.node.api import Event
from overlayd.text import printable

MAX_LINE_BYTES = 64 << 10  # nats-server's own limit between servers, whose lines list queue groups
MAX_WEIGHT = (1 << 31) - 1

# A server takes an error with these words as a reason to hang up, and to stay away for 30 s.
LOOP_DETECTED = "Loop detected"
# Each server subscribes to a subject of its own under this prefix, and every server passes those on.
LOOP_PROBE_PREFIX = b"$LDS."
GATEWAY_REPLIES = (b"_GR_.>", b"$GR.*.>")  # only a server with gateways subscribes to these
# Subjects that never cross a leaf connection. Each site has its own system account, JetStream and MQTT sessions.
LOCAL_PREFIXES = (b"$SYS.", b"$JS.", b"$JSC.", b"$NRG.", b"$KV.", b"$OBJ.", b"$MQTT.", b"$OVERLAY.")

_NO_QUEUES: frozenset[bytes] = frozenset()
_is_count = re.compile(rb"[0-9]{1,18}").fullmatch


class Message(NamedTuple):
    """An event, and the queue groups for which the leaf found no member of its own."""

    event: Event
    queues: frozenset[bytes]


class Oversized(NamedTuple):
    """A message over the size limit, which was skipped."""

    subject: bytes


class Interest(NamedTuple):
    """An LS+, or with a weight of 0 an LS-."""

    pattern: bytes
    queue: bytes
    weight: int


Operation = Message | Oversized | Interest | Command | Violation


class _Heading(NamedTuple):
    subject: bytes
    reply: bytes
    queues: frozenset[bytes]
    header_bytes: int
    total_bytes: int


class Parser:
    """Reads what a leaf sends, split anywhere. The one word of a CONNECT or an -ERR is the rest of its line."""

    def __init__(self, max_payload_bytes: int) -> None:
        self._max_payload_bytes = max_payload_bytes
        self._data = bytearray()
        self._heading: _Heading | None = None  # of the message whose payload comes next
        self._skipping_bytes = 0
        self._last: tuple[bytes, _Heading] | None = None  # a stream tends to repeat its line
        self._broken = False

    @property
    def unread_bytes(self) -> int:
        return len(self._data)

    def feed(self, data: bytes) -> None:
        if not self._broken:
            self._data += data

    def take(self) -> Operation | None:
        """The next operation, or None until more input has come."""
        data = self._data
        while self._heading is None:
            if self._skipping_bytes:
                skipped = min(self._skipping_bytes, len(data))
                self._skipping_bytes -= skipped
                del data[:skipped]
            end = data.find(b"\n", 0, MAX_LINE_BYTES + 2) + 1
            if not end:
                return self._break(LINE_TOO_LONG) if len(data) >= MAX_LINE_BYTES + 2 else None
            line = bytes(data[:end])
            del data[:end]
            meaning = self._last[1] if self._last and self._last[0] == line else _read_line(line)
            if isinstance(meaning, _Heading):
                if meaning.total_bytes - min(meaning.header_bytes, MAX_OPTION_BYTES) > self._max_payload_bytes:
                    # The leaf cannot know our limit, and one client's large message must not cut off its whole site.
                    self._skipping_bytes = meaning.total_bytes + 2
                    return Oversized(meaning.subject)
                self._heading, self._last = meaning, (line, meaning)
            elif isinstance(meaning, Violation):
                return self._break(meaning.text)
            elif meaning is not None:
                return meaning
        subject, reply, queues, header_bytes, total_bytes = self._heading
        if len(data) < total_bytes + 2:
            return None
        self._heading = None
        if not data.startswith(b"\r\n", total_bytes):
            return self._break(UNKNOWN_OPERATION)
        event = Event(subject, bytes(data[header_bytes:total_bytes]), reply, bytes(data[:header_bytes]))
        del data[: total_bytes + 2]
        return Message(event, queues)

    def _break(self, text: str) -> Violation:
        self._broken = True
        self._data.clear()
        return Violation(text)


def _read_line(line: bytes) -> _Heading | Interest | Command | Violation | None:
    verb, *words = line.split() or [b""]
    match verb.upper(), words:
        case b"LMSG", [subject, *middle, size]:
            return _read_heading(subject, middle, b"0", size)
        case b"HMSG", [subject, *middle, header_size, size]:
            return _read_heading(subject, middle, header_size, size)
        case b"LS+", [pattern]:
            return Interest(pattern, b"", 1)
        case b"LS+", [pattern, queue, weight] if _is_count(weight):
            return Interest(pattern, queue, max(1, min(MAX_WEIGHT, int(weight))))
        case b"LS-", [pattern, *queues] if len(queues) <= 1:
            return Interest(pattern, b"".join(queues), 0)
        case b"PING" | b"PONG" as name, []:
            return Command(name, [])
        case b"CONNECT" | b"-ERR" as name, _:
            return Command(name, [line.strip()[len(name) :].strip()])
        case b"INFO" | b"+OK", _:
            return None
        case b"LMSG" | b"HMSG" | b"LS+" | b"LS-" | b"PING" | b"PONG", _:
            return Violation(PARSER_ERROR)
    return Violation(UNKNOWN_OPERATION)


def _read_heading(subject: bytes, middle: list[bytes], header_size: bytes, size: bytes) -> _Heading | Violation:
    if not _is_count(size) or not _is_count(header_size) or int(header_size) > int(size):
        return Violation(PARSER_ERROR)
    match middle:
        case [] | [_]:
            reply, queues = b"".join(middle), _NO_QUEUES
        case [b"+", reply, *names]:
            queues = frozenset(names)
        case [b"|", *names]:
            reply, queues = b"", frozenset(names)
        case _:
            return Violation(PARSER_ERROR)
    return _Heading(subject, reply, queues, int(header_size), int(size))


def encode_message(event: Event, queues: Sequence[bytes] = ()) -> bytes:
    subject, data, reply, headers = event.subject, event.data, event.reply, event.headers
    if queues:
        subject = b" ".join([subject, b"+ " + reply if reply else b"|", *queues])
    elif reply:
        subject = b"%b %b" % (subject, reply)
    if headers:
        return b"HMSG %b %d %d\r\n%b%b\r\n" % (subject, len(headers), len(headers) + len(data), headers, data)
    return b"LMSG %b %d\r\n%b\r\n" % (subject, len(data), data)


def encode_interest(pattern: bytes, queue: bytes, weight: int) -> bytes:
    if not weight:
        return b"LS- %b %b\r\n" % (pattern, queue) if queue else b"LS- %b\r\n" % pattern
    return b"LS+ %b %b %d\r\n" % (pattern, queue, min(MAX_WEIGHT, weight)) if queue else b"LS+ %b\r\n" % pattern


def encode_warning(text: str) -> bytes:
    """An error that the leaf only logs, even if the text quotes a user who wrote `LOOP_DETECTED`."""
    return b"-ERR '%b'\r\n" % printable(text).replace(LOOP_DETECTED, LOOP_DETECTED.lower()).encode()
