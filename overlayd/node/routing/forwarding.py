"""Passes fragments and routed messages on along the routes that they carry. Nothing is kept for any group."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.lazy import LazyModule
from overlayd.node.context import Context
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire import list_route, messages, packets, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    BUDGET,
    DEADLINE,
    FRAGMENT_BYTES,
    LIST_FRAGMENT,
    RELIABLE,
    REPAIR,
    ROUTED_MESSAGE,
    TRACE,
)

if TYPE_CHECKING:
    from overlayd.wire import bloom_route
else:
    bloom_route = LazyModule("overlayd.wire.bloom_route")

MAX_SEEN_FRAGMENTS: Final = 16_384


class ForwardingListener(Protocol):
    """Takes what is addressed to this node."""

    def on_fragment(self, payload: bytes, seq_distance: int) -> None: ...
    def on_routed_message(self, message: object) -> None: ...
    def on_trace_frame(self, link: Link, body: bytes) -> None: ...


class Forwarding:
    """Source routing: copies each frame to the links that its route names."""

    def __init__(self, context: Context, links: Links, table: Table, listener: ForwardingListener) -> None:
        self._listener = listener
        self._context = context
        self._links = links
        self._table = table
        self._relays = context.config.max_fanout != 0
        self._reader: bloom_route.Reader | None = None
        self._read_for: list[NodeId] = []
        self._seen: BoundedCache[tuple[bytes, int], bool] = BoundedCache(MAX_SEEN_FRAGMENTS)

    def on_frame(self, link: Link, kind: int, body: bytes) -> None:
        if kind not in (LIST_FRAGMENT, BLOOM_FRAGMENT, ROUTED_MESSAGE):
            if kind == TRACE:
                self._listener.on_trace_frame(link, body)
            return
        route, payload = packets.route_and_payload(body)
        if kind != ROUTED_MESSAGE:
            packets.check_fragment(payload)
        if kind == BLOOM_FRAGMENT:
            seq_distance, children = self._read_bloom(link, route, payload)
        else:
            seq_distance, children = list_route.decode(route)
        if children and not self._relays:
            self._context.drops["not_a_relay"] += 1
        elif children:
            self.send(kind, children, payload)
            if kind != ROUTED_MESSAGE:
                self._context.counters["fragments_forwarded"] += len(children)
        if seq_distance and kind == ROUTED_MESSAGE:
            self._listener.on_routed_message(messages.decode(payload))
        elif seq_distance:
            self._listener.on_fragment(payload, seq_distance)

    def send(self, kind: int, children: list[tuple[int, bytes]], payload: bytes) -> None:
        """Queue a copy for each child, in order."""
        flags = REPAIR if kind == ROUTED_MESSAGE else payload[0]
        expires_us = self._context.now_us + int.from_bytes(payload[-BUDGET.size :]) if flags & DEADLINE else NEVER
        for number, route in children:
            link = self._links.by_number.get(number)
            if link is None:
                self._context.drops["unknown_link"] += number != 0  # which only marks where second copies begin
            elif flags & REPAIR:
                link.send_urgent(packets.routed_frame(kind, route, payload))
            elif flags & RELIABLE:
                link.send_reliable(packets.routed_frame(kind, route, payload))
            else:
                link.send_best_effort(packets.routed_frame(kind, route, payload), expires_us)

    def send_message(self, node: NodeId, message: tuple[object, ...]) -> bool:
        """Send a message along the best path to a node, if there is one."""
        path = self._table.path_to(node)
        if path:
            self.send_message_along(paths.link_numbers(path), message)
        return bool(path)

    def send_message_along(self, numbers: Sequence[int], message: tuple[object, ...]) -> None:
        self.send(ROUTED_MESSAGE, [(numbers[0], list_route.encode_path(numbers[1:]))], messages.encode(message))

    def _read_bloom(self, link: Link, route: bytes, payload: bytes) -> tuple[int, list[tuple[int, bytes]]]:
        by_peer = self._links.by_peer
        if self._reader is None:
            self._reader = bloom_route.Reader(self._context.id)
        if self._read_for != list(by_peer):
            self._read_for = list(by_peer)
            self._reader.set_neighbours(self._read_for)
        seq_distance, neighbours = self._reader.read(route)
        # Each first hop has its own filter, and a false copy under one must not shut out the true copy under another.
        mark = payload[:FRAGMENT_BYTES], hash(route[1:])
        if self._seen.get(mark) or payload.startswith(self._context.id, 1):
            self._context.drops["duplicate"] += 1
            return 0, []
        self._seen.put(mark, True)
        onward = bloom_route.next_hop(route) if neighbours else b""
        return seq_distance, [(by_peer[node].number, onward) for node in neighbours if node != link.peer]
