# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The way in: opens a batch of datagrams where they lie, and hands all their frames on in one call."""

from __future__ import annotations

from typing import Protocol

from overlayd.node.context import Context
from overlayd.node.transport.link import Link
from overlayd.wire.buffers import Buffer, Datagrams, Spans
from overlayd.wire.datagrams import HEADER_BYTES, INDEX_BYTES, MAX_DATAGRAM_BYTES, OVERHEAD_BYTES, SEALED
from overlayd.wire.errors import ReplayError, WireError
from overlayd.wire.packets import CONTROL, FRAME_BYTES, MEMBERSHIP, PACKET_BYTES, SEGMENT

_PEAK_WINDOW_US = 150_000
_STEP_DATAGRAMS = 128  # read in one step, between two looks at the clock


class IngressListener(Protocol):
    """Takes what the links have carried."""

    def on_frames(self, frames: Spans) -> None:
        """Frames with their links as peers. They are valid only during the call."""

    def on_control_frame(self, link: Link, kind: int, body: bytes) -> None: ...
    def on_link_signal(self, link: Link) -> None:
        """The neighbour has closed the link, or its packet train has ended."""

    def on_stray(self, datagram: bytes, address: tuple[str, int]) -> None:
        """A datagram that belongs to no open link."""


class Ingress:
    """Finds each datagram's link, has that open and acknowledge it, and sorts the frames that are new."""

    def __init__(self, context: Context, by_index: dict[bytes, Link], listener: IngressListener) -> None:
        self.received_datagrams = 0
        self.received_bytes = 0
        self._waited_us = self._waited_datagrams = 0
        self.longest_wait_us = 0  # of a datagram in the socket, lately
        self._peak_bytes = self._window_bytes = self._window_ends_us = 0
        self._clock = context
        self._drops = context.drops
        self._by_index = by_index
        self._listener = listener
        self._frames = Spans(Buffer(0))
        self._last_link: Link | None = None
        self._last_index = -1
        self._was_slow = False  # whether the datagram in hand took more than forwarding

    def take(self, batch: Datagrams) -> None:
        """Reads on from `batch.taken`. It may stop early, so that the driver can see how much time has passed."""
        frames, end = self._frames, min(batch.count, batch.taken + _STEP_DATAGRAMS)
        frames.buffer, self._was_slow = batch.buffer, False
        try:
            while batch.taken < end and not self._was_slow:
                batch.taken += 1
                try:
                    self._take_datagram(batch, batch.taken - 1)
                except ReplayError:
                    self._drops["replayed"] += 1
                except WireError:
                    self._drops["malformed"] += 1
        finally:  # these frames are acknowledged, whatever happened to a later datagram
            if frames.count:
                self._hand_on(frames)

    def take_mean_wait_us(self) -> int:
        """How long datagrams have lain in the socket, since this was last asked."""
        mean_us = self._waited_us // max(1, self._waited_datagrams)
        self._waited_us = self._waited_datagrams = 0
        self.longest_wait_us //= 2
        return mean_us

    def take_peak_bps(self) -> int:
        """The highest rate at which datagrams have come in, likewise."""
        peak_bytes, self._peak_bytes = self._peak_bytes, 0
        return peak_bytes * 8_000_000 // _PEAK_WINDOW_US

    def _take_datagram(self, batch: Datagrams, index: int) -> None:
        buffer, start, size = batch.buffer, batch.start(index), batch.size(index)
        self.received_datagrams += 1
        self.received_bytes += size
        self._clock.arrived_us = batch.read_us - batch.waited_us(index)
        self._waited_us += self._clock.now_us - self._clock.arrived_us
        self._waited_datagrams += 1
        self.longest_wait_us = max(self.longest_wait_us, self._clock.now_us - self._clock.arrived_us)
        if self._clock.arrived_us >= self._window_ends_us:
            self._window_bytes, self._window_ends_us = 0, self._clock.arrived_us + _PEAK_WINDOW_US
        self._window_bytes += size
        self._peak_bytes = max(self._peak_bytes, self._window_bytes)
        if not 0 < size <= MAX_DATAGRAM_BYTES:
            raise WireError("no datagram of this protocol")
        link = self._link_of(buffer, start) if size > INDEX_BYTES and buffer.get(start, 1) == SEALED else None
        if link is None:
            self._was_slow = True
            self._listener.on_stray(batch.read(index), batch.peers[index])
            return
        link.received_bytes += size
        link.session.open_in_place(buffer, start, size)
        start += HEADER_BYTES
        self._take_packet(link, self._frames, start, start + size - OVERHEAD_BYTES, batch.peers[index])

    def _link_of(self, buffer: Buffer, start: int) -> Link | None:
        index, link = buffer.get(start + 1, INDEX_BYTES), self._last_link
        if index != self._last_index or link is None or link.is_stopped:
            link = self._last_link = self._by_index.get(buffer.read(start + 1, INDEX_BYTES))
            self._last_index = index
        return link

    def take_opened(self, link: Link, packet: bytes, address: tuple[str, int]) -> None:
        """For the first packet of a link, which had to be opened before the link was made."""
        frames = Spans(Buffer.of(packet))
        self._take_packet(link, frames, 0, len(packet), address)
        self._hand_on(frames)

    def _take_packet(self, link: Link, frames: Spans, start: int, end: int, address: tuple[str, int]) -> None:
        buffer = frames.buffer
        if not link.receive(buffer, start, end, address):
            if link.closed_by_peer or link.train is not None:
                self._listener.on_link_signal(link)
            return
        at = start + PACKET_BYTES
        while at < end:
            if at + FRAME_BYTES > end:
                raise WireError("a frame's head is cut short")
            kind, size = buffer.get(at, 1), buffer.get(at + 1, 2)
            if at + FRAME_BYTES + size > end:
                raise WireError("a frame is cut short")
            if kind in (CONTROL, MEMBERSHIP):
                self._was_slow = True
                self._listener.on_control_frame(link, kind, buffer.read(at + FRAME_BYTES, size))
            elif kind == SEGMENT:
                self._take_segment(link, buffer.read(at + FRAME_BYTES, size))
            else:
                frames.add(at, FRAME_BYTES + size, link)
            at += FRAME_BYTES + size

    def _take_segment(self, link: Link, body: bytes) -> None:
        whole = link.segments.add(body)
        if whole is not None:
            frames = Spans(Buffer.of(whole))
            frames.add(0, len(whole), link)
            self._hand_on(self._frames)  # those that came before it
            self._hand_on(frames)

    def _hand_on(self, frames: Spans) -> None:
        try:
            self._listener.on_frames(frames)
        finally:
            frames.clear()
