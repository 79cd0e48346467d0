"""A batch is the events that travel together, and its bytes are what fragments carry.

    msgpack [source's name, [[node id, queue group]...], [[subject, data, reply subject, headers]...]]

Each queue group is served by the node that stands beside it. Further fields at the end of any array
of fixed length are ignored.
"""

from collections.abc import Sequence
from typing import Any, Final

import msgpack

from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError

MAX_ITEMS: Final = 1 << 17


def unpack(data: bytes) -> object:
    """Any msgpack value, with arrays as tuples, and no more room set aside than the bytes could fill."""
    try:
        return msgpack.unpackb(data, use_list=False, max_array_len=min(len(data), MAX_ITEMS))
    except (ValueError, TypeError, msgpack.UnpackException):
        raise WireError("bytes that are not msgpack") from None


def encode(source: str, queues: Sequence[tuple[NodeId, bytes]], events: Sequence[object]) -> bytes:
    encoded: bytes = msgpack.packb((source, queues, events))
    return encoded


def decode(data: bytes) -> tuple[str, tuple[Any, ...], tuple[Any, ...]]:
    """The name, the queue groups and the events, with every type checked."""
    fields = unpack(data)
    if not isinstance(fields, tuple) or len(fields) < 3 or not isinstance(fields[0], str):
        raise WireError("a batch has no source")
    return fields[0], _rows_of_bytes(fields[1], 2), _rows_of_bytes(fields[2], 4)


def _rows_of_bytes(rows: object, width: int) -> tuple[Any, ...]:
    if not isinstance(rows, tuple):
        raise WireError("a batch has a wrong field")
    for row in rows:
        if not isinstance(row, tuple) or len(row) < width:
            raise WireError("a batch has a wrong field")
        for field in row[:width]:
            if not isinstance(field, bytes):
                raise WireError("a batch has a wrong field")
    return rows
