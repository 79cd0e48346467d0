"""Seals and opens the datagrams of one link, each at most once."""

from array import array
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlayd.wire.datagrams import INDEX_BYTES, SEALED
from overlayd.wire.errors import WireError
from overlayd.wire.noise import TAG_BYTES, Keys, rekey

PREFIX_BYTES: Final = 1 + INDEX_BYTES
HEADER_BYTES: Final = PREFIX_BYTES + 8
OVERHEAD_BYTES: Final = HEADER_BYTES + TAG_BYTES
REPLAY_WINDOW: Final = 1024
EPOCH_BITS: Final = 20  # a key seals 2**20 datagrams, about a gigabyte

_NONCE_PADDING: Final = bytes(4)


class ReplayError(WireError):
    """The datagram was opened before, or is too old to tell."""


class Session:
    def __init__(self, keys: Keys, peer_index: bytes) -> None:
        self.transcript = keys.transcript
        self.was_newest = False  # of the datagram opened last: only such a one may move the link to a new address
        self._prefix = bytes([SEALED]) + peer_index
        self._sent = 0
        self._send_key = keys.send
        self._encrypt = AESGCM(keys.send).encrypt
        self._epoch = 0
        self._receive_key = keys.receive
        self._decrypt = AESGCM(keys.receive).decrypt
        self._decrypt_previous = self._decrypt
        self._newest = -1
        self._opened = array("q", [-1]) * REPLAY_WINDOW  # the last counter seen in each residue class

    def seal(self, plaintext: bytes) -> bytes:
        counter = self._sent.to_bytes(8)
        datagram = self._prefix + counter + self._encrypt(_NONCE_PADDING + counter, plaintext, None)
        self._sent += 1
        if not self._sent & ((1 << EPOCH_BITS) - 1):
            self._send_key = rekey(self._send_key)
            self._encrypt = AESGCM(self._send_key).encrypt
        return datagram

    def open(self, datagram: bytes) -> bytes:
        if len(datagram) < OVERHEAD_BYTES:
            raise WireError("a sealed datagram is cut short")
        written = datagram[PREFIX_BYTES:HEADER_BYTES]
        counter = int.from_bytes(written)
        if counter <= self._newest - REPLAY_WINDOW or self._opened[counter % REPLAY_WINDOW] == counter:
            raise ReplayError("a replayed datagram")
        try:
            if counter >> EPOCH_BITS == self._epoch:
                plaintext = self._decrypt(_NONCE_PADDING + written, datagram[HEADER_BYTES:], None)
            else:
                plaintext = self._open_in(counter >> EPOCH_BITS, _NONCE_PADDING + written, datagram[HEADER_BYTES:])
        except InvalidTag:
            raise WireError("a datagram that fails authentication") from None
        self._opened[counter % REPLAY_WINDOW] = counter
        self.was_newest = counter > self._newest
        if self.was_newest:
            self._newest = counter
        return plaintext

    def _open_in(self, epoch: int, nonce: bytes, sealed: bytes) -> bytes:
        if epoch < self._epoch:
            return self._decrypt_previous(nonce, sealed, None)
        key = rekey(self._receive_key)
        decrypt = AESGCM(key).decrypt
        plaintext = decrypt(nonce, sealed, None)
        self._epoch, self._receive_key = self._epoch + 1, key
        self._decrypt_previous, self._decrypt = self._decrypt, decrypt
        return plaintext
