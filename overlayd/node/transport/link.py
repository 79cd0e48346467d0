"""One link: an encrypted session that carries frames to a neighbour, each once, and measures itself."""

from typing import Final, NamedTuple, Protocol

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.bbr import Bbr
from overlayd.node.transport.congestion.controller import MIN_WINDOW_BYTES, CongestionController
from overlayd.node.transport.loss_recovery import ACK_DELAY_US, TAIL_PACKETS, LossRecovery, SentPacket
from overlayd.node.transport.pacer import Pacer
from overlayd.node.transport.reassembly import ControlStream, Segments
from overlayd.node.transport.rtt import RttEstimator
from overlayd.node.transport.send_queue import SendQueue
from overlayd.node.transport.uplink import Sender, Uplink
from overlayd.wire import packets
from overlayd.wire.datagrams import IP_UDP_BYTES, MAX_DATAGRAM_BYTES, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.packets import (
    ACK_NOW,
    BODY_BYTES,
    CLOSE,
    ECHOES,
    MAX_PACKETS_AHEAD,
    PACKET,
    PACKET_BYTES,
    SACK,
    SEQUENCED,
    TRAIN,
    WRAP,
)
from overlayd.wire.session import OVERHEAD_BYTES, Session

ACK_EVERY_PACKETS: Final = 24
SAMPLED_PACKETS: Final = 64
_NO_FRAMES: Final[list[tuple[int, bytes]]] = []


class Handshake(NamedTuple):
    """A finished handshake, of which a link is made."""

    peer: NodeId
    name: str
    address: Address
    session_index: bytes  # what the peer's datagrams carry to name this session
    session: Session
    key: bytes
    dialled: bool
    round_trip_us: int
    version: int  # of the protocol: the lower of the two ends'


class LinkListener(Protocol):
    """Hears that a link may not be carrying what it is given."""

    def on_link_strain(self, link: "Link") -> None:
        """A probe timeout has passed, or congestion control has begun to pace the link."""


class Link(Sender):
    def __init__(
        self, context: Context, uplink: Uplink, handshake: Handshake, number: int, listener: LinkListener | None = None
    ) -> None:
        super().__init__()
        self.peer = handshake.peer
        self.name = handshake.name
        self.address = handshake.address
        self.index = handshake.session_index
        self.session = handshake.session
        self.dialled = handshake.dialled
        self.version = handshake.version
        self.number = number
        self.peer_number = 0  # known from its Hello on
        self.key = handshake.key
        self.key_proofs: tuple[bytes, ...] = ()
        self.pinned = False
        self.routed = False  # whether routing uses the link; it forwards before and after that too
        self.closes_us = NEVER
        self.closed_by_peer = False

        self.opened_us = context.now_us
        self.heard_us = context.now_us
        self.spoke_us = 0
        self.called_us = 0
        self.unanswered = 0  # calls since `heard_us`
        self.sent_bytes = 0
        self.received_bytes = 0
        self.resent_packets = 0
        self.train: tuple[int, int] | None = None  # the bytes and microseconds of one that has just come in

        self.rtt = RttEstimator(handshake.round_trip_us, context.now_us)
        self.controller: CongestionController = Bbr(uplink.shared, handshake.round_trip_us)
        self.recovery = LossRecovery(self.rtt, self.controller)
        self.send_queue = SendQueue(context)
        self.control = ControlStream()
        self.segments = Segments()

        self._context = context
        self._uplink = uplink
        self._listener = listener
        self._pacer = Pacer()
        self._asked_us = 0
        self._stopped = False
        self._expected = 0
        self._ahead = 0  # bitmap of the packets that came early, from `_expected` up
        self._unacknowledged = 0
        self._their_stamp = -1
        self._their_stamp_us = 0
        self._train_began_us = 0
        self._train_bytes = 0
        self._train_left = 0
        self._ack_timer = context.timer("acknowledge", self._acknowledge)
        self._loss_timer = context.timer("detect loss", self._detect_loss)
        self._pace_timer = context.timer("pace link", self._resume)

    def send_control(self, message: bytes, *, can_wait: bool = False) -> None:
        """A message that can wait goes with the next packet, or in place of the next keepalive."""
        self._context.counters["control_messages"] += 1
        self._context.counters["control_bytes"] += len(message)
        self.send_queue.add_control(message)
        if not can_wait:
            self._uplink.schedule(self)

    def send_urgent(self, frame: bytes) -> None:
        self.send_queue.add_urgent(frame)
        self._uplink.schedule(self)

    def send_reliable(self, frame: bytes) -> None:
        self._uplink.offered_bytes += len(frame)
        self.send_queue.add_reliable(frame)
        self._uplink.schedule(self)

    def send_best_effort(self, frame: bytes, expires_us: int) -> None:
        self._uplink.offered_bytes += len(frame)
        self.send_queue.add_best_effort(frame, expires_us)
        self._uplink.schedule(self)

    def send_train(self, count: int) -> None:
        for left in reversed(range(count)):
            self._emit(TRAIN, left, bytes(BODY_BYTES))

    def send_ack(self, flags: int) -> None:
        """Send a bare acknowledgement at once, ahead of all queues."""
        self._emit(flags, 0, self._ahead.to_bytes((self._ahead.bit_length() + 7) // 8, "little"))

    def keep_alive(self) -> None:
        """Keepalives measure the link's delay, so they do not queue behind each other."""
        if self.send_queue.control_bytes and self.can_send():
            self._uplink.schedule(self)
            return
        due_us = self._uplink.book_quiet_moment(PACKET_BYTES + OVERHEAD_BYTES)
        if due_us > self._context.now_us:
            self._ack_timer.by(due_us)
        else:
            self.send_ack(0)

    def stop(self) -> None:
        self._stopped = True
        self._ack_timer.cancel()
        self._loss_timer.cancel()
        self._pace_timer.cancel()
        self.controller.close()

    @property
    def lag_us(self) -> int:
        """When the newest packet came, less its stamp: its delay plus the difference of the two clocks. It wraps."""
        return (self._their_stamp_us - self._their_stamp) & WRAP

    def is_idle(self) -> bool:
        return not (self.send_queue.size() or self.recovery.packets or self.recovery.lost)

    def waiting_sources(self) -> set[NodeId]:
        """The sources of the fragments that the link holds: unacknowledged, or at either end of its queue."""
        sent = [*self.recovery.lost, *self.recovery.packets]
        bodies = [packet.body for packet in sent[:SAMPLED_PACKETS] + sent[-SAMPLED_PACKETS:]]
        return {source for body in bodies + self.send_queue.ends(SAMPLED_PACKETS) for source in packets.sources(body)}

    def can_send(self) -> bool:
        if self._stopped or not (self.recovery.lost or (self.send_queue.size() > 0 and self.recovery.has_room())):
            return False
        if self._pacer.due_us > self._context.now_us:
            self._pace_timer.by(self._pacer.due_us)
            return False
        return True

    def _resume(self) -> None:
        self._uplink.schedule(self)

    def send_next(self) -> None:
        recovery = self.recovery
        if recovery.lost:
            self._resend(recovery.lost.popleft())
        else:
            body = self.send_queue.take()
            if not body:
                return
            packet = SentPacket(recovery.next_number, body, self.send_queue.was_reliable)
            recovery.next_number += 1
            fills_window = recovery.bytes + len(body) + BODY_BYTES >= self.controller.window_bytes
            ack_is_due = 0 < self.controller.ack_every_us <= self._context.now_us - self._asked_us
            if ack_is_due:
                self._asked_us = self._context.now_us
            self._launch(packet, ACK_NOW if fills_window or ack_is_due else 0, body)
        if self._loss_timer.due_us == NEVER:
            self._loss_timer.by(recovery.due_us())

    def _resend(self, packet: SentPacket) -> None:
        self.resent_packets += 1
        self._context.counters["packets_resent"] += 1
        body = packet.body if packet.reliable else b""
        self._launch(packet, ACK_NOW, body)
        # A second loss would cost another round trip, and a second copy costs nothing on an idle uplink.
        paced = self.controller.pacing_bps or self._uplink.shared.pacing_bps
        is_quiet = not self.send_queue.size() and len(self.recovery.lost) < TAIL_PACKETS and self._uplink.is_idle()
        if is_quiet and not paced:
            self._emit(SEQUENCED | ACK_NOW, packet.number, body)

    def _launch(self, packet: SentPacket, flags: int, body: bytes) -> None:
        packet.backlog_us = self._uplink.backlog_us()
        packet.size = self._emit(SEQUENCED | flags, packet.number, body)
        if self.controller.pacing_bps:
            self._pacer.spend(packet.size, self.controller.pacing_bps, self._context.now_us)
        packet.sent_us = self.spoke_us
        self.recovery.add(packet)

    def _emit(self, flags: int, number: int, body: bytes) -> int:
        now_us = self._context.now_us
        # Stamps never repeat, so that an echo names one packet.
        self.spoke_us = max(now_us, self.spoke_us + 1)
        if self._their_stamp >= 0:
            flags |= ECHOES
        if self._ahead:
            flags |= SACK
        if not self._ahead or not flags & (SEQUENCED | TRAIN):
            self._unacknowledged = 0
            self._ack_timer.cancel()
        held_us = (now_us - self._their_stamp_us) & WRAP
        header = PACKET.pack(
            flags, self.spoke_us & WRAP, number & WRAP, self._expected & WRAP, self._their_stamp & WRAP, held_us
        )
        datagram = self.session.seal(header + body)
        self.sent_bytes += len(datagram)
        self._uplink.send(datagram, self.address)
        return len(datagram)

    def receive(self, packet: bytes, address: Address) -> list[tuple[int, bytes]]:
        """Take an opened datagram, and give the frames in it that are new."""
        if len(packet) < PACKET_BYTES:
            raise WireError("a packet is cut short")
        flags, stamp, number, expected, echo, held_us = PACKET.unpack_from(packet)
        now_us = self._context.now_us
        self.heard_us = now_us
        self.unanswered = 0
        if self.session.was_newest:
            self.address = address
            self._their_stamp, self._their_stamp_us = stamp, self._context.arrived_us
        if flags & ECHOES:
            self._take_acknowledgement(flags, packet, expected, packets.unwrap(echo, now_us), stamp, held_us)
        if flags & SEQUENCED:
            return packets.frames(packet, PACKET_BYTES) if self._admit(number, flags) else _NO_FRAMES
        if flags & CLOSE:
            self.closed_by_peer = True
        elif flags & TRAIN:
            self._time_train(number)
        elif flags & ACK_NOW:
            self._ack_timer.by(now_us)
        return _NO_FRAMES

    def _take_acknowledgement(
        self, flags: int, packet: bytes, expected: int, echoed_us: int, stamp: int, held_us: int
    ) -> None:
        recovery, now_us = self.recovery, self._context.now_us
        expected = packets.unwrap(expected, recovery.next_number)
        if expected > recovery.next_number or not self.opened_us <= echoed_us <= self.spoke_us:
            raise WireError("an acknowledgement of something that was never sent")
        sample_us = max(1, self._context.since_us(echoed_us + held_us))
        was_paced = self.controller.pacing_bps > 0
        loaded = recovery.bytes > MIN_WINDOW_BYTES and (was_paced or self.send_queue.size() > 0)
        self.rtt.add(sample_us, now_us, loaded)
        ahead = 0
        if flags & SACK:
            ahead = -1 if flags & (SEQUENCED | TRAIN) else int.from_bytes(packet[PACKET_BYTES:], "little")
        recovery.acknowledge(expected, ahead, echoed_us, (stamp - held_us) & WRAP, sample_us, now_us)
        if self.controller.pacing_bps and not was_paced and self._listener is not None:
            self._listener.on_link_strain(self)
        self._loss_timer.at(recovery.due_us())
        if self.can_send():
            self._uplink.schedule(self)

    def _admit(self, low: int, flags: int) -> bool:
        """Note a sequence number, and say whether it is new."""
        now_us = self._context.now_us
        self._unacknowledged += 1
        if low == self._expected & WRAP and not self._ahead:
            self._expected += 1
            # An acknowledgement that is nearly due goes now, which saves waking up for it.
            nearly_due = self._ack_timer.due_us < now_us + ACK_DELAY_US // 4
            soon = flags & ACK_NOW or nearly_due or self._unacknowledged >= ACK_EVERY_PACKETS
            self._ack_timer.by(now_us if soon else now_us + ACK_DELAY_US)
            return True
        offset = packets.unwrap(low, self._expected) - self._expected
        if offset >= MAX_PACKETS_AHEAD:
            raise WireError("a packet is too far ahead")
        opens_hole = offset > self._ahead.bit_length()
        soon = flags & ACK_NOW or opens_hole or self._unacknowledged >= ACK_EVERY_PACKETS
        self._ack_timer.by(now_us if soon else now_us + ACK_DELAY_US)
        if offset < 0 or self._ahead >> offset & 1:
            return False
        self._ahead |= 1 << offset
        run = (~self._ahead & (self._ahead + 1)).bit_length() - 1
        self._expected += run
        self._ahead >>= run
        return True

    def _time_train(self, left: int) -> None:
        if left >= self._train_left:
            self._train_began_us, self._train_bytes = self._context.arrived_us, 0
        else:
            self._train_bytes += (self._train_left - left) * (MAX_DATAGRAM_BYTES + IP_UDP_BYTES)
        self._train_left = left
        if not left and self._train_bytes:
            self.train = self._train_bytes, self._context.since_us(self._train_began_us)

    def _acknowledge(self) -> None:
        self.send_ack(0)

    def _detect_loss(self) -> None:
        if self.recovery.expire(self._context.now_us) and self._listener is not None:
            self._listener.on_link_strain(self)
        self._loss_timer.by(self.recovery.due_us())
        if self.recovery.lost:
            self._uplink.schedule(self)
