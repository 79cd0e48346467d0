"""A tree as a Bloom filter of its directed links and its receivers.

    route = hops left, LISTED_ONLY | salt, slices, bits in a slice (2 bytes), the filter, (node id, varint(distance))*

A relay copies a fragment to each neighbour whose link is in the filter. A node is addressed with a distance of 1 if it
is in the filter itself, unless the list at the end says otherwise. The source puts every node that it knows through
the filter and lists the false positives there, so they waste copies but deliver nothing.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from struct import Struct
from typing import Final, NamedTuple

from pybloom_live.pybloom import BloomFilter, make_hashfuncs

from overlayd.cache import BoundedCache
from overlayd.wire import varint
from overlayd.wire.datagrams import ID_BYTES, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.list_route import Branches, downward

_HEAD: Final = Struct("!BBBH")
MIN_SLICES: Final = 8
MAX_SLICES: Final = 24
# A slice has 1/ln 2 bits for each key, so no filter that was built here is more than 69.4% full.
MAX_FILL: Final = 0.7
# False copies to expect for each node of the tree. At 1 they would multiply into a storm.
WASTE: Final = 0.01
SALTS: Final = 4
LISTED_ONLY: Final = 0x80  # no node is addressed by being in the filter
MAX_CACHED: Final = 128  # routes that a relay has read, and sets of masks
MAX_TESTED_LINKS: Final = 2000  # for each salt; the tests are made while an event waits


def _link_key(salt: int, sender: NodeId, child: NodeId) -> str:
    return f"{salt}:{sender.hex()}>{child.hex()}"


def _node_key(salt: int, node: NodeId) -> str:
    return f"{salt}:{node.hex()}"


def encode(
    branches: Branches,
    top: NodeId,
    seq_distances: Mapping[NodeId, int],
    *,
    degree: int,
    neighbours: Callable[[NodeId], Iterable[NodeId]],
    known: Collection[NodeId] | None,
) -> bytes:
    """The route that `top` is to be sent, in a mesh whose nodes have up to `degree` links.

    `neighbours` gives the links that the source knows of, and `known` all the nodes. With None for that, every
    receiver is listed by name.
    """
    nodes = downward(branches, top)
    depths = {top: 0}
    links: dict[tuple[NodeId, NodeId], None] = {}
    for node in nodes:
        for _, child in branches.get(node, ()):
            depths[child] = depths[node] + 1
            links[node, child] = None
    listed = {
        node: seq_distances[node]
        for node in nodes
        if node in seq_distances and (known is None or seq_distances[node] != 1)
    }
    implied = {node: None for node in nodes if node in seq_distances and node not in listed}
    others: list[tuple[NodeId, NodeId]] = []
    for node in nodes:
        if len(others) < MAX_TESTED_LINKS:
            others += [(node, other) for other in neighbours(node) if (node, other) not in links]

    slices = min(MAX_SLICES, max(MIN_SLICES, math.ceil(math.log2(max(degree, 1) / WASTE))))
    salt, bloom = _best_filter(links, implied, others, slices)
    for node in known or ():
        if node not in implied and node not in listed and _node_key(salt, node) in bloom:
            listed[node] = 0
    # A false copy can come by a longer way, and yet first.
    hops = min(255, 2 * max(depths.values()) + 4)
    head = _HEAD.pack(hops, salt | (LISTED_ONLY if known is None else 0), bloom.num_slices, bloom.bits_per_slice)
    bits: bytes = bloom.bitarray.tobytes()
    return head + bits + b"".join(node + varint.encode(seq_distance) for node, seq_distance in listed.items())


def _best_filter(
    links: Collection[tuple[NodeId, NodeId]],
    implied: Collection[NodeId],
    others: Collection[tuple[NodeId, NodeId]],
    slices: int,
) -> tuple[int, BloomFilter]:
    # Few sizes mean that relays seldom have to compute new masks.
    capacity = 8
    while capacity < len(links) + len(implied):
        capacity += capacity // 4
    tried = []
    for salt in range(SALTS):
        bloom = BloomFilter(capacity, 2.0**-slices)
        for key in [_link_key(salt, *link) for link in links] + [_node_key(salt, node) for node in implied]:
            bloom.add(key, skip_check=True)
        tried.append((sum(_link_key(salt, *link) in bloom for link in others), salt, bloom))
        if not tried[-1][0]:
            break
    return min(tried)[1:]


class Reading(NamedTuple):
    """What a filter says to one node: whether it is addressed, and whom to pass the fragment on to."""

    seq_distance: int
    children: list[NodeId]


class Reader:
    """Reads routes for one node, with its masks and its latest answers at hand."""

    def __init__(self, own: NodeId) -> None:
        self._own = own
        self._neighbours: tuple[NodeId, ...] = ()
        self._masks: BoundedCache[tuple[int, int, int], list[int]] = BoundedCache(MAX_CACHED)
        self._readings: BoundedCache[bytes, Reading] = BoundedCache(MAX_CACHED)

    def set_neighbours(self, neighbours: Iterable[NodeId]) -> None:
        self._neighbours = tuple(neighbours)
        self._masks.clear()
        self._readings.clear()

    def read(self, route: bytes) -> Reading:
        if len(route) < _HEAD.size:
            raise WireError("a Bloom route is cut short")
        rest = route[1:]
        reading = self._readings.get(rest) or self._readings.put(rest, self._compute_reading(rest))
        return reading if route[0] else Reading(reading.seq_distance, [])

    def _compute_reading(self, rest: bytes) -> Reading:
        route = b"\0" + rest
        _, salt, slices, slice_bits = _HEAD.unpack_from(route)
        place = _HEAD.size + (slices * slice_bits + 7) // 8
        if not MIN_SLICES <= slices <= MAX_SLICES or not slice_bits or place > len(route):
            raise WireError("a Bloom route's size is wrong")
        bits = int.from_bytes(route[_HEAD.size : place], "little")
        if bits.bit_count() > MAX_FILL * slices * slice_bits:
            raise WireError("a Bloom route is too full")
        shape = salt & ~LISTED_ONLY, slices, slice_bits
        own_mask, *link_masks = self._masks.get(shape) or self._masks.put(shape, self._compute_masks(*shape))
        seq_distance = int(not salt & LISTED_ONLY and bits & own_mask == own_mask)
        while place < len(route):
            node = route[place : place + ID_BYTES]
            given, place = varint.decode(route, place + ID_BYTES)
            if node == self._own:
                seq_distance = given
        links = zip(self._neighbours, link_masks, strict=True)
        return Reading(seq_distance, [neighbour for neighbour, mask in links if bits & mask == mask])

    def _compute_masks(self, salt: int, slices: int, slice_bits: int) -> list[int]:
        hashes, _ = make_hashfuncs(slices, slice_bits)
        keys = [_node_key(salt, self._own), *(_link_key(salt, self._own, other) for other in self._neighbours)]
        return [sum(1 << (row * slice_bits + bit) for row, bit in enumerate(hashes(key))) for key in keys]


def next_hop(route: bytes) -> bytes:
    return bytes([route[0] - 1]) + route[1:]
