"""Paths as routing announces them, and as the table keeps them: one `bytes` each.

    path = total delay (4 bytes), node, (number, delay (4 bytes), number, node)*

Delays are in microseconds. A link's two numbers are those that its ends gave it, and each stands next to that end's
id. So a link's name, id and number, is found in a path by searching for its bytes.
"""

from collections.abc import Container, Iterator
from struct import Struct
from typing import Final

from overlayd.wire.datagrams import ID_BYTES, NodeId

MAX_HOPS: Final = 64
MAX_LINK_DELAY_US: Final = 30_000_000

HOP: Final = Struct("!8sHIH8s")  # near end, its number, delay, the far end's number, far end
_START: Final = Struct("!I8s")
_STEP: Final = Struct("!I8sHIH")
_COST_BYTES: Final = 4
_HOP_STRIDE: Final = HOP.size - ID_BYTES
_NAME_BYTES: Final = ID_BYTES + 2

WHOLE_NODE: Final = 0  # in place of a link's number: all links of a node that has left


def origin(node: NodeId) -> bytes:
    return _START.pack(0, node)


def extend(path: bytes, node: NodeId, number: int, delay_us: int, peer_number: int) -> bytes:
    """The path of `node`, whose link leads to the neighbour that announced `path`."""
    return _STEP.pack(cost_us(path) + delay_us, node, number, delay_us, peer_number) + path[_COST_BYTES:]


def is_path(path: bytes, announcer: NodeId) -> bool:
    hops, rest = divmod(len(path) - _START.size, _HOP_STRIDE)
    return (
        0 <= hops <= MAX_HOPS
        and not rest
        and path.startswith(announcer, _COST_BYTES)
        and cost_us(path) <= hops * MAX_LINK_DELAY_US
    )


def cost_us(path: bytes) -> int:
    return path[0] << 24 | path[1] << 16 | path[2] << 8 | path[3]


def destination(path: bytes) -> NodeId:
    return path[-ID_BYTES:]


def hop_count(path: bytes) -> int:
    return (len(path) - _START.size) // _HOP_STRIDE


def nodes(path: bytes) -> list[NodeId]:
    return [path[place : place + ID_BYTES] for place in range(_COST_BYTES, len(path), _HOP_STRIDE)]


def hops(path: bytes) -> Iterator[bytes]:
    """Each link on the path, for `HOP` to unpack."""
    for place in range(_COST_BYTES, len(path) - ID_BYTES, _HOP_STRIDE):
        yield path[place : place + HOP.size]


def link_numbers(path: bytes) -> list[int]:
    """The number by which each node on the path knows its link onward."""
    return [path[place] << 8 | path[place + 1] for place in range(_START.size, len(path), _HOP_STRIDE)]


def marks(node: NodeId, number: int) -> tuple[bytes, ...]:
    """Bytes of which a path holds one if, and only if, it crosses that link."""
    if number == WHOLE_NODE:
        return (node,)
    written = number.to_bytes(2)
    return node + written, written + node


def hop_is_marked(hop: bytes, marked: Container[bytes]) -> bool:
    return (
        hop[:_NAME_BYTES] in marked
        or hop[-_NAME_BYTES:] in marked
        or hop[:ID_BYTES] in marked
        or hop[-ID_BYTES:] in marked
    )


def is_marked(path: bytes, marked: Container[bytes]) -> bool:
    if destination(path) in marked:
        return True
    return any(hop_is_marked(hop, marked) for hop in hops(path))
