"""What waits to go out on one link, and the packet bodies made of it."""

from collections import deque
from itertools import islice
from typing import Final

from overlayd.node.context import Context
from overlayd.node.timers import NEVER
from overlayd.wire import packets
from overlayd.wire.packets import BODY_BYTES, BUDGET, CHUNK, CONTROL, FRAME_BYTES, WRAP

MAX_URGENT_BYTES: Final = 2 << 20
MAX_CONTROL_BYTES: Final = 64 << 20
_CHUNK_BYTES: Final = BODY_BYTES - FRAME_BYTES - CHUNK.size


class SendQueue:
    """Control messages go first, then notes and repairs. Reliable and best-effort data take turns after that."""

    def __init__(self, context: Context) -> None:
        self.control_bytes = 0
        self.urgent_bytes = 0
        self.data_bytes = 0
        self.was_reliable = True  # of the body taken last
        self._context = context
        self._max_data_bytes = (2 << 20) + 2 * context.config.max_event_bytes
        self._control: deque[bytes] = deque()
        self._control_offset = 0
        self._chunks = 0
        self._urgent: deque[bytes] = deque()
        self._reliable: deque[bytes] = deque()
        self._best_effort: deque[tuple[bytes, int]] = deque()
        self._oversized = 0

    def size(self) -> int:
        return self.control_bytes + self.urgent_bytes + self.data_bytes

    def ends(self, count: int) -> list[bytes]:
        """Up to `count` of the oldest and of the newest frames of each kind of data."""
        reliable = [*islice(self._reliable, count), *islice(reversed(self._reliable), count)]
        best_effort = [*islice(self._best_effort, count), *islice(reversed(self._best_effort), count)]
        return reliable + [frame for frame, _ in best_effort]

    def add_control(self, message: bytes) -> None:
        self._control.append(len(message).to_bytes(4))
        self._control.append(message)
        self.control_bytes += 4 + len(message)

    def add_urgent(self, frame: bytes) -> None:
        if self.urgent_bytes > MAX_URGENT_BYTES:
            self._context.drops["queue_full"] += 1
        else:
            self.urgent_bytes += self._append(self._urgent, frame)

    def add_reliable(self, frame: bytes) -> None:
        if self.data_bytes > self._max_data_bytes:
            self._context.drops["queue_full"] += 1
        else:
            self.data_bytes += self._append(self._reliable, frame)

    def add_best_effort(self, frame: bytes, expires_us: int) -> None:
        if self.data_bytes > self._max_data_bytes:
            self._context.drops["queue_full"] += 1
        elif len(frame) > BODY_BYTES:
            # Pieces cannot have their budget rewritten, so they wait like reliable data.
            self.data_bytes += self._append(self._reliable, frame)
        else:
            self._best_effort.append((frame, expires_us))
            self.data_bytes += len(frame)

    def _append(self, queue: deque[bytes], frame: bytes) -> int:
        if len(frame) <= BODY_BYTES:
            queue.append(frame)
            return len(frame)
        self._oversized += 1
        segments = packets.segments(frame, self._oversized)
        queue.extend(segments)
        return sum(map(len, segments))

    def take(self) -> bytes:
        """As many waiting frames as fit a packet. Empty if all that waited had expired."""
        body = self._take_control() if self.control_bytes else b""
        while self._urgent and len(body) + len(self._urgent[0]) <= BODY_BYTES:
            self.urgent_bytes -= len(self._urgent[0])
            body += self._urgent.popleft()
        if not body and self._best_effort and (self.was_reliable or not self._reliable):
            self.was_reliable = False
            return self._take_best_effort()
        self.was_reliable = True
        while self._reliable and len(body) + len(self._reliable[0]) <= BODY_BYTES:
            self.data_bytes -= len(self._reliable[0])
            body += self._reliable.popleft()
        return body

    def _take_control(self) -> bytes:
        chunk = b""
        while self._control and len(chunk) < _CHUNK_BYTES:
            end = self._control_offset + _CHUNK_BYTES - len(chunk)
            chunk += self._control[0][self._control_offset : end]
            self._control_offset = end
            if end >= len(self._control[0]):
                self._control.popleft()
                self._control_offset = 0
        self.control_bytes -= len(chunk)
        self._chunks += 1
        return packets.frame(CONTROL, CHUNK.pack((self._chunks - 1) & WRAP) + chunk)

    def _take_best_effort(self) -> bytes:
        body, now_us = b"", self._context.now_us
        while self._best_effort and len(body) + len(self._best_effort[0][0]) <= BODY_BYTES:
            frame, expires_us = self._best_effort.popleft()
            self.data_bytes -= len(frame)
            if expires_us == NEVER:
                body += frame
            elif expires_us >= now_us:
                body += frame[: -BUDGET.size] + BUDGET.pack(expires_us - now_us)
            else:
                self._context.drops["deadline"] += 1
        return body
