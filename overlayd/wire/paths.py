"""Paths as routing announces them, and as the table keeps them: one `bytes` each.

    path = total delay (4 bytes), node, (number, delay (4 bytes), number, node)*

Delays are in microseconds. A link's two numbers are those that its ends gave it, and each stands next to that end's
id. So a link's name, id and number, is found in a path by searching for its bytes.
"""

from collections.abc import Container, Iterable
from struct import Struct
from typing import Final

from overlayd.wire.datagrams import ID_BYTES, NodeId

MAX_HOPS: Final = 64
MAX_LINK_DELAY_US: Final = 30_000_000

HOP: Final = Struct("!8sHIH8s")  # near end, its number, delay, the far end's number, far end
_START: Final = Struct("!I8s")
_STEP: Final = Struct("!I8sHIH")
_ID: Final = ID_BYTES
_COST: Final = 4
_START_BYTES: Final = _START.size
_HOP_STRIDE: Final = HOP.size - ID_BYTES
_NAME_BYTES: Final = ID_BYTES + 2

WHOLE_NODE: Final = 0  # in place of a link's number: all links of a node that has left


def origin(node: NodeId) -> bytes:
    return _START.pack(0, node)


def extend(path: bytes, node: NodeId, number: int, delay_us: int, peer_number: int) -> bytes:
    """The path of `node`, whose link leads to the neighbour that announced `path`."""
    return _STEP.pack(cost_us(path) + delay_us, node, number, delay_us, peer_number) + path[_COST:]


def is_path(path: bytes, announcer: NodeId) -> bool:
    hops = hop_count(path)
    return (
        0 <= hops <= MAX_HOPS
        and len(path) == _START_BYTES + hops * _HOP_STRIDE
        and path.startswith(announcer, _COST)
        and cost_us(path) <= hops * MAX_LINK_DELAY_US
    )


def cost_us(path: bytes) -> int:
    high = path[0]
    return high << 24 | path[1] << 16 | path[2] << 8 | path[3]


def destination(path: bytes) -> NodeId:
    return path[-_ID:]


def hop_count(path: bytes) -> int:
    return (len(path) - _START_BYTES) // _HOP_STRIDE


def nodes(path: bytes) -> list[NodeId]:
    return [path[place : place + _ID] for place in range(_COST, len(path), _HOP_STRIDE)]


def hops(path: bytes) -> list[bytes]:
    """Each link on the path, for `HOP` to unpack."""
    return [path[place : place + _HOP_STRIDE + _ID] for place in range(_COST, len(path) - _ID, _HOP_STRIDE)]


def link_numbers(path: bytes) -> list[int]:
    """The number by which each node on the path knows its link onward."""
    return [path[place] << 8 | path[place + 1] for place in range(_START_BYTES, len(path), _HOP_STRIDE)]


def marks(node: NodeId, number: int) -> tuple[bytes, ...]:
    """Bytes of which a path holds one if, and only if, it crosses that link."""
    if number == WHOLE_NODE:
        return (node,)
    written = number.to_bytes(2)
    return node + written, written + node


def crossing(candidates: Iterable[bytes], node: NodeId, marked: tuple[bytes, ...]) -> list[NodeId]:
    """The destinations of those paths that hold the marks of a link of `node`."""
    first, last = marked[0], marked[-1]
    return [destination(path) for path in candidates if path.find(node) >= 0 and (first in path or last in path)]


def hop_is_marked(hop: bytes, marked: Container[bytes]) -> bool:
    return hop[:_NAME_BYTES] in marked or hop[-_NAME_BYTES:] in marked or hop[:_ID] in marked or hop[-_ID:] in marked


def is_marked(path: bytes, marked: Container[bytes]) -> bool:
    if destination(path) in marked:
        return True
    for hop in hops(path):  # noqa: SIM110, as a generator would not compile
        if hop_is_marked(hop, marked):
            return True
    return False
