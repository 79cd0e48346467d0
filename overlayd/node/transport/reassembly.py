"""Puts back together what a link carried in parts: its control stream, and oversized frames."""

from typing import Final

from overlayd.cache import BoundedCache
from overlayd.wire import packets
from overlayd.wire.errors import WireError
from overlayd.wire.messages import MAX_MESSAGE_BYTES
from overlayd.wire.packets import CHUNK, MAX_PACKETS_AHEAD, SEGMENT, SEGMENT_HEADER

MAX_OPEN_FRAMES: Final = 256
MAX_SEGMENTS: Final = 64


class ControlStream:
    def __init__(self) -> None:
        self._next = 0
        self._early: dict[int, bytes] = {}
        self._bytes = bytearray()

    def add(self, body: bytes) -> list[bytes]:
        """Take a CONTROL frame, and give the messages that it completes."""
        if len(body) < CHUNK.size:
            raise WireError("a control frame is cut short")
        number = packets.unwrap(CHUNK.unpack_from(body)[0], self._next)
        if not 0 <= number - self._next <= MAX_PACKETS_AHEAD:
            raise WireError("a control frame is out of place")
        self._early[number] = body[CHUNK.size :]
        while self._next in self._early:
            self._bytes += self._early.pop(self._next)
            self._next += 1
        messages = []
        while len(self._bytes) >= 4:
            end = 4 + int.from_bytes(self._bytes[:4])
            if end > MAX_MESSAGE_BYTES:
                raise WireError("a control message is too long")
            if end > len(self._bytes):
                break
            messages.append(bytes(self._bytes[4:end]))
            del self._bytes[:end]
        return messages


class Segments:
    def __init__(self) -> None:
        self._open: BoundedCache[tuple[int, int], dict[int, bytes]] = BoundedCache(MAX_OPEN_FRAMES)

    def add(self, body: bytes) -> list[tuple[int, bytes]]:
        """Take a PIECE frame, and give the frame that it completes, if any."""
        if len(body) < SEGMENT_HEADER.size:
            raise WireError("a piece is cut short")
        number, index, count = SEGMENT_HEADER.unpack_from(body)
        if not index < count <= MAX_SEGMENTS:
            raise WireError("a piece is out of place")
        held = self._open.pop((number, count)) or {}
        held[index] = body[SEGMENT_HEADER.size :]
        if len(held) < count:
            self._open.put((number, count), held)
            return []
        whole = packets.frames(b"".join([held[place] for place in range(count)]), 0)
        if len(whole) != 1 or whole[0][0] == SEGMENT:
            raise WireError("pieces do not make one frame")
        return whole
