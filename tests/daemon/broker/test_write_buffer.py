"""The order in which a client's output is written."""

from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.write_buffer import CHUNK_BYTES, YIELD_RATIO, WriteBuffer

LARGE = bytes(CHUNK_BYTES)


class Socket:
    """Takes one write at a time, as a transport does whose client reads slowly."""

    def __init__(self, max_pending_bytes=1 << 30):
        self.buffer = WriteBuffer(max_pending_bytes, Counters())
        self.buffer.transport = self
        self.pieces = []

    def is_closing(self):
        return False

    def get_extra_info(self, name):
        return None

    def write(self, data):
        self.writelines([data])

    def writelines(self, pieces):
        self.pieces = pieces
        self.buffer.paused = True

    def read(self):
        self.pieces, self.buffer.paused = [], False
        self.buffer.flush()
        return b"".join(self.pieces).replace(LARGE, b"").replace(b"\r\n", b"")


def test_a_higher_priority_overtakes_and_a_pong_overtakes_nothing():
    socket = Socket()
    socket.buffer.add_event(b"b1", b"", LARGE, "bulk")
    socket.buffer.add_event(b"n1", b"", LARGE, "normal")
    socket.buffer.add_last(b"PONG")
    socket.buffer.add_event(b"b2", b"", LARGE, "bulk")
    socket.buffer.add_event(b"u1", b"", b"", "urgent")
    assert [socket.read() for _ in range(6)] == [b"u1", b"n1", b"b1", b"PONG", b"b2", b""]
    assert socket.buffer.counters.delivered == 4


def test_no_priority_is_starved():
    socket = Socket()
    for priority in "bulk", "normal", "urgent":
        for _ in range(200):
            socket.buffer.add_event(priority.encode().ljust(6), b"", LARGE, priority)
    written = [socket.read().strip() for _ in range(200)]
    assert written[:YIELD_RATIO] == [b"urgent"] * YIELD_RATIO
    assert 10 < written.count(b"bulk") <= 200 / YIELD_RATIO
    assert 10 < written.count(b"normal") <= 200 / YIELD_RATIO


def test_each_priority_has_its_own_room():
    buffer = Socket(max_pending_bytes=CHUNK_BYTES).buffer
    buffer.add_event(b"line", b"", LARGE, "bulk")
    assert [buffer.has_room(priority) for priority in ("urgent", "normal", "bulk")] == [True, True, False]


def test_a_large_payload_is_written_without_a_copy():
    socket = Socket()
    socket.buffer.add_event(b"line", b"headers", LARGE, "normal")
    socket.read()
    assert any(piece is LARGE for piece in socket.pieces)
