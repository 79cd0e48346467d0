"""A tree as an ordered list, at about two bytes a node.

    route = varint(length of the children << 2 | role) [varint(back)] child*
    child = varint(the parent's number for the link) route

A relay hands each child that child's own route, so routes shrink on their way and cannot loop. `back` addresses a
node: it says how many batch numbers ago the source last addressed that node. 0 stands for a node that only relays.
"""

from collections.abc import Mapping, Sequence
from typing import Final

from overlayd.wire import varint
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError

_RELAY: Final = 0
_BACK_ONE: Final = 1
_BACK_GIVEN: Final = 2

# Each sender's children in send order, with its number for the link to each.
Branches = Mapping[NodeId, Sequence[tuple[int, NodeId]]]


def _route(seq_distance: int, children: bytes) -> bytes:
    if seq_distance < _BACK_GIVEN:
        return varint.encode(len(children) << 2 | seq_distance) + children
    return varint.encode(len(children) << 2 | _BACK_GIVEN) + varint.encode(seq_distance) + children


def downward(branches: Branches, top: NodeId) -> list[NodeId]:
    """`top` and all below it, each after its parent."""
    nodes = [top]
    for node in nodes:
        nodes.extend(child for _, child in branches.get(node, ()))
    return nodes


def encode(branches: Branches, top: NodeId, seq_distances: Mapping[NodeId, int]) -> bytes:
    """The route that `top` is to be sent. Branches that address nobody are left out, and the whole may be empty."""
    routes: dict[NodeId, bytes] = {}
    for node in reversed(downward(branches, top)):
        children = [varint.encode(number) + routes[child] for number, child in branches.get(node, ()) if routes[child]]
        routes[node] = (
            _route(seq_distances.get(node, _RELAY), b"".join(children)) if children or node in seq_distances else b""
        )
    return routes[top]


def encode_path(numbers: Sequence[int]) -> bytes:
    """The route for a neighbour that is to pass something on over these links, to the node at their end."""
    route = _route(_BACK_ONE, b"")
    for number in reversed(numbers):
        route = _route(_RELAY, varint.encode(number) + route)
    return route


def decode(route: bytes) -> tuple[int, list[tuple[int, bytes]]]:
    """This node's `seq_distance`, and each child's link number and route."""
    head, place = varint.decode(route, 0)
    seq_distance = head & 3
    if seq_distance == _BACK_GIVEN:
        seq_distance, place = varint.decode(route, place)
    elif seq_distance > _BACK_GIVEN:
        raise WireError("a route gives an unknown role")
    if place + (head >> 2) != len(route):
        raise WireError("a route's length is wrong")
    children = []
    while place < len(route):
        number, start = varint.decode(route, place)
        head, place = varint.decode(route, start)
        if head & 3 == _BACK_GIVEN:
            _, place = varint.decode(route, place)
        place += head >> 2
        if place > len(route):
            raise WireError("a child's route is cut short")
        children.append((number, route[start:place]))
    return seq_distance, children
