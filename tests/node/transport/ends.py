"""Bare links between a near end and some far ends, in virtual time, with no layer above them."""

import heapq
from itertools import count
from random import Random

from overlayd.node.api import Config
from overlayd.node.context import Context
from overlayd.node.transport.ingress import Ingress
from overlayd.node.transport.link import Handshake, Link
from overlayd.node.transport.uplink import Uplink
from overlayd.wire import packets
from overlayd.wire.buffers import Datagrams
from overlayd.wire.datagrams import IP_UDP_BYTES, VERSION
from overlayd.wire.noise import Keys
from overlayd.wire.session import Session

KEYS = bytes(32), bytes([1]) * 32


class End:
    """Keeps what arrives, as (time, frame) and (time, control message)."""

    def __init__(self, name, uplink_bps):
        self.address, self.uplink_bps, self.busy_until_us = (name, 1), uplink_bps, 0
        self.context = Context(Config(name, KEYS[:1], uplink_bps=uplink_bps), Random(0), 1)
        self.uplink = Uplink(self.context)
        self.links, self.frames, self.messages = {}, [], []
        self.ingress = Ingress(self.context, self.links, self)

    def link_to(self, other, index, keys, round_trip_us, version):
        session = Session(Keys(*keys, b""), index)
        handshake = Handshake(b"peer", "peer", other.address, index, session, KEYS[0], True, round_trip_us, version)
        self.links[index] = Link(self.context, self.uplink, handshake, 1)
        return self.links[index]

    def on_frames(self, frames):
        self.frames += [(self.context.now_us, frames.read(index)) for index in range(len(frames))]

    def on_control_frame(self, link, kind, body):
        self.messages += [(self.context.now_us, message) for message in link.control_streams[kind].add(body)]

    def arrivals_us(self, label):
        """Of the frames that `labelled` made."""
        return [time_us for time_us, frame in self.frames if frame.startswith(label, packets.FRAME_BYTES)]


def labelled(label, size=packets.BODY_BYTES):
    return packets.frame(200, label.ljust(size - packets.FRAME_BYTES))


class Ends:
    """`fate(sender, datagram)` gives the extra delay of each copy that arrives: [] loses it, and [0] is the usual."""

    def __init__(self, far_ends=1, *, delay_us=20_000, uplink_bps=10e6, version=VERSION):
        self.now_us, self.delay_us, self.fate = 1, delay_us, lambda sender, datagram: [0]
        self.near = End("near", uplink_bps)
        self.fars = [End(f"far{number}", uplink_bps) for number in range(far_ends)]
        self.links = []
        for number, far in enumerate(self.fars):
            far.link_to(self.near, number.to_bytes(3), KEYS[::-1], 2 * delay_us, version)
            self.links.append(self.near.link_to(far, number.to_bytes(3), KEYS, 2 * delay_us, version))
        self.far, self.link = self.fars[0], self.links[0]
        self._ends = {end.address: end for end in (self.near, *self.fars)}
        self._in_flight, self._order = [], count()

    def lose(self, *numbers):
        """Loses these of the near end's datagrams, counted from now."""
        sent = count()
        self.fate = lambda sender, datagram: [] if sender is self.near and next(sent) in numbers else [0]

    def run(self, span_us):
        end_us = self.now_us + span_us
        while True:
            due_us = min([self._turn(end) for end in self._ends.values()])
            due_us = min(due_us, self._in_flight[0][0]) if self._in_flight else due_us
            self.now_us = min(end_us, max(due_us, self.now_us + 1))
            for end in self._ends.values():
                end.context.now_us = self.now_us
            if due_us > end_us or self.now_us == end_us:
                return
            while self._in_flight and self._in_flight[0][0] <= self.now_us:
                _, _, datagram, sender, receiver = heapq.heappop(self._in_flight)
                batch = Datagrams()
                batch.append(datagram, sender.address)
                batch.read_us = self.now_us
                receiver.ingress.take(batch)

    def _turn(self, end):
        end.uplink.transmit()
        end.context.timers.run(self.now_us)
        end.uplink.transmit()
        for datagram, address in end.context.outbox:
            sending_us = 8e6 * (len(datagram) + IP_UDP_BYTES) / end.uplink_bps
            end.busy_until_us = max(end.busy_until_us, self.now_us) + sending_us
            for extra_us in self.fate(end, datagram):
                due_us = int(end.busy_until_us) + self.delay_us + extra_us
                heapq.heappush(self._in_flight, (due_us, next(self._order), datagram, end, self._ends[address]))
        end.context.outbox.clear()
        return end.context.timers.next_us()
