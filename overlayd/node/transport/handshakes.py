"""Turns addresses and strangers into sessions.

A session becomes a link at the dialler when the answer comes, and at the other end with the first sealed datagram. So
a link is never up before both directions have worked, and a replayed handshake opens nothing.
"""

from collections.abc import Container
from typing import Final, NamedTuple, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import Address, show_address
from overlayd.node.context import Context
from overlayd.node.transport.link import Handshake
from overlayd.node.transport.uplink import Uplink
from overlayd.wire import messages
from overlayd.wire.datagrams import INDEX_BYTES, INITIATION, PREFIX_BYTES, PROLOGUE, RESPONSE, VERSION, NodeId
from overlayd.wire.errors import ReplayError, WireError
from overlayd.wire.messages import Greeting
from overlayd.wire.noise import KEY_BYTES, TAG_BYTES, Initiator, Responder
from overlayd.wire.session import Session

MAX_PENDING: Final = 1024
MAX_REMEMBERED: Final = 4096
PATIENCE_US: Final = 10_000_000
ONE_WAY_CALLS: Final = 6
WRONG_KEY_CALLS: Final = 3


class _Call(NamedTuple):
    initiator: Initiator
    key: bytes
    address: Address
    sent_us: int
    offered_us: int


class DialResult(NamedTuple):
    """What came of a call. The handshake has the address that was dialled."""

    handshake: Handshake
    offered_us: int
    required_us: int


class Answered(NamedTuple):
    """A call that this node has answered, and that becomes a link with its first sealed datagram."""

    handshake: Handshake
    sent_us: int


class HandshakesListener(Protocol):
    """Decides which callers are worth a link."""

    def required_utility_us(self, caller: NodeId, offered_us: int) -> int:
        """The least delay that a link to this caller has to save, for it to be kept."""


class Handshakes:
    """Both roles of the Noise handshake, with the attempts that are still open."""

    def __init__(
        self, context: Context, uplink: Uplink, open_indexes: Container[bytes], listener: HandshakesListener
    ) -> None:
        self.answered: BoundedCache[bytes, Answered] = BoundedCache(MAX_PENDING)
        self._listener = listener
        self._context = context
        self._uplink = uplink
        self._open_indexes = open_indexes
        self._calls: BoundedCache[bytes, _Call] = BoundedCache(MAX_PENDING)
        self._ephemerals: BoundedCache[bytes, bool] = BoundedCache(MAX_REMEMBERED)
        self._unconfirmed: BoundedCache[Address | NodeId, int] = BoundedCache(MAX_PENDING)

    def dial(self, address: Address, offered_us: int = 0) -> None:
        """Call once under each key, since the other end may hold either."""
        context = self._context
        for key in context.keys:
            index = self._new_index()
            initiator = Initiator(key, PROLOGUE, context.rng.randbytes(KEY_BYTES), self._greeting(index, offered_us))
            self._calls.put(index, _Call(initiator, key, address, context.now_us, offered_us))
            self._uplink.send(bytes([INITIATION]) + initiator.message, address)

    def on_initiation(self, datagram: bytes, address: Address) -> None:
        context = self._context
        if len(datagram) <= 1 + KEY_BYTES + TAG_BYTES:
            raise WireError("a handshake is cut short")
        for key in context.keys:
            try:
                responder = Responder(key, PROLOGUE, datagram[1:])
            except WireError:
                continue
            self._answer(responder, key, address)
            return
        context.drops["wrong_key"] += 1
        self._suspect_key(address)

    def _suspect_key(self, address: Address) -> None:
        # During a rotation each call comes with a twin under the other key, so one bad call alone means nothing.
        if self._count_call(address) >= WRONG_KEY_CALLS:
            text = (
                f"{show_address(address)} calls with another mesh key: give both nodes the same key, if it belongs here"
            )
            self._context.raise_problem("wrong-key", address, text)

    def _count_call(self, caller: Address | NodeId) -> int:
        """How many of its calls in a row have come to nothing."""
        calls = (self._unconfirmed.get(caller) or 0) + 1
        self._unconfirmed.put(caller, calls)
        return calls

    def _answer(self, responder: Responder, key: bytes, address: Address) -> None:
        context = self._context
        if self._ephemerals.get(responder.ephemeral):
            raise ReplayError("a replayed handshake")
        self._ephemerals.put(responder.ephemeral, True)
        self._unconfirmed.pop(address)
        context.clear_problem("wrong-key", address)
        greeting, index = _read_greeting(responder.payload), self._new_index()
        required_us = self._listener.required_utility_us(greeting.node, greeting.utility_us)
        message, keys = responder.answer(context.rng.randbytes(KEY_BYTES), self._greeting(index, required_us))
        session = Session(keys, greeting.session)
        handshake = Handshake(
            greeting.node, greeting.name, address, index, session, key, False, 0, min(VERSION, greeting.version)
        )
        self.answered.put(index, Answered(handshake, context.now_us))
        self._uplink.send(bytes([RESPONSE]) + greeting.session + message, address)
        if self._count_call(greeting.node) > ONE_WAY_CALLS * len(context.keys):
            text = (
                f"{greeting.name} at {show_address(address)} reaches this node but does not hear its answers: "
                "the path works one way only, so check the firewall and NAT in the other direction"
            )
            context.raise_problem("one-way", greeting.node, text)

    def on_response(self, datagram: bytes) -> DialResult | None:
        index = datagram[1:PREFIX_BYTES]
        call = self._calls.get(index)
        if call is None or call.key not in self._context.keys:
            self._context.drops["unknown_session"] += 1
            return None
        payload, keys = call.initiator.finish(datagram[PREFIX_BYTES:])
        self._calls.pop(index)
        greeting = _read_greeting(payload)
        session, round_trip_us = Session(keys, greeting.session), self._context.since_us(call.sent_us)
        handshake = Handshake(
            greeting.node,
            greeting.name,
            call.address,
            index,
            session,
            call.key,
            True,
            round_trip_us,
            min(VERSION, greeting.version),
        )
        return DialResult(handshake, call.offered_us, greeting.utility_us)

    def heard(self, peer: bytes) -> None:
        """Both directions to this node work."""
        self._unconfirmed.pop(peer)
        self._context.clear_problem("one-way", peer)

    def expire(self) -> None:
        oldest_us = self._context.now_us - PATIENCE_US
        self._calls.forget_while(lambda call: call.sent_us < oldest_us)
        self.answered.forget_while(lambda answered: answered.sent_us < oldest_us)

    def _greeting(self, index: bytes, utility_us: int) -> bytes:
        return messages.encode(Greeting(VERSION, self._context.id, self._context.config.name, index, utility_us))

    def _new_index(self) -> bytes:
        while True:
            index = self._context.rng.randbytes(INDEX_BYTES)
            if index not in self._open_indexes and not self._calls.get(index) and not self.answered.get(index):
                return index


def _read_greeting(payload: bytes) -> Greeting:
    greeting = messages.decode(payload)
    if not isinstance(greeting, Greeting):
        raise WireError("a handshake without a greeting")
    return greeting
