# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Seals and opens the datagrams of one link, each at most once.

These are Noise's transport messages with the counter written out, and a window against replays, as in WireGuard.
"""

from __future__ import annotations

from overlayd.wire.buffers import Buffer
from overlayd.wire.cipher import Cipher
from overlayd.wire.datagrams import EPOCH_BITS, HEADER_BYTES, OVERHEAD_BYTES, PREFIX_BYTES, REPLAY_WINDOW, SEALED
from overlayd.wire.errors import ReplayError, WireError
from overlayd.wire.noise import Keys, rekey


class Session:
    """The keys and counters of both directions of a link."""

    def __init__(self, keys: Keys, peer_index: bytes) -> None:
        self.transcript = keys.transcript
        self.was_newest = False  # of the datagram opened last: only such a one may move the link to a new address
        self._prefix = int.from_bytes(bytes([SEALED]) + peer_index)
        self._sent = 0
        self._send_key = keys.send
        self._sender = Cipher(keys.send)
        self._epoch = 0
        self._receive_key = keys.receive
        self._receiver = self._previous_receiver = Cipher(keys.receive)
        self._newest = -1
        self._opened = Buffer(8 * REPLAY_WINDOW)  # in each residue class, one more than the last counter seen

    def seal_into(self, plain: Buffer, size: int, target: Buffer, at: int) -> None:
        """Makes a datagram of the first `size` bytes of `plain`. It is `OVERHEAD_BYTES` longer."""
        counter = self._sent
        self._sent += 1
        target.put(at, PREFIX_BYTES, self._prefix)
        target.put(at + PREFIX_BYTES, 8, counter)
        self._sender.seal(counter, plain, size, target, at + HEADER_BYTES)
        if self._sent >> EPOCH_BITS != counter >> EPOCH_BITS:
            self._send_key = rekey(self._send_key)
            self._sender = Cipher(self._send_key)

    def open_in_place(self, buffer: Buffer, at: int, size: int) -> None:
        """Leaves the plaintext where the ciphertext was, `HEADER_BYTES` into the datagram."""
        if size < OVERHEAD_BYTES:
            raise WireError("a sealed datagram is cut short")
        counter = buffer.get(at + PREFIX_BYTES, 8)
        if counter >> 62:
            raise WireError("a datagram's counter is out of range")
        slot = 8 * (counter % REPLAY_WINDOW)
        if counter <= self._newest - REPLAY_WINDOW or self._opened.get(slot, 8) == counter + 1:
            raise ReplayError("a replayed datagram")
        epoch, key, cipher = counter >> EPOCH_BITS, self._receive_key, self._receiver
        if epoch < self._epoch:
            cipher = self._previous_receiver
        elif epoch > self._epoch:
            key = rekey(key)
            cipher = Cipher(key)
        if not cipher.open(counter, buffer, at + HEADER_BYTES, size - OVERHEAD_BYTES):
            raise WireError("a datagram that fails authentication")
        if epoch > self._epoch:
            self._epoch += 1
            self._previous_receiver = self._receiver
            self._receive_key, self._receiver = key, cipher
        self._opened.put(slot, 8, counter + 1)
        self.was_newest = counter > self._newest
        if self.was_newest:
            self._newest = counter

    def seal(self, plaintext: bytes) -> bytes:
        datagram = Buffer(len(plaintext) + OVERHEAD_BYTES)
        self.seal_into(Buffer.of(plaintext), len(plaintext), datagram, 0)
        return datagram.read(0, datagram.capacity)

    def open(self, datagram: bytes) -> bytes:
        buffer = Buffer.of(datagram)
        self.open_in_place(buffer, 0, len(datagram))
        return buffer.read(HEADER_BYTES, len(datagram) - OVERHEAD_BYTES)
