"""Puts back together what a link carried in parts: its control streams, and oversized frames."""

from typing import Final

from overlayd.cache import BoundedCache
from overlayd.wire import packets
from overlayd.wire.errors import WireError
from overlayd.wire.messages import MAX_MESSAGE_BYTES
from overlayd.wire.packets import CHUNK, FRAME, FRAME_BYTES, MAX_PACKETS_AHEAD, SEGMENT, SEGMENT_HEADER

MAX_OPEN_FRAMES: Final = 256
MAX_SEGMENTS: Final = 64


class ControlStream:
    """Turns the numbered chunks of a control stream, which come in any order, into its messages."""

    def __init__(self) -> None:
        self._next = 0
        self._early: dict[int, bytes] = {}
        self._bytes = bytearray()

    def add(self, body: bytes) -> list[bytes]:
        """Take a frame's body, and give the messages that it completes."""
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
    """Joins the segments of frames that were too large for a packet."""

    def __init__(self) -> None:
        self._open: BoundedCache[tuple[int, int], dict[int, bytes]] = BoundedCache(MAX_OPEN_FRAMES)

    def add(self, body: bytes) -> bytes | None:
        """Take a SEGMENT frame, and give the frame that it completes, if any."""
        if len(body) < SEGMENT_HEADER.size:
            raise WireError("a segment is cut short")
        number, index, count = SEGMENT_HEADER.unpack_from(body)
        if not index < count <= MAX_SEGMENTS:
            raise WireError("a segment is out of place")
        held = self._open.pop((number, count)) or {}
        held[index] = body[SEGMENT_HEADER.size :]
        if len(held) < count:
            self._open.put((number, count), held)
            return None
        whole = b"".join([held[place] for place in range(count)])
        if len(whole) < FRAME_BYTES or FRAME.unpack_from(whole)[1] != len(whole) - FRAME_BYTES or whole[0] == SEGMENT:
            raise WireError("segments do not make one frame")
        return whole
