# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""A tree as an ordered list, at about two bytes a node.

    route = varint(length of the children << 2 | role) [varint(seq_distance)] child*
    child = varint(the parent's number for the link) route

A relay hands each child that child's own route, so routes shrink on their way and cannot loop. `seq_distance`
addresses a node: it says how many batch numbers ago the source last addressed that node. 0 stands for a node that only
relays. Roles 0 and 1 are that distance, and with role 2 it follows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Final

from overlayd.wire import varint
from overlayd.wire.buffers import Buffer
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError

_RELAY: Final = 0
_DISTANCE_ONE: Final = 1
_DISTANCE_GIVEN: Final = 2

# Each sender's children in send order, with its number for the link to each.
Branches = Mapping[NodeId, Sequence[tuple[int, NodeId]]]


def _route(seq_distance: int, children: bytes) -> bytes:
    if seq_distance < _DISTANCE_GIVEN:
        return varint.encode(len(children) << 2 | seq_distance) + children
    return varint.encode(len(children) << 2 | _DISTANCE_GIVEN) + varint.encode(seq_distance) + children


def downward(branches: Branches, top: NodeId) -> list[NodeId]:
    """`top` and all below it, each after its parent."""
    nodes = [top]
    for node in nodes:
        nodes.extend([child for _, child in branches.get(node, ())])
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
    route = _route(_DISTANCE_ONE, b"")
    for number in reversed(numbers):
        route = _route(_RELAY, varint.encode(number) + route)
    return route


def decode(route: bytes) -> tuple[int, list[tuple[int, bytes]]]:
    """This node's `seq_distance`, and each child's link number and route."""
    reader, children = RouteReader(), []
    reader.open(Buffer.of(route), 0, len(route))
    while reader.next_child():
        children.append((reader.link_number, route[reader.child_start : reader.child_end]))
    return reader.seq_distance, children


class RouteReader:
    """Walks over the children of a route where it lies, without copying it."""

    def __init__(self) -> None:
        self.seq_distance = 0
        self.link_number = 0
        self.child_start = self.child_end = 0  # of the child's own route
        self._buffer = Buffer(0)
        self._place = self._end = 0

    def open(self, buffer: Buffer, start: int, end: int) -> None:
        self._buffer, self._place, self._end = buffer, start, end
        head = self._varint()
        self.seq_distance = head & 3
        if self.seq_distance == _DISTANCE_GIVEN:
            self.seq_distance = self._varint()
        elif self.seq_distance > _DISTANCE_GIVEN:
            raise WireError("a route gives an unknown role")
        if self._place + (head >> 2) != end:
            raise WireError("a route's length is wrong")

    def next_child(self) -> bool:
        if self._place == self._end:
            return False
        self.link_number = self._varint()
        self.child_start = self._place
        head = self._varint()
        if head & 3 == _DISTANCE_GIVEN:
            self._varint()
        if head >> 2 > self._end - self._place:
            raise WireError("a child's route is cut short")
        self._place += head >> 2
        self.child_end = self._place
        return True

    def _varint(self) -> int:
        number = shift = 0
        while self._place < self._end and shift < 63:
            byte = self._buffer.get(self._place, 1)
            self._place += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
            shift += 7
        raise WireError("a number is cut short or too long")
