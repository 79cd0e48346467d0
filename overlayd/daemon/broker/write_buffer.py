# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""What waits to be written to one client."""

import asyncio
import contextlib
import socket
from collections import deque

from overlayd.daemon.broker.counters import Counters
from overlayd.node.api import PRIORITIES, Priority

CHUNK_BYTES = 64 << 10  # of one priority, written before another gets its chance
SOLE_CHUNK_BYTES = 256 << 10  # while the client has had one priority only; fewer writes cost it fewer wake-ups too
SMALL_PIECE_BYTES = 2048  # smaller pieces are cheaper to join than to hand to the kernel one by one
YIELD_RATIO = 8  # a lower priority is written once the higher ones have had this many times its bytes
SPARE_BYTES = 8 << 20  # answers and notices go out past the limit on pending events, but not without end
UNSENT_BYTES = 128 << 10  # the most to leave with the kernel, where nothing can overtake, once priorities are in use
LINGER_S = 10.0  # for a client to read its last bytes


def _write(transport: asyncio.WriteTransport, pieces: list[bytes]) -> None:
    """Hands the pieces over without a copy, but joins them for asyncio's own transports.

    In early releases of Python 3.12 and 3.13, their `writelines` never pauses the writer, and spins on an
    empty piece.
    """
    if len(pieces) > 1 and not type(transport).__module__.startswith("asyncio."):
        transport.writelines(pieces)
    else:
        transport.write(b"".join(pieces))


class _Queue:
    """The output of one priority: closed chunks of whole messages, and the pieces of the open one."""

    def __init__(self) -> None:
        self.chunks: deque[tuple[list[bytes], int, int]] = deque()  # pieces, bytes and events
        self.pieces: list[bytes] = []
        self.open_bytes = 0
        self.open_events = 0
        self.added_bytes = 0  # these two only rise
        self.taken_bytes = 0
        self.yielded_bytes = 0  # written of higher priorities while this one has waited

    def close_chunk(self) -> None:
        pieces = self.pieces
        if self.open_bytes < SMALL_PIECE_BYTES * len(pieces):
            pieces = [b"".join(pieces)]
        self.chunks.append((pieces, self.open_bytes, self.open_events))
        self.pieces = []
        self.open_bytes = self.open_events = 0

    def has_waited_enough(self) -> bool:
        next_bytes = self.chunks[0][1] if self.chunks else self.open_bytes
        return self.yielded_bytes >= YIELD_RATIO * max(next_bytes, CHUNK_BYTES)


class WriteBuffer:
    """Gathers a turn's output into few writes, highest priority first, and keeps what a slow client has yet to take.

    The backlog stays here, in whole messages, and not in the transport. So a higher priority can overtake it, and it
    can be thrown away and the client still be told why.
    """

    def __init__(self, max_pending_bytes: int, counters: Counters) -> None:
        self.transport: asyncio.Transport | None = None
        self.paused = False
        self.counters = counters
        self._max_pending_bytes = max_pending_bytes  # of each priority
        self._normal = _Queue()
        self._queues: dict[Priority, _Queue] = {"normal": self._normal}  # highest first
        # What `add_last` was given, with how many bytes of each queue have to go before it.
        self._last: deque[tuple[bytes, list[int]]] = deque()
        self._linger: asyncio.TimerHandle | None = None

    def is_empty(self, priority: Priority) -> bool:
        queue = self._queue(priority)
        return queue.added_bytes == queue.taken_bytes

    def has_room(self, priority: Priority) -> bool:
        queue = self._queue(priority)
        return queue.added_bytes - queue.taken_bytes <= self._max_pending_bytes

    def is_overflowing(self) -> bool:
        """Whether even answers should stop, for a client that asks and never reads."""
        pending_bytes = self._normal.added_bytes - self._normal.taken_bytes + 256 * len(self._last)
        return self.paused and pending_bytes > self._max_pending_bytes + SPARE_BYTES

    def add(self, data: bytes, priority: Priority = "normal", events: int = 0) -> None:
        """Adds whole messages, and counts `events` of them as delivered or dropped later."""
        queue = self._queue(priority)
        queue.open_events += events
        queue.pieces.append(data)
        self._grow(queue, len(data))

    def add_event(self, line: bytes, headers: bytes, data: bytes, priority: Priority) -> None:
        """Adds a protocol line, a payload in two parts, and the CRLF that ends it."""
        queue = self._queue(priority)
        queue.pieces.append(line + headers if headers else line)
        queue.pieces.append(data)
        queue.pieces.append(b"\r\n")
        queue.open_events += 1
        self._grow(queue, len(line) + len(headers) + len(data) + 2)

    def add_last(self, data: bytes) -> None:
        """Adds a message that overtakes nothing of any priority."""
        if len(self._queues) == 1:
            self.add(data)
        else:
            self._last.append((data, [queue.added_bytes for queue in self._queues.values()]))

    @property
    def pending_bytes(self) -> int:
        return sum([queue.added_bytes - queue.taken_bytes for queue in self._queues.values()])

    def flush(self) -> None:
        transport = self.transport
        if transport is None or transport.is_closing():
            self.discard()
            return
        while not self.paused and not transport.is_closing() and (pieces := self._take()):
            _write(transport, pieces)

    def discard(self) -> None:
        self._last.clear()
        for queue in self._queues.values():
            queue.close_chunk()
            while queue.chunks:
                self.counters.dropped += queue.chunks.pop()[2]
            queue.taken_bytes = queue.added_bytes

    def close(self) -> None:
        """Hands all that is left to the transport, which has `LINGER_S` to write it."""
        transport = self.transport
        if transport is None or transport.is_closing():
            return
        while not transport.is_closing() and (pieces := self._take()):
            _write(transport, pieces)
        transport.close()
        self._linger = asyncio.get_running_loop().call_later(LINGER_S, transport.abort)

    def detach(self) -> None:
        """The connection is gone."""
        self.transport = None
        self.discard()
        if self._linger is not None:
            self._linger.cancel()

    def _queue(self, priority: Priority) -> _Queue:
        if priority == "normal":
            return self._normal
        if len(self._queues) == 1:
            self._use_priorities()
        return self._queues[priority]

    def _use_priorities(self) -> None:
        self._queues = {name: self._queues.get(name) or _Queue() for name in PRIORITIES}
        if self.transport is not None and (sock := self.transport.get_extra_info("socket")) is not None:
            with contextlib.suppress(OSError, AttributeError):  # not every system has the option
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)

    def _grow(self, queue: _Queue, size: int) -> None:
        queue.added_bytes += size
        queue.open_bytes += size
        if queue.open_bytes >= CHUNK_BYTES and (len(self._queues) > 1 or queue.open_bytes >= SOLE_CHUNK_BYTES):
            queue.close_chunk()

    def _take(self) -> list[bytes]:
        """The pieces of the next chunk to write, or none."""
        if self._last and self._is_turn_of_last():
            return [self._last.popleft()[0]]
        chosen: _Queue | None = None
        for queue in self._queues.values():
            if queue.added_bytes > queue.taken_bytes and (chosen is None or queue.has_waited_enough()):
                chosen = queue
        if chosen is None:
            return []
        if not chosen.chunks:
            chosen.close_chunk()
        pieces, size, events = chosen.chunks.popleft()
        chosen.taken_bytes += size
        chosen.yielded_bytes = 0
        self.counters.delivered += events
        is_lower = False
        for queue in self._queues.values():
            if is_lower and queue.added_bytes > queue.taken_bytes:
                queue.yielded_bytes += size
            is_lower = is_lower or queue is chosen
        return pieces

    def _is_turn_of_last(self) -> bool:
        for queue, before_bytes in zip(self._queues.values(), self._last[0][1], strict=True):
            if queue.taken_bytes < before_bytes:
                return False
        return True
