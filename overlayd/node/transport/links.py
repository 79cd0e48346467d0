"""The node's links, from handshake to close: who is a neighbour, and who has stopped being one."""

from collections import deque
from typing import Final, Protocol

from overlayd.node.api import Address, show_address
from overlayd.node.context import Context
from overlayd.node.timers import NEVER
from overlayd.node.transport.handshakes import Handshakes, HandshakesListener
from overlayd.node.transport.ingress import Ingress
from overlayd.node.transport.link import Handshake, Link, LinkListener
from overlayd.node.transport.padding import Padding
from overlayd.node.transport.tuning import MAX_CONTROL_BYTES
from overlayd.node.transport.uplink import MEASUREMENTS, Uplink
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.wire import messages
from overlayd.wire.buffers import Spans
from overlayd.wire.datagrams import PREFIX_BYTES, SEALED, NodeId, key_proof
from overlayd.wire.errors import WireError
from overlayd.wire.messages import Hello, KeyProofs, Pin, Retire, TrainReport
from overlayd.wire.packets import ACK_NOW, CLOSE

MAX_LINKS: Final = 1024
# A link that has been silent for SUSPECT_US is pinged every PING_US. It is dead once all pings of one round trip and
# SPARE_PINGS more went unanswered. Pings are counted, not timed, so a node that was paused starts afresh on waking.
KEEPALIVE_US: Final = 700_000
SUSPECT_US: Final = 900_000
PING_US: Final = 50_000
SPARE_PINGS: Final = 6
MIN_PINGS: Final = 9  # on a short link, which gives a busy neighbour time
MAX_PINGS: Final = 40
HELLO_PATIENCE_US: Final = 10_000_000
RETIRING_US: Final = 5_000_000  # routes that still name a retired link have this long to die out
NUMBER_HOLD_DOWN_US: Final = 120_000_000  # before a closed link's number is given again
SIMULTANEOUS_OPEN_US: Final = 3_000_000  # two nodes that dial each other within this time made one link twice
# A lost packet holds up the control messages behind it, which then come all at once. They are read this much at a time.
READ_BYTES: Final = 8 << 10
MAX_UNREAD_BYTES: Final = 16 << 20
TRAIN_PACKETS: Final = 10
REMEASURE_US: Final = 120_000_000


class LinksListener(HandshakesListener, LinkListener, Protocol):
    """What the layers above hear from the links, and are asked by them."""

    def on_link_up(self, link: Link, seen_host: str) -> None: ...
    def on_link_down(self, link: Link, failed: bool) -> None: ...
    def on_link_delay(self, link: Link) -> None: ...
    def on_message(self, link: Link, message: object) -> None: ...
    def on_frames(self, frames: Spans) -> None: ...
    def on_stranger(self, datagram: bytes, address: Address) -> None:
        """A datagram that is not sealed: a handshake, a probe, or nothing of this protocol."""

    def on_tick(self) -> None:
        """Comes with each round of keepalives, so that periodic work needs no wake-up of its own."""

    def queueing_us(self, peer: NodeId) -> int:
        """How much of a link's delay the load on its two ends could explain."""


class Links:
    """Opens, watches and closes the node's links, and passes what they carry to the listener."""

    def __init__(self, context: Context, uplink: Uplink, listener: LinksListener) -> None:
        self.by_peer: dict[NodeId, Link] = {}
        self.by_number: dict[int, Link] = {}
        self._by_index: dict[bytes, Link] = {}
        self.handshakes = Handshakes(context, uplink, self._by_index, listener)
        self.ingress = Ingress(context, self._by_index, self)
        self._context = context
        self.uplink = uplink
        self.listener = listener
        self.padding = Padding(context, uplink, self.routed)
        self._numbers_given = 0
        self._resting: deque[tuple[int, int]] = deque()
        self._measured_us = 0
        self._unread: deque[tuple[Link, bytes]] = deque()
        self._unread_bytes = 0
        self._reading = WorkQueue(context, "read messages")
        self._watch_timer = context.timer("watch links", self._watch)
        self._tick_timer = context.timer("keepalive", self._tick)
        self._tick_timer.by(context.jittered_us(KEEPALIVE_US))

    def routed(self) -> list[Link]:
        return [link for link in self.by_peer.values() if link.routed]

    def note_downlinks(self, downlinks_bps: dict[NodeId, int]) -> None:
        for peer, link in self.by_peer.items():
            link.controller.limit.model.downlink_bps = downlinks_bps.get(peer, 0)

    def on_frames(self, frames: Spans) -> None:
        self.listener.on_frames(frames)

    def on_stray(self, datagram: bytes, address: Address) -> None:
        if datagram[0] == SEALED:
            self._confirm(datagram, address)
        else:
            self.listener.on_stranger(datagram, address)

    def _confirm(self, datagram: bytes, address: Address) -> None:
        answered = self.handshakes.answered.get(datagram[1:PREFIX_BYTES])
        if answered is None or answered.handshake.key not in self._context.keys:
            self._context.drops["unknown_session"] += 1
            return
        packet = answered.handshake.session.open(datagram)
        self.handshakes.answered.pop(answered.handshake.session_index)
        self.handshakes.heard(answered.handshake.peer)
        if packet and packet[0] & CLOSE:
            return
        link = self.open(answered.handshake._replace(round_trip_us=self._context.since_us(answered.sent_us)))
        if link is not None:
            self.ingress.take_opened(link, packet, address)

    def on_link_signal(self, link: Link) -> None:
        if link.closed_by_peer:
            self.close(link, "it closed the link")
        elif link.train is not None:
            link.send_control(messages.encode(TrainReport(*link.train)))
            link.train = None

    def on_control_frame(self, link: Link, kind: int, body: bytes) -> None:
        try:
            whole = link.control_streams[kind].add(body)
        except WireError as error:
            self.close(link, f"it sent {error}")
            raise
        self._unread += [(link, encoded) for encoded in whole]
        self._unread_bytes += sum(map(len, whole))
        if not self._reading.is_busy:
            self._reading.add(self._read_messages())
            self._reading.run_slice()
        while self._unread_bytes > MAX_UNREAD_BYTES and self._reading.is_busy:
            self._reading.run_slice()

    def _read_messages(self) -> Task:
        read_bytes = 0
        while self._unread:
            if read_bytes >= READ_BYTES:
                read_bytes = 0
                yield
            link, encoded = self._unread.popleft()
            self._unread_bytes -= len(encoded)
            read_bytes += len(encoded)
            try:
                if self._by_index.get(link.index) is link:
                    self._take_message(link, messages.decode(encoded))
            except WireError as error:
                # The stream cannot go on with a message missing.
                self._context.drops["malformed"] += 1
                self.close(link, f"it sent {error}")

    def _take_message(self, link: Link, message: object) -> None:
        if isinstance(message, Hello):
            if not link.peer_number:
                link.peer_number = message.number
                link.routed = link.closes_us == NEVER
                self._context.counters["links_opened"] += 1
                self._context.report("debug", "link", f"linked to {link.name} at {show_address(link.address)}")
                if link.routed:
                    self.listener.on_link_up(link, message.seen_host)
                    self._measure_uplink()
        elif isinstance(message, KeyProofs):
            link.key_proofs = message.proofs[:8]
            self._check_key(link)
        elif isinstance(message, Pin):
            link.pinned = True
        elif isinstance(message, Retire):
            self._take_out_of_routing(link)
        elif isinstance(message, TrainReport):
            link.reported_train = message.size, message.span_us
            self.uplink.take_measurement(message.size, message.span_us, link.peer)
            self.padding.wake()
        elif link.routed:
            self.listener.on_message(link, message)

    def open(self, handshake: Handshake) -> Link | None:
        """Make a link of a handshake, unless the link that is there already should stay."""
        context = self._context
        self.handshakes.heard(handshake.peer)
        rival = self.by_peer.get(handshake.peer)
        full = len(self.by_peer) >= MAX_LINKS or (self._numbers_given == 0xFFFF and not self._has_rested_number())
        if handshake.peer == context.id or full or (rival is not None and self._keeps(rival, handshake)):
            if handshake.dialled:
                self.decline(handshake)
            return None
        if rival is not None:
            self.close(rival, "a newer link to it takes its place")
        for other in list(self.by_peer.values()):
            if other.address == handshake.address and other.name == handshake.name:
                self.close(other, "it restarted")
        link = Link(context, self.uplink, handshake, self._new_number(), self.listener)
        self.by_peer[link.peer] = self.by_number[link.number] = self._by_index[link.index] = link
        link.send_control(messages.encode(Hello(link.number, link.address[0])))
        self._prove_keys(link)
        if rival is not None and rival.pinned:
            self.pin(link)
        self._watch_timer.by(context.now_us + SUSPECT_US)
        return link

    def decline(self, handshake: Handshake) -> None:
        """Tell the other end that its answer came through, and that no link comes of it."""
        link = Link(self._context, self.uplink, handshake, 0)
        link.send_ack(CLOSE)
        link.stop()

    def _keeps(self, link: Link, handshake: Handshake) -> bool:
        if link.closes_us != NEVER:
            return False
        if link.dialled != handshake.dialled and self._context.now_us - link.opened_us < SIMULTANEOUS_OPEN_US:
            # Both ends keep the one that the lower id dialled.
            return link.dialled == (self._context.id < link.peer)
        # A neighbour that completes a new handshake has lost the old link.
        return handshake.dialled

    def _has_rested_number(self) -> bool:
        return bool(self._resting) and self._resting[0][0] <= self._context.now_us

    def _new_number(self) -> int:
        if self._has_rested_number():
            return self._resting.popleft()[1]
        self._numbers_given += 1
        return self._numbers_given

    def pin(self, link: Link) -> None:
        if not link.pinned:
            link.pinned = True
            link.send_control(messages.encode(Pin()))

    def retire(self, link: Link) -> None:
        """Give a link up without losing what is on its way."""
        if link.closes_us == NEVER:
            link.send_control(messages.encode(Retire()))
            self._take_out_of_routing(link)

    def _take_out_of_routing(self, link: Link) -> None:
        link.closes_us = min(link.closes_us, self._context.now_us + RETIRING_US)
        if link.routed:
            link.routed = False
            self._context.counters["links_retired"] += 1
            self.listener.on_link_down(link, failed=False)

    def close(self, link: Link, why: str) -> None:
        if self._by_index.pop(link.index, None) is None:
            return
        context = self._context
        del self.by_peer[link.peer], self.by_number[link.number]
        self._resting.append((context.now_us + NUMBER_HOLD_DOWN_US, link.number))
        if not link.closed_by_peer:
            link.send_ack(CLOSE)
            link.send_ack(CLOSE)
        context.drops["link_down"] += bool(link.send_queue.data_bytes)
        link.stop()
        if link.routed:
            link.routed = False
            context.counters["links_failed"] += 1
            context.report("info", "link", f"lost the link to {link.name} at {show_address(link.address)}: {why}")
            self.listener.on_link_down(link, failed=True)

    def close_all(self) -> None:
        """For a node that has said goodbye: no link counts as failed."""
        for link in list(self.by_peer.values()):
            link.routed = False
            self.close(link, "this node is leaving")

    def on_new_keys(self) -> None:
        for link in list(self.by_peer.values()):
            self._prove_keys(link)
            self._check_key(link)

    def _prove_keys(self, link: Link) -> None:
        proofs = tuple(key_proof(key, link.session.transcript, self._context.id) for key in self._context.keys)
        link.send_control(messages.encode(KeyProofs(proofs)))

    def _check_key(self, link: Link) -> None:
        """A link outlives the key that opened it for as long as its ends share another."""
        keys, transcript = self._context.keys, link.session.transcript
        if link.key_proofs:
            shared = any(key_proof(key, transcript, link.peer) in link.key_proofs for key in keys)
        else:
            shared = link.key in keys
        if not shared:
            self.close(link, "it holds none of this node's keys")

    def _tick(self) -> None:
        context = self._context
        self._tick_timer.by(context.now_us + KEEPALIVE_US)
        for link in list(self.by_peer.values()):
            if link.closes_us <= context.now_us and (link.is_idle() or link.closes_us + RETIRING_US <= context.now_us):
                self.close(link, "it was retired")
            elif link.send_queue.control_bytes > MAX_CONTROL_BYTES:
                self.close(link, "it does not take control messages fast enough")
            elif not link.peer_number and context.now_us - link.opened_us > HELLO_PATIENCE_US:
                self.close(link, "it never said hello")
            elif link.rtt.revise_delay(self.listener.queueing_us(link.peer)) and link.routed:
                self.listener.on_link_delay(link)
        self.handshakes.expire()
        self.uplink.pool.trim()
        self.uplink.measure_load()
        self.uplink.processor.add_wait(self.ingress.take_mean_wait_us())
        self._measure_uplink()
        self.listener.on_tick()
        for link in self.by_peer.values():
            link.tick()
            if context.now_us - link.spoke_us > PING_US or link.send_queue.control_bytes:
                link.keep_alive()
        self.padding.tick()

    def _measure_uplink(self) -> None:
        """A train goes to each neighbour in turn, and once more to one that saw it come far faster than the rest."""
        uplink, now_us = self.uplink, self._context.now_us
        pause_us = KEEPALIVE_US // 2 if len(uplink.measurements) < MEASUREMENTS else REMEASURE_US
        if uplink.source != "configured" and now_us - self._measured_us >= pause_us and (links := self.routed()):
            self._measured_us = now_us
            best_bps, best = max(uplink.measurements, default=(0, b""))
            tried = [peer for _, peer in uplink.measurements]
            link = self.by_peer.get(best) if best_bps > 1.5 * uplink.nominal_bps and tried.count(best) < 2 else None
            self._context.rng.shuffle(links)
            (link or min(links, key=lambda each: tried.count(each.peer))).send_train(TRAIN_PACKETS)

    def _watch(self) -> None:
        now_us = self._context.now_us
        for link in list(self.by_peer.values()):
            due_us = link.pinged_us + PING_US if link.unanswered else link.heard_us + SUSPECT_US
            if due_us > now_us:
                self._watch_timer.by(due_us)
            elif link.unanswered >= min(MAX_PINGS, max(MIN_PINGS, SPARE_PINGS + link.rtt.srtt_us // PING_US)):
                self.close(link, "it does not answer")
            else:
                link.unanswered += 1
                link.pinged_us = now_us
                link.send_ack(ACK_NOW)
                self._watch_timer.by(now_us + PING_US)
