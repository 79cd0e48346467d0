# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A batch is the events that travel together, and its bytes are what fragments carry.

    msgpack [source's name, [[node id, queue group]...], [[subject, data, reply subject, headers]...], extras...]

Each queue group is served by the node that stands beside it. The `Extras` are of protocol 2, and are left out when they
all have their defaults. Further fields at the end of any array of fixed length are ignored.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Final, NamedTuple, TypeVar

import msgpack

from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.names import is_node_name

MAX_ITEMS: Final = 1 << 17

_new_tuple: Final[Any] = tuple.__new__  # far quicker than a NamedTuple's own constructor
Row = TypeVar("Row")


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


def encode(
    source: str, queues: Sequence[tuple[NodeId, bytes]], events: Sequence[object], extras: Extras = NO_EXTRAS
) -> bytes:
    fields = (source, queues, events) if extras == NO_EXTRAS else (source, queues, events, *extras)
    encoded: bytes = msgpack.packb(fields)
    return encoded


def decode(data: bytes) -> tuple[str, tuple[Any, ...], tuple[Any, ...], Extras]:
    """The name, the queue groups, the events and the extras, with every type checked."""
    fields = unpack(data)
    if not isinstance(fields, tuple) or len(fields) < 3 or not isinstance(fields[0], str):
        raise WireError("a batch has no source")
    extras = _extras(fields[3:]) if len(fields) > 3 else NO_EXTRAS
    return fields[0], _rows_of_bytes(fields[1], 2), _rows_of_bytes(fields[2], 4), extras


def as_events(rows: tuple[Any, ...], event_type: type[Row]) -> list[Row]:
    """The events that `decode` gave, as named tuples."""
    return [_new_tuple(event_type, row if len(row) == 4 else row[:4]) for row in rows]


def reply_subjects(rows: tuple[Any, ...]) -> list[bytes]:
    return [row[2] for row in rows if row[2]]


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
