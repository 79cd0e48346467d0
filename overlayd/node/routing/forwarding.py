# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Passes fragments and routed messages on along the routes that they carry. Nothing is kept for any group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from overlayd.node.context import Context
from overlayd.node.routing.bloom_relay import BloomRelay
from overlayd.node.routing.table import Table
from overlayd.node.transport.lanes import Run
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire import list_route, messages, paths
from overlayd.wire.buffers import Buffer, Spans
from overlayd.wire.datagrams import ID_BYTES, MAX_DATAGRAM_BYTES, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.fragments import FragmentRun, Fragments
from overlayd.wire.list_route import RouteReader
from overlayd.wire.packets import (
    BLOOM_FRAGMENT,
    BUDGET_BYTES,
    DEADLINE,
    FRAGMENT_BYTES,
    FRAGMENT_INDEX_AT,
    FRAME_BYTES,
    LIST_FRAGMENT,
    RELIABLE,
    ROUTED_BYTES,
    ROUTED_MESSAGE,
    SECOND_COPIES,
    TRACE,
)


class ForwardingListener(Protocol):
    """Takes what is addressed to this node."""

    def on_fragments(self, run: FragmentRun) -> None: ...
    def on_routed_message(self, message: object) -> None: ...
    def on_trace_frame(self, link: Link, body: bytes) -> None: ...


class Forwarding:
    """Source routing: copies each frame to the links that its route names, and gathers this node's fragments."""

    def __init__(self, context: Context, links: Links, table: Table, listener: ForwardingListener) -> None:
        self._listener = listener
        self._counters = context.counters
        self._drops = context.drops
        self._by_number = links.by_number
        self._table = table
        self._relays = context.config.max_fanout != 0
        self._bloom = BloomRelay(context, links)
        self._route = RouteReader()
        self._frame = Buffer(MAX_DATAGRAM_BYTES)  # the copy that is being made
        self._copies = 0  # of fragments, not counted yet
        # The run of fragments for this node that is being gathered.
        self._run_data = Spans(Buffer(0))  # in the buffer of the frames
        self._run_at = 0  # of its first payload there
        self._run_length = self._run_step = self._run_bytes = self._run_seq_distance = 0

    def on_frames(self, frames: Spans) -> None:
        """A fault with one frame keeps no other from its way, since their packets are acknowledged."""
        buffer, fault = frames.buffer, None
        for index in range(frames.count + 1):
            try:
                if index < frames.count:
                    start = frames.start(index)
                    self._take_frame(frames.peers[index], buffer, start, start + frames.size(index))
                elif self._run_length:
                    self._deliver_run(buffer)
            except WireError:
                self._drops["malformed"] += 1
            except Exception as error:
                fault = error
        if self._copies:
            self._counters["fragments_forwarded"] += self._copies
            self._copies = 0
        if fault is not None:
            raise fault

    def _take_frame(self, link: Link, buffer: Buffer, start: int, end: int) -> None:
        kind = buffer.get(start, 1)
        if kind not in (LIST_FRAGMENT, BLOOM_FRAGMENT, ROUTED_MESSAGE):
            if kind == TRACE:
                self._listener.on_trace_frame(link, buffer.read(start + FRAME_BYTES, end - start - FRAME_BYTES))
            return
        route_at = start + ROUTED_BYTES
        payload_at = route_at + buffer.get(start + FRAME_BYTES, 2) if route_at <= end else route_at
        if payload_at > end:
            raise WireError("a route is cut short")
        flags = RELIABLE
        if kind != ROUTED_MESSAGE:
            flags = buffer.get(payload_at, 1) if payload_at < end else 0
            if end - payload_at < FRAGMENT_BYTES + (BUDGET_BYTES if flags & DEADLINE else 0):
                raise WireError("a fragment is cut short")
        if kind == BLOOM_FRAGMENT:
            seq_distance = self._relay_by_filter(link, buffer, route_at, payload_at, end)
        else:
            seq_distance = self._relay_by_list(kind, flags, buffer, route_at, payload_at, end)
        if seq_distance and kind == ROUTED_MESSAGE:
            self._listener.on_routed_message(messages.decode(buffer.read(payload_at, end - payload_at)))
        elif seq_distance:
            self._gather(buffer, payload_at, end - (BUDGET_BYTES if flags & DEADLINE else 0), seq_distance)

    def _relay_by_list(self, kind: int, flags: int, buffer: Buffer, route_at: int, payload_at: int, end: int) -> int:
        """Gives this node's `seq_distance`."""
        route, is_second = self._route, False
        route.open(buffer, route_at, payload_at)
        while route.next_child():
            if not self._relays:
                self._drops["not_a_relay"] += 1
                break
            if route.link_number == SECOND_COPIES:
                is_second = True
                continue
            link = self._link(route.link_number)
            if link is not None:
                route_size = route.child_end - route.child_start
                size = self._begin_frame(kind, route_size, end - payload_at)
                self._frame.copy(ROUTED_BYTES, buffer, route.child_start, route_size)
                self._frame.copy(ROUTED_BYTES + route_size, buffer, payload_at, end - payload_at)
                link.queue_frame(self._frame, size, flags, is_second)
                self._copies += kind != ROUTED_MESSAGE
        return route.seq_distance

    def _relay_by_filter(self, link: Link, buffer: Buffer, route_at: int, payload_at: int, end: int) -> int:
        route = buffer.read(route_at, payload_at - route_at)
        seq_distance, children = self._bloom.read(link, route, buffer.read(payload_at, FRAGMENT_BYTES))
        if children and not self._relays:
            self._drops["not_a_relay"] += 1
        elif children:
            self.send(BLOOM_FRAGMENT, children, buffer.read(payload_at, end - payload_at))
            self._copies += len(children)
        return seq_distance

    def _link(self, number: int) -> Link | None:
        link = self._by_number.get(number)
        if link is None:
            self._drops["unknown_link"] += 1
        return link

    def _begin_frame(self, kind: int, route_size: int, payload_size: int) -> int:
        """Writes the head of a copy, and gives the size of the whole."""
        size = ROUTED_BYTES + route_size + payload_size
        self._frame.reserve(size)
        self._frame.put(0, 1, kind)
        self._frame.put(1, 2, size - FRAME_BYTES)
        self._frame.put(FRAME_BYTES, 2, route_size)
        return size

    def _gather(self, buffer: Buffer, at: int, end: int, seq_distance: int) -> None:
        size = end - at - FRAGMENT_BYTES
        index, total = buffer.get(at + FRAGMENT_INDEX_AT, 2), buffer.get(at + FRAGMENT_INDEX_AT + 2, 2)
        number = buffer.get(at + 1 + ID_BYTES, 8)
        if index >= total or seq_distance > number or number >> 62:
            raise WireError("a fragment is out of place")
        try:
            if self._run_length and not (
                seq_distance == self._run_seq_distance
                and size <= self._run_step
                and self._run_bytes == self._run_length * self._run_step
                and buffer.matches(at, self._run_at, FRAGMENT_INDEX_AT)
                and index == buffer.get(self._run_at + FRAGMENT_INDEX_AT, 2) + self._run_length
                and total == buffer.get(self._run_at + FRAGMENT_INDEX_AT + 2, 2)
            ):
                self._deliver_run(buffer)
        finally:  # this fragment is not to blame if the run before it is refused
            if not self._run_length:
                self._run_at, self._run_step, self._run_bytes, self._run_seq_distance = at, size, 0, seq_distance
                self._run_data.buffer = buffer
                self._run_data.clear()
            self._run_data.add(at + FRAGMENT_BYTES, size, None)
            self._run_bytes += size
            self._run_length += 1

    def _deliver_run(self, buffer: Buffer) -> None:
        at, length = self._run_at, self._run_length
        self._run_length = 0
        run = FragmentRun(
            buffer.get(at, 1),
            buffer.read(at + 1, ID_BYTES),
            buffer.get(at + 1 + ID_BYTES, 8),
            buffer.get(at + FRAGMENT_INDEX_AT + 2, 2),
            self._run_seq_distance,
            buffer.get(at + FRAGMENT_INDEX_AT, 2),
            length,
            self._run_step,
            self._run_data.joined(),
        )
        self._listener.on_fragments(run)

    def send(self, kind: int, children: Sequence[tuple[int, bytes]], payload: bytes) -> None:
        """Queues a copy of one payload for each child, in order. A child is a link's number and a route."""
        flags, is_second = RELIABLE if kind == ROUTED_MESSAGE else payload[0], False
        for number, route in children:
            if number == SECOND_COPIES:
                is_second = True
                continue
            link = self._link(number)
            if link is not None:
                size = self._begin_frame(kind, len(route), len(payload))
                self._frame.write(ROUTED_BYTES, route, 0, len(route))
                self._frame.write(ROUTED_BYTES + len(route), payload, 0, len(payload))
                link.queue_frame(self._frame, size, flags, is_second)

    def send_fragments(
        self,
        kind: int,
        children: Sequence[tuple[int, bytes]],
        fragments: Fragments,
        first: int = 0,
        end: int | None = None,
        extra_flags: int = 0,
    ) -> None:
        """Queues the fragments from `first` up to `end` for each child. The time that takes does not grow with them."""
        end = fragments.count if end is None else min(end, fragments.count)
        if fragments.count == 1 and first < end and not extra_flags:
            self.send(kind, children, fragments[0])
        elif first < end:
            flags, budget_us, is_second = fragments.flags | extra_flags, int.from_bytes(fragments.budget), False
            for number, route in children:
                if number == SECOND_COPIES:
                    is_second = True
                    continue
                link = self._link(number)
                if link is not None:
                    link.queue_run(Run(kind, route, fragments, first, end, flags), flags, is_second, budget_us)

    def send_message(self, node: NodeId, message: tuple[object, ...]) -> bool:
        """Sends a message along the best path to a node, if there is one."""
        path = self._table.path_to(node)
        if path:
            self.send_message_along(paths.link_numbers(path), message)
        return bool(path)

    def send_message_along(self, numbers: Sequence[int], message: tuple[object, ...]) -> None:
        self.send(ROUTED_MESSAGE, [(numbers[0], list_route.encode_path(numbers[1:]))], messages.encode(message))
