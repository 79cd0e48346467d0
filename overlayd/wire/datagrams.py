"""The kinds of UDP datagram, told apart by their first byte, and the probes that need no session."""

import hmac
from struct import Struct
from typing import Final

MAX_DATAGRAM_BYTES: Final = 1200  # passes any path that carries IPv6, tunnels included
IP_UDP_BYTES: Final = 28
FULL_DATAGRAM_BYTES: Final = MAX_DATAGRAM_BYTES + IP_UDP_BYTES  # as an uplink carries it
ID_BYTES: Final = 8
INDEX_BYTES: Final = 3

INITIATION: Final = 1
RESPONSE: Final = 2
SEALED: Final = 3
PROBE: Final = 4
ECHO: Final = 5

# A sealed datagram is its kind, the receiver's session index, a counter, the ciphertext and a tag.
PREFIX_BYTES: Final = 1 + INDEX_BYTES
HEADER_BYTES: Final = PREFIX_BYTES + 8
OVERHEAD_BYTES: Final = HEADER_BYTES + 16
REPLAY_WINDOW: Final = 1024
EPOCH_BITS: Final = 20  # a key seals 2**20 datagrams, about a gigabyte

PROLOGUE: Final = b"overlayd"
VERSION: Final = 3  # of the protocol; docs/protocol.md says what each version adds

NONCE_BYTES: Final = 8
_PROBE_HEAD: Final = Struct("!B8sI")  # kind, nonce, how long the probe lay at the node that echoes it
_MAC_BYTES: Final = 12
_PROOF_BYTES: Final = 16
PROBE_BYTES: Final = _PROBE_HEAD.size + _MAC_BYTES

NodeId = bytes


def probe(kind: int, key: bytes, nonce: bytes, target: NodeId, held_us: int = 0) -> bytes:
    """A PROBE of `target`, or its ECHO. Only that node can check it, so a new owner of its address is silent."""
    head = _PROBE_HEAD.pack(kind, nonce, held_us)
    return head + hmac.digest(key, b"overlayd probe" + head + target, "sha256")[:_MAC_BYTES]


def nonce_and_held_us(datagram: bytes) -> tuple[bytes, int]:
    _, nonce, held_us = _PROBE_HEAD.unpack_from(datagram)
    return nonce, held_us


def probe_key(datagram: bytes, keys: tuple[bytes, ...], target: NodeId) -> bytes | None:
    """The key under which a PROBE or ECHO is genuine, if any."""
    nonce, held_us = nonce_and_held_us(datagram)
    for key in keys:
        if hmac.compare_digest(datagram, probe(datagram[0], key, nonce, target, held_us)):
            return key
    return None


def key_proof(key: bytes, transcript: bytes, prover: NodeId) -> bytes:
    """Shows the other end of one session that `prover` holds `key`."""
    return hmac.digest(key, b"overlayd key" + transcript + prover, "sha256")[:_PROOF_BYTES]
