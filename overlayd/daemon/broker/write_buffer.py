"""What waits to be written to one client."""

import asyncio
from collections import deque

from overlayd.daemon.broker.counters import Counters

CHUNK_BYTES = 64 << 10
LINGER_S = 10.0  # for a client to read its last bytes


class WriteBuffer:
    """Gathers a turn's output into one write, and keeps what a slow client has yet to take.

    The backlog stays here, in whole messages, and not in the transport, so that it can be thrown away and the client
    still be told why.
    """

    def __init__(self, max_pending_bytes: int, counters: Counters) -> None:
        self.buffer = bytearray()
        self.buffered_events = 0
        self.room_bytes = max_pending_bytes  # for the buffer
        self._max_pending_bytes = max_pending_bytes
        self.transport: asyncio.Transport | None = None
        self.paused = False
        self.counters = counters
        self._backlog: deque[tuple[bytearray, int]] = deque()
        self._linger: asyncio.TimerHandle | None = None

    @property
    def is_empty(self) -> bool:
        return not self.buffer and not self._backlog

    @property
    def pending_bytes(self) -> int:
        return self._max_pending_bytes - self.room_bytes + len(self.buffer)

    def flush(self) -> None:
        transport = self.transport
        if transport is None or transport.is_closing():
            self.discard()
            return
        if self.buffer and (not self.paused or len(self.buffer) >= CHUNK_BYTES):
            self._backlog.append((self.buffer, self.buffered_events))
            self.room_bytes -= len(self.buffer)
            self.buffer, self.buffered_events = bytearray(), 0
        while self._backlog and not self.paused and not transport.is_closing():
            chunk, events = self._backlog.popleft()
            self.room_bytes += len(chunk)
            self.counters.delivered += events
            transport.write(chunk)

    def discard(self) -> None:
        self.counters.dropped += self.buffered_events + sum(events for _, events in self._backlog)
        self.room_bytes += sum(len(chunk) for chunk, _ in self._backlog)
        self._backlog.clear()
        self.buffer, self.buffered_events = bytearray(), 0

    def close(self) -> None:
        """Hands all that is left to the transport, which has `LINGER_S` to write it."""
        transport = self.transport
        if transport is None or transport.is_closing():
            return
        while not self.is_empty:
            self.paused = False
            self.flush()
        transport.close()
        self._linger = asyncio.get_running_loop().call_later(LINGER_S, transport.abort)

    def detach(self) -> None:
        """The connection is gone."""
        self.transport = None
        self.discard()
        if self._linger is not None:
            self._linger.cancel()
