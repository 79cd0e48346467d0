"""Cuts a batch into fragments that fit a datagram beside their route."""

from typing import Final, NamedTuple

from overlayd.node.api import Options
from overlayd.wire.datagrams import NodeId
from overlayd.wire.fragments import Fragments
from overlayd.wire.packets import BUDGET, DEADLINE, FRAGMENT_OVERHEAD_BYTES, FRAGMENT_ROOM, RELIABLE, WRAP

MIN_FRAGMENT_BYTES: Final = 768  # a route that leaves less room than this spills into a further packet
USUAL_ROUTE_BYTES: Final = 24


class Shape(NamedTuple):
    """What an event looks like on the wire."""

    fragments: int
    wire_bytes: int  # of each


def shape_of(size: int, route_bytes: int = USUAL_ROUTE_BYTES) -> Shape:
    count = _count(size, route_bytes)
    return Shape(count, -(-size // count) + route_bytes + FRAGMENT_OVERHEAD_BYTES)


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
    return max(1, -(-size // max(MIN_FRAGMENT_BYTES, FRAGMENT_ROOM - route_bytes)))
