"""The kinds of UDP datagram, told apart by their first byte, and the probes that need no session."""

import hmac
from typing import Final

MAX_DATAGRAM_BYTES: Final = 1200  # passes any path that carries IPv6, tunnels included
IP_UDP_BYTES: Final = 28
ID_BYTES: Final = 8
INDEX_BYTES: Final = 3

INITIATION: Final = 1
RESPONSE: Final = 2
SEALED: Final = 3
PROBE: Final = 4
ECHO: Final = 5

PROLOGUE: Final = b"overlayd"
VERSION: Final = 1

NONCE_BYTES: Final = 8
_MAC_BYTES: Final = 16
PROBE_BYTES: Final = 1 + NONCE_BYTES + _MAC_BYTES

NodeId = bytes


def probe(kind: int, key: bytes, nonce: bytes, target: NodeId) -> bytes:
    """A PROBE of `target`, or its ECHO. Only that node can check it, so no heir to its address answers."""
    head = bytes([kind]) + nonce
    return head + hmac.digest(key, b"overlayd probe" + head + target, "sha256")[:_MAC_BYTES]


def probe_nonce(datagram: bytes) -> bytes:
    return datagram[1 : 1 + NONCE_BYTES]


def probe_key(datagram: bytes, keys: tuple[bytes, ...], target: NodeId) -> bytes | None:
    """The key under which a PROBE or ECHO is genuine, if any."""
    for key in keys:
        if hmac.compare_digest(datagram, probe(datagram[0], key, probe_nonce(datagram), target)):
            return key
    return None


def key_proof(key: bytes, transcript: bytes, prover: NodeId) -> bytes:
    """Shows the other end of one session that `prover` holds `key`."""
    return hmac.digest(key, b"overlayd key" + transcript + prover, "sha256")[:_MAC_BYTES]
