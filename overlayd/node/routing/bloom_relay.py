"""A relay's reading of routes that are Bloom filters."""

from functools import cached_property
from typing import TYPE_CHECKING, Final

from overlayd.cache import BoundedCache
from overlayd.lazy import LazyModule
from overlayd.node.context import Context
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire.datagrams import NodeId

if TYPE_CHECKING:
    from overlayd.wire import bloom_route
else:
    bloom_route = LazyModule("overlayd.wire.bloom_route")

MAX_SEEN_FRAGMENTS: Final = 16_384


class BloomRelay:
    """Tests this node's links against a filter, and stops the copies that false positives bring a second time."""

    def __init__(self, context: Context, links: Links) -> None:
        self._context = context
        self._links = links
        self._read_for: list[NodeId] = []
        self._seen: BoundedCache[tuple[bytes, int], bool] = BoundedCache(MAX_SEEN_FRAGMENTS)

    @cached_property
    def _reader(self) -> "bloom_route.Reader":
        return bloom_route.Reader(self._context.id)

    def read(self, link: Link, route: bytes, header: bytes) -> tuple[int, list[tuple[int, bytes]]]:
        """This node's `seq_distance` and children, for a fragment with this header that came by this link."""
        by_peer = self._links.by_peer
        if self._read_for != list(by_peer):
            self._read_for = list(by_peer)
            self._reader.set_neighbours(self._read_for)
        seq_distance, neighbours = self._reader.read(route)
        # Each first hop has its own filter, and a false copy under one must not shut out the true copy under another.
        mark = header, hash(route[1:])
        if self._seen.get(mark) or header.startswith(self._context.id, 1):
            self._context.drops["duplicate"] += 1
            return 0, []
        self._seen.put(mark, True)
        onward = bloom_route.next_hop(route) if neighbours else b""
        return seq_distance, [(by_peer[node].number, onward) for node in neighbours if node != link.peer]
