"""Cuts a batch into fragments that fit a datagram beside their route."""

from typing import Final, NamedTuple

from overlayd.node.api import Options
from overlayd.wire import packets
from overlayd.wire.datagrams import IP_UDP_BYTES, MAX_DATAGRAM_BYTES, NodeId
from overlayd.wire.fragments import Fragments
from overlayd.wire.packets import BUDGET, DEADLINE, FRAGMENT_OVERHEAD_BYTES, FRAGMENT_ROOM, RELIABLE, WRAP

MIN_STRIPED_BYTES: Final = 8 << 10  # of a batch that is not part of a heavy stream
MIN_FRAGMENT_BYTES: Final = 768  # a route that leaves less room than this spills into a further packet
USUAL_ROUTE_BYTES: Final = 24
ROUTE_BYTES_PER_NODE: Final = {"list": 2, "bloom": 5}
ROUTE_BYTES_PER_PACKET: Final = 48
MAX_PACKETS: Final = 16  # of one fragment
MIN_LONG_FRAGMENTS: Final = 64  # a relay waits for the whole of a fragment, so a batch should still have many
_SEGMENT_ROOM: Final = packets.BODY_BYTES - packets.FRAME_BYTES - packets.SEGMENT_HEADER.size
_FRAME_OVERHEAD_BYTES: Final = packets.BODY_BYTES - FRAGMENT_ROOM


class Shape(NamedTuple):
    """What an event looks like on the wire."""

    fragments: int
    wire_bytes: int  # of each


def shape_of(size: int, route_bytes: int = USUAL_ROUTE_BYTES) -> Shape:
    count = _count(size, route_bytes)
    return Shape(count, wire_bytes(-(-size // count), route_bytes))


def striped_shapes(size: int, receivers: int, options: Options) -> tuple[Shape, Shape]:
    """A striped batch as it leaves the source, whose one copy carries a whole tree, and as most relays send it."""
    at_source = shape_of(size, USUAL_ROUTE_BYTES // 2 + receivers * ROUTE_BYTES_PER_NODE[options.encoding])
    route_bytes = USUAL_ROUTE_BYTES // 2 if options.encoding == "list" else receivers * ROUTE_BYTES_PER_NODE["bloom"]
    return at_source, Shape(at_source.fragments, wire_bytes(-(-size // at_source.fragments), route_bytes))


def wire_bytes(data_bytes: int, route_bytes: int) -> int:
    """What one copy of a fragment puts on the wire."""
    if data_bytes + route_bytes <= FRAGMENT_ROOM:
        return data_bytes + route_bytes + FRAGMENT_OVERHEAD_BYTES
    frame_bytes = data_bytes + route_bytes + _FRAME_OVERHEAD_BYTES
    return frame_bytes + -(-frame_bytes // _SEGMENT_ROOM) * (IP_UDP_BYTES + MAX_DATAGRAM_BYTES - _SEGMENT_ROOM)


def cut(
    data: bytes, source: NodeId, number: int, routes: list[tuple[int, bytes]], options: Options, flags: int = 0
) -> Fragments:
    """`routes` are all that any of the fragments will take: the longest sets their size."""
    budget = b""
    if options.reliable:
        flags |= RELIABLE
    elif options.deadline_us is not None:
        flags, budget = flags | DEADLINE, BUDGET.pack(min(WRAP, options.deadline_us))
    count = _count(len(data), max([len(route) for _, route in routes], default=0) + len(budget))
    return Fragments(flags, source, number, data, count, budget)


def _count(size: int, route_bytes: int) -> int:
    """A long route would fill much of each packet, so a large batch's fragments then span several, and share it."""
    spanned = min(route_bytes // ROUTE_BYTES_PER_PACKET, size // (MIN_LONG_FRAGMENTS * FRAGMENT_ROOM), MAX_PACKETS)
    room = spanned * _SEGMENT_ROOM - _FRAME_OVERHEAD_BYTES if spanned > 1 else FRAGMENT_ROOM
    return max(1, -(-size // max(MIN_FRAGMENT_BYTES, room - route_bytes)))
