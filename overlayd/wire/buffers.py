# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Typed buffers for the path of a datagram, and batches of datagrams that lie in one.

The modules of that path are plain Python, and the `.pxd` file beside each gives Cython the C types. They reach bytes
only through `Buffer`, which checks every access, so a mistake in a parser is an exception and never a stray read.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cython

if cython.compiled:
    from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
    from cython.cimports.libc.string import memcmp, memmove

_SPAN_BYTES = 12  # start, size and a datagram's wait, 4 bytes each


class Buffer:
    """Bytes that can be changed in place. Numbers in it are big-endian, and unsigned unless they take 8 bytes."""

    def __init__(self, capacity: int) -> None:
        self._storage = bytearray(capacity)
        self.data: Any = self._storage  # a C pointer when compiled
        self.capacity = capacity

    @staticmethod
    def of(data: bytes) -> Buffer:
        buffer = Buffer(len(data))
        buffer.write(0, data, 0, len(data))
        return buffer

    def resize(self, capacity: int) -> None:
        """Keeps as many bytes as still fit."""
        storage = bytearray(capacity)
        kept = min(capacity, self.capacity)
        storage[:kept] = memoryview(self._storage)[:kept]
        self._storage = storage
        self.data = storage
        self.capacity = capacity

    def reserve(self, capacity: int) -> None:
        if capacity > self.capacity:
            self.resize(max(capacity, 2 * self.capacity))

    def check(self, at: int, size: int) -> None:
        if at < 0 or size < 0 or size > self.capacity - at:
            raise IndexError("an access outside a buffer")

    def get(self, at: int, size: int) -> int:
        self.check(at, size)
        if cython.compiled:
            data, value = self.data + at, 0
            if size == 4:  # the commonest, which the C compiler makes one load
                value = cython.cast(cython.uint, data[0]) << 24 | data[1] << 16 | data[2] << 8 | data[3]
            else:
                for place in range(size):
                    value = value << 8 | data[place]
            return value
        else:  # noqa: RET505 (Cython warns of code after a return)
            return int.from_bytes(self.data[at : at + size], signed=size == 8)

    def put(self, at: int, size: int, value: int) -> None:
        """Writes the low `size` bytes of the value."""
        self.check(at, size)
        if cython.compiled:
            data = self.data + at
            if size == 4:
                data[0], data[1], data[2], data[3] = value >> 24, value >> 16, value >> 8, value
            else:
                for place in range(size - 1, -1, -1):
                    data[place] = value & 0xFF
                    value >>= 8
        else:
            self.data[at : at + size] = (value & ((1 << 8 * size) - 1)).to_bytes(size)

    def read(self, at: int, size: int) -> bytes:
        self.check(at, size)
        return bytes(self.data[at : at + size])

    def write(self, at: int, source: bytes, start: int, size: int) -> None:
        self.check(at, size)
        if start < 0 or size > len(source) - start:
            raise IndexError("an access outside a string of bytes")
        if cython.compiled:
            memmove(self.data + at, cython.cast(cython.p_char, source) + start, size)
        else:
            self.data[at : at + size] = source[start : start + size]

    def copy(self, at: int, source: Buffer, start: int, size: int) -> None:
        self.check(at, size)
        source.check(start, size)
        if cython.compiled:
            memmove(self.data + at, source.data + start, size)
        else:
            self.data[at : at + size] = source.data[start : start + size]

    def matches(self, at: int, other_at: int, size: int) -> bool:
        """Whether two places hold the same bytes."""
        self.check(at, size)
        self.check(other_at, size)
        if cython.compiled:
            return not memcmp(self.data + at, self.data + other_at, size)
        else:  # noqa: RET505
            return bool(self.data[at : at + size] == self.data[other_at : other_at + size])


class Spans:
    """A list of places in one buffer, each with the peer that it is from or for."""

    def __init__(self, buffer: Buffer) -> None:
        self.buffer = buffer
        self.count = 0
        self.peers: list[Any] = []
        self._fields = Buffer(16 * _SPAN_BYTES)

    def __len__(self) -> int:
        return self.count

    def add(self, start: int, size: int, peer: object) -> None:
        at = self.count * _SPAN_BYTES
        self._fields.reserve(at + _SPAN_BYTES)
        self._fields.put(at, 4, start)
        self._fields.put(at + 4, 4, size)
        self.peers.append(peer)
        self.count += 1

    def start(self, index: int) -> int:
        return self._fields.get(index * _SPAN_BYTES, 4)

    def size(self, index: int) -> int:
        return self._fields.get(index * _SPAN_BYTES + 4, 4)

    def read(self, index: int) -> bytes:
        return self.buffer.read(self.start(index), self.size(index))

    def joined(self) -> bytes:
        """The bytes of all the places, in one copy."""
        if cython.compiled:
            total = 0
            for index in range(self.count):
                self.buffer.check(self.start(index), self.size(index))
                total += self.size(index)
            joined: bytes = PyBytes_FromStringAndSize(cython.NULL, total)
            target = cython.cast(cython.p_char, joined)
            for index in range(self.count):
                memmove(target, self.buffer.data + self.start(index), self.size(index))
                target += self.size(index)
            return joined
        else:  # noqa: RET505
            return b"".join(map(self.read, range(self.count)))

    def clear(self) -> None:
        self.count = 0
        del self.peers[:]


class Datagrams(Spans):
    """Datagrams on their way between a node and its socket. Their peers are addresses.

    >>> batch = Datagrams()
    >>> batch.append(b"hello", ("10.0.0.1", 7464))
    >>> list(batch)
    [(b'hello', ('10.0.0.1', 7464))]
    """

    def __init__(self, capacity: int = 2048) -> None:
        Spans.__init__(self, Buffer(capacity))
        self.taken = 0  # how many of them the node has read
        self.read_us = 0  # when they were read from the socket
        self._end = 0

    def __iter__(self) -> Iterator[tuple[bytes, Any]]:
        datagrams = []
        for index in range(self.count):
            datagrams.append((self.read(index), self.peers[index]))
        return iter(datagrams)

    def extend(self, size: int, address: object) -> int:
        """Adds a datagram right behind the last, and gives the place where it is to be written."""
        start = self._end
        self.buffer.reserve(start + size)
        self.add(start, size, address)
        self._end += size
        return start

    def append(self, datagram: bytes, address: object, waited_us: int = 0) -> None:
        self.buffer.write(self.extend(len(datagram), address), datagram, 0, len(datagram))
        self.set_waited_us(self.count - 1, waited_us)

    def set_waited_us(self, index: int, waited_us: int) -> None:
        self._fields.put(index * _SPAN_BYTES + 8, 4, waited_us)

    def waited_us(self, index: int) -> int:
        """How long a received datagram lay in the socket, which is no part of its link's delay."""
        return self._fields.get(index * _SPAN_BYTES + 8, 4)

    def clear(self) -> None:
        Spans.clear(self)
        self.taken = self._end = 0
