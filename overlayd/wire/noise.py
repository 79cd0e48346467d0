"""The Noise_NNpsk0_25519_AESGCM_SHA256 handshake (Noise Protocol Framework, revision 34).

    -> psk, e
    <- e, ee

The mesh key is the PSK. It admits a node; the ephemeral keys keep recorded traffic secret if it leaks later.
"""

import copy
import hashlib
import hmac
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlayd.wire.errors import WireError

KEY_BYTES = 32
TAG_BYTES = 16

_PROTOCOL = b"Noise_NNpsk0_25519_AESGCM_SHA256"  # exactly one hash long, so it is used as it stands
_FIRST_NONCE = bytes(12)
_REKEY_NONCE = bytes(4) + b"\xff" * 8


class Keys(NamedTuple):
    """The outcome of a handshake: a key for each direction."""

    send: bytes
    receive: bytes
    transcript: bytes  # the handshake hash: the same at both ends, and unique to the session


def rekey(key: bytes) -> bytes:
    return AESGCM(key).encrypt(_REKEY_NONCE, bytes(KEY_BYTES), None)[:KEY_BYTES]


def _derive(chain: bytes, material: bytes, count: int) -> list[bytes]:
    secret, outputs = hmac.digest(chain, material, "sha256"), [b""]
    for turn in range(1, count + 1):
        outputs.append(hmac.digest(secret, outputs[-1] + bytes([turn]), "sha256"))
    return outputs[1:]


class _State:
    """Noise's SymmetricState. Each key of this pattern seals one payload, so the nonce is always zero."""

    def __init__(self, psk: bytes, prologue: bytes) -> None:
        self.hash = _PROTOCOL
        self.mix_hash(prologue)
        self.chain, extra, self.key = _derive(_PROTOCOL, psk, 3)
        self.mix_hash(extra)

    def mix_hash(self, data: bytes) -> None:
        self.hash = hashlib.sha256(self.hash + data).digest()

    def mix_ephemeral(self, public: bytes) -> None:
        self.mix_hash(public)
        self.chain, self.key = _derive(self.chain, public, 2)

    def mix_exchange(self, own: X25519PrivateKey, public: bytes) -> None:
        try:
            shared = own.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError:
            raise WireError("an unusable ephemeral key") from None
        self.chain, self.key = _derive(self.chain, shared, 2)

    def seal(self, payload: bytes) -> bytes:
        sealed = AESGCM(self.key).encrypt(_FIRST_NONCE, payload, self.hash)
        self.mix_hash(sealed)
        return sealed

    def open(self, sealed: bytes) -> bytes:
        try:
            payload = AESGCM(self.key).decrypt(_FIRST_NONCE, sealed, self.hash)
        except InvalidTag:
            raise WireError("a handshake under another key") from None
        self.mix_hash(sealed)
        return payload


class Initiator:
    """`secret` is 32 fresh random bytes. Send `message`, and hand the answer to `finish`."""

    def __init__(self, psk: bytes, prologue: bytes, secret: bytes, payload: bytes) -> None:
        self._own = X25519PrivateKey.from_private_bytes(secret)
        self._state = _State(psk, prologue)
        public = self._own.public_key().public_bytes_raw()
        self._state.mix_ephemeral(public)
        self.message = public + self._state.seal(payload)

    def finish(self, message: bytes) -> tuple[bytes, Keys]:
        state = copy.copy(self._state)  # a forged answer must not spoil the real one
        state.mix_ephemeral(message[:KEY_BYTES])
        state.mix_exchange(self._own, message[:KEY_BYTES])
        payload = state.open(message[KEY_BYTES:])
        send, receive = _derive(state.chain, b"", 2)
        return payload, Keys(send, receive, state.hash)


class Responder:
    """Opens a first message into `payload`. A stranger costs a few hashes and no curve arithmetic."""

    def __init__(self, psk: bytes, prologue: bytes, message: bytes) -> None:
        self.ephemeral = message[:KEY_BYTES]
        self._state = _State(psk, prologue)
        self._state.mix_ephemeral(self.ephemeral)
        self.payload = self._state.open(message[KEY_BYTES:])

    def answer(self, secret: bytes, payload: bytes) -> tuple[bytes, Keys]:
        own, state = X25519PrivateKey.from_private_bytes(secret), self._state
        public = own.public_key().public_bytes_raw()
        state.mix_ephemeral(public)
        state.mix_exchange(own, self.ephemeral)
        message = public + state.seal(payload)
        receive, send = _derive(state.chain, b"", 2)
        return message, Keys(send, receive, state.hash)
