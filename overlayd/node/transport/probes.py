"""Measures the direct delay to nodes that are not neighbours, with a datagram each way and no session."""

from typing import Final, NamedTuple, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.transport.uplink import Uplink
from overlayd.wire import datagrams
from overlayd.wire.datagrams import ECHO, NONCE_BYTES, PROBE, PROBE_BYTES, NodeId
from overlayd.wire.errors import ReplayError, WireError
from overlayd.wire.packets import WRAP

MAX_PENDING: Final = 256
MAX_REMEMBERED: Final = 1024


class _Pending(NamedTuple):
    node: NodeId
    address: Address
    sent_us: int


class ProbesListener(Protocol):
    """Hears the one-way delays that probes have measured."""

    def on_probe_delay(self, node: NodeId, address: Address, delay_us: int) -> None: ...


class Probes:
    """Sends probes and times their echoes, and echoes the probes of others."""

    def __init__(self, context: Context, uplink: Uplink, listener: ProbesListener) -> None:
        self._listener = listener
        self._context = context
        self._uplink = uplink
        self._pending: BoundedCache[bytes, _Pending] = BoundedCache(MAX_PENDING)
        self._answered: BoundedCache[bytes, bool] = BoundedCache(MAX_REMEMBERED)

    def send(self, node: NodeId, address: Address) -> None:
        context = self._context
        for key in context.keys:
            nonce = context.rng.randbytes(NONCE_BYTES)
            self._pending.put(nonce, _Pending(node, address, context.now_us))
            self._uplink.send(datagrams.probe(PROBE, key, nonce, node), address)

    def on_datagram(self, datagram: bytes, address: Address) -> None:
        if len(datagram) != PROBE_BYTES:
            raise WireError("a probe has the wrong size")
        context, (nonce, held_us) = self._context, datagrams.nonce_and_held_us(datagram)
        if datagram[0] == ECHO:
            pending = self._pending.get(nonce)
            if pending is None:
                raise ReplayError("an echo that came twice, or far too late")
            if datagrams.probe_key(datagram, context.keys, pending.node) is None:
                context.drops["wrong_key"] += 1
                return
            self._pending.pop(nonce)
            self._listener.on_probe_delay(
                pending.node, pending.address, max(0, context.since_us(pending.sent_us) - held_us) // 2
            )
        elif (key := datagrams.probe_key(datagram, context.keys, context.id)) is None:
            context.drops["wrong_key"] += 1
        elif self._answered.get(nonce):
            raise ReplayError("a replayed probe")
        else:
            self._answered.put(nonce, True)
            waited_us = min(WRAP, context.now_us - context.arrived_us)
            self._uplink.send(datagrams.probe(ECHO, key, nonce, context.id, waited_us), address)
