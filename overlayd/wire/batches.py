# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A batch is the events that travel together, and its bytes are what fragments carry.

    msgpack [source's name, [[node id, queue group]...], [[subject, data, reply subject, headers]...], extras...]

Each queue group is served by the node that stands beside it. The `Extras` are of protocol 2, and are left out when they
all have their defaults. Further fields at the end of any array of fixed length are ignored.

The events' rows are written here, and read here if they have the usual form. The msgpack library does all the rest. It
would make a tuple of each row, and copy large data twice.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Final, NamedTuple

import msgpack

from overlayd.wire.buffers import Buffer
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.names import is_node_name

MAX_ITEMS: Final = 1 << 17
EVENT_OVERHEAD_BYTES: Final = 12  # about what a row adds to its fields

_MAX_ROW_OVERHEAD_BYTES: Final = 21
_LARGE_BYTES: Final = 2048  # data of this size goes into the batch without passing through the rows' buffer
# From the msgpack specification. The low bits of the "fix" forms are their length.
_FIXARRAY, _FIXSTR, _BIN8, _BIN16, _BIN32, _STR8, _ARRAY16, _ARRAY32 = 0x90, 0xA0, 0xC4, 0xC5, 0xC6, 0xD9, 0xDC, 0xDD


class Event:
    """What a client publishes. Its `headers` are a NATS header block, which the mesh does not look into."""

    __slots__ = ("data", "headers", "reply", "subject")

    def __init__(self, subject: bytes, data: bytes, reply: bytes = b"", headers: bytes = b"") -> None:
        self.subject = subject
        self.data = data
        self.reply = reply
        self.headers = headers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Event) and self.is_like(other) and self.data == other.data

    def __hash__(self) -> int:
        return hash((self.subject, self.data, self.reply, self.headers))

    def __repr__(self) -> str:
        return f"Event({self.subject!r}, {self.data!r}, {self.reply!r}, {self.headers!r})"

    def is_like(self, other: Event) -> bool:
        """Whether the two differ in their data at most."""
        return self.subject == other.subject and self.reply == other.reply and self.headers == other.headers

    def with_headers(self, headers: bytes) -> Event:
        return new_event(self.subject, self.data, self.reply, headers)

    def batch_bytes(self) -> int:
        return len(self.subject) + len(self.data) + len(self.reply) + len(self.headers) + EVENT_OVERHEAD_BYTES


def new_event(subject: bytes, data: bytes, reply: bytes, headers: bytes) -> Event:
    """The constructor for compiled callers, who so avoid a Python call."""
    event = Event.__new__(Event)
    event.subject, event.data, event.reply, event.headers = subject, data, reply, headers
    return event


class JobTerms(NamedTuple):
    """What a node needs to know to hand a queue group's event on, when it has no worker for it."""

    publisher: str  # the node at which the event was published
    to: tuple[str, ...] = ()  # the nodes that may serve it, if not all
    not_at_publisher: bool = False  # the only worker there is the publishing client, which wants no echo
    hand_ons: int = 0  # so far; after the first, the event is not for plain subscribers
    redelivered: bool = False  # a worker may have had it already


class Extras(NamedTuple):
    """What protocol 2 says about all the events of a batch."""

    origin: bytes = b""  # the NATS cluster that they came from
    foreign_replies: bool = False  # some reply subject has no subscriber at the source
    terms: JobTerms | None = None


NO_EXTRAS: Final = Extras()


def unpack(data: bytes) -> object:
    """Any msgpack value, with arrays as tuples, and no more room set aside than the bytes could fill."""
    try:
        return msgpack.unpackb(data, use_list=False, max_array_len=min(len(data), MAX_ITEMS))
    except (ValueError, TypeError, msgpack.UnpackException):
        raise WireError("bytes that are not msgpack") from None


def largest(events: list[Event]) -> int:
    """The most bytes of data and headers in any of the events."""
    most = 0
    for event in events:
        most = max(most, len(event.data) + len(event.headers))
    return most


def fitting(events: list[Event], start: int, room_bytes: int) -> tuple[int, int]:
    """The end of those events from `start` on that fit into the room, and their bytes."""
    end, size = start, 0
    while end < len(events):
        event = events[end]
        if size + event.batch_bytes() > room_bytes:
            break
        size += event.batch_bytes()
        end += 1
    return end, size


def reply_subjects(events: list[Event]) -> list[bytes]:
    replies = []
    for event in events:
        if event.reply:
            replies.append(event.reply)
    return replies


def encode(
    source: str, queues: Sequence[tuple[NodeId, bytes]], events: list[Event], extras: Extras = NO_EXTRAS
) -> bytes:
    head, tail = _around_rows(source, tuple(queues), extras)
    count, room = len(events), _MAX_ROW_OVERHEAD_BYTES
    for event in events:
        room += _MAX_ROW_OVERHEAD_BYTES + len(event.subject) + len(event.reply) + len(event.headers)
        room += len(event.data) if len(event.data) < _LARGE_BYTES else 0
    rows, pieces = Buffer(room), [head]
    if count < 16:
        at = _put_head(rows, 0, _FIXARRAY | count, 0, 0)
    else:
        at = _put_head(rows, 0, _ARRAY32, 4, count) if count >> 16 else _put_head(rows, 0, _ARRAY16, 2, count)
    for event in events:
        at = _put_bytes(rows, _put_head(rows, at, _FIXARRAY | 4, 0, 0), event.subject)
        if len(event.data) < _LARGE_BYTES:
            at = _put_bytes(rows, at, event.data)
        else:
            pieces.append(rows.read(0, _put_length(rows, at, len(event.data))))
            pieces.append(event.data)
            at = 0
        at = _put_bytes(rows, _put_bytes(rows, at, event.reply), event.headers)
    pieces.append(rows.read(0, at))
    pieces.append(tail)
    return b"".join(pieces)


@lru_cache(maxsize=256)
def _around_rows(source: str, queues: tuple[tuple[NodeId, bytes], ...], extras: Extras) -> tuple[bytes, bytes]:
    after = () if extras == NO_EXTRAS else extras
    whole, tail = msgpack.packb((source, queues, (), *after)), msgpack.packb(after)[1:]
    return whole[: -len(tail) - 1], tail


def _put_head(rows: Buffer, at: int, marker: int, length_bytes: int, length: int) -> int:
    rows.put(at, 1 + length_bytes, marker << 8 * length_bytes | length)
    return at + 1 + length_bytes


def _put_length(rows: Buffer, at: int, length: int) -> int:
    if length >> 8 == 0:
        return _put_head(rows, at, _BIN8, 1, length)
    return _put_head(rows, at, _BIN32, 4, length) if length >> 16 else _put_head(rows, at, _BIN16, 2, length)


def _put_bytes(rows: Buffer, at: int, field: bytes) -> int:
    at = _put_length(rows, at, len(field))
    if field:
        rows.write(at, field, 0, len(field))
    return at + len(field)


def decode(data: bytes) -> tuple[str, tuple[Any, ...], list[Event], Extras]:
    """The name, the queue groups, the events and the extras, with every type checked."""
    return _UsualReader(data).batch() or decode_any(data)


def decode_any(data: bytes) -> tuple[str, tuple[Any, ...], list[Event], Extras]:
    """`decode` without its shortcut."""
    fields = unpack(data)
    if not isinstance(fields, tuple) or len(fields) < 3 or not isinstance(fields[0], str):
        raise WireError("a batch has no source")
    extras = _extras(fields[3:]) if len(fields) > 3 else NO_EXTRAS
    events = [new_event(row[0], row[1], row[2], row[3]) for row in _rows_of_bytes(fields[2], 4)]
    return fields[0], _rows_of_bytes(fields[1], 2), events, extras


class _UsualReader:
    """A shortcut through a batch without queue groups or extras. At any doubt it gives up, and `decode_any` judges."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0
        self._is_usual = True  # so far

    def batch(self) -> tuple[str, tuple[Any, ...], list[Event], Extras] | None:
        if self._number(1) != _FIXARRAY | 3:
            return None
        marker = self._number(1)
        if marker != _STR8 and marker >> 5 != _FIXSTR >> 5:
            return None
        name = self._bytes(self._number(1) if marker == _STR8 else marker - _FIXSTR, b"")
        if not name.isascii() or self._number(1) != _FIXARRAY:
            return None
        marker = self._number(1)
        if marker != _ARRAY16 and marker >> 4 != _FIXARRAY >> 4:
            return None
        events, subject, headers = [], b"", b""
        for _ in range(self._number(2) if marker == _ARRAY16 else marker - _FIXARRAY):
            if self._number(1) != _FIXARRAY | 4 or not self._is_usual:
                return None
            subject = self._field(subject)
            data = self._field(b"")
            reply = self._field(b"")
            headers = self._field(headers)
            events.append(new_event(subject, data, reply, headers))
        return (name.decode(), (), events, NO_EXTRAS) if self._is_usual and self._at == len(self._data) else None

    def _number(self, size: int) -> int:
        number = 0
        if size > len(self._data) - self._at:
            self._is_usual = False
            return 0
        for place in range(self._at, self._at + size):
            number = number << 8 | self._data[place]
        self._at += size
        return number

    def _field(self, likely: bytes) -> bytes:
        marker = self._number(1)
        if not _BIN8 <= marker <= _BIN32:
            self._is_usual = False
            return b""
        return self._bytes(self._number(1 << marker - _BIN8), likely)

    def _bytes(self, size: int, likely: bytes) -> bytes:
        """Gives `likely` itself if that is what comes, which saves a copy, and makes later comparisons quick."""
        start = self._at
        if size > len(self._data) - start:
            self._is_usual = False
            return b""
        self._at += size
        if size == len(likely) and (not size or self._data.startswith(likely, start)):
            return likely
        return self._data[start : start + size]


def _extras(fields: tuple[Any, ...]) -> Extras:
    origin, foreign_replies, terms = Extras(*fields[: len(NO_EXTRAS)])
    if not isinstance(origin, bytes) or not isinstance(foreign_replies, bool):
        raise WireError("a batch has a wrong field")
    return Extras(origin, foreign_replies, None if terms is None else _terms(terms))


def _terms(fields: Any) -> JobTerms:
    shape = [str, tuple, bool, int, bool]
    if isinstance(fields, tuple) and [type(field) for field in fields[: len(shape)]] == shape:
        terms = JobTerms(*fields[: len(shape)])
        names = (terms.publisher, *terms.to)
        if terms.hand_ons >= 0 and all(isinstance(name, str) and is_node_name(name) for name in names):
            return terms
    raise WireError("a batch has wrong terms for its jobs")


def _rows_of_bytes(rows: object, width: int) -> tuple[Any, ...]:
    if not isinstance(rows, tuple):
        raise WireError("a batch has a wrong field")
    for row in rows:
        if not isinstance(row, tuple) or len(row) < width:
            raise WireError("a batch has a wrong field")
        for place in range(width):
            if not isinstance(row[place], bytes):
                raise WireError("a batch has a wrong field")
    return rows
