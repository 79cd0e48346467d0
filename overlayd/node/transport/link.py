# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""One link: an encrypted session that carries frames to a neighbour, each once, and measures itself."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.timers import NEVER
from overlayd.node.transport.congestion.controller import MIN_WINDOW_BYTES, Controller
from overlayd.node.transport.lanes import Run
from overlayd.node.transport.loss_recovery import LossRecovery, SentPacket
from overlayd.node.transport.reassembly import ControlStream, Segments
from overlayd.node.transport.rtt import RttEstimator
from overlayd.node.transport.send_queue import SendQueue
from overlayd.node.transport.tuning import (
    ACK_DELAY_US,
    ACK_EVERY_PACKETS,
    BACKLOG_LEVEL,
    CONTROL_LEVEL,
    LEVELS_PER_RANK,
    RANKS,
    RESERVE_BYTES,
    RESERVE_NUMBERS,
    TAIL_PACKETS,
)
from overlayd.node.transport.uplink import Pacer, Sender, Uplink
from overlayd.wire import packets
from overlayd.wire.buffers import Buffer
from overlayd.wire.datagrams import IP_UDP_BYTES, MAX_DATAGRAM_BYTES, OVERHEAD_BYTES, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.packets import (
    ACK_NOW,
    BODY_BYTES,
    BULK,
    CLOSE,
    CONTROL,
    ECHOES,
    MAX_PACKET_BYTES,
    MAX_PACKETS_AHEAD,
    MEMBERSHIP,
    PACKET_BYTES,
    PADDING,
    RELIABLE,
    SACK,
    SEQUENCED,
    TRAIN,
    WRAP,
)
from overlayd.wire.session import Session

_SAMPLED_PACKETS = 64
_PADDING_FRAME = Buffer.of(packets.frame(PADDING, bytes(BODY_BYTES - packets.FRAME_BYTES)))
_BIT = 1  # stays a Python integer when compiled, so that it can be shifted beyond 64 bits
# Where the fields of `packets.PACKET` lie.
_STAMP_AT, _NUMBER_AT, _EXPECTED_AT, _ECHO_AT, _HELD_AT = 1, 5, 9, 13, 17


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

    def on_link_strain(self, link: Link, timed_out: bool) -> None:
        """A probe timeout has passed, or congestion control has lowered the pace of the link or the uplink."""


def _unwrap(low: int, near: int) -> int:
    """`packets.unwrap`, in C's numbers when compiled."""
    half = (WRAP >> 1) + 1
    return near + ((low - near + half) & WRAP) - half


def _levels_through(level: int) -> int:
    """As a set with a bit for each."""
    return (2 << level) - 1


class Link(Sender):
    """Makes packets of its send queue when the uplink gives it a turn, and acknowledges those that it receives."""

    def __init__(
        self, context: Context, uplink: Uplink, handshake: Handshake, number: int, listener: LinkListener | None = None
    ) -> None:
        Sender.__init__(self)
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
        self.is_stopped = False

        self.opened_us = self.heard_us = context.now_us
        self.spoke_us = self.pinged_us = 0
        self.unanswered = 0  # pings since `heard_us`
        self.sent_bytes = self.received_bytes = self.resent_packets = 0
        self.train: tuple[int, int] | None = None  # the bytes and microseconds of one that has just come in
        self.reported_train: tuple[int, int] | None = None  # likewise, of the latest that went out

        self.rtt = RttEstimator(handshake.round_trip_us, context.now_us)
        self.controller = Controller(uplink.shared, handshake.round_trip_us, self.call)
        self.recovery = LossRecovery(self.rtt, self.controller, uplink.pool)
        self.send_queue = SendQueue(context, handshake.version, uplink.bps)
        self.control_streams = {CONTROL: ControlStream(), MEMBERSHIP: ControlStream()}  # incoming, by kind of frame
        self.segments = Segments()

        self._clock = context
        self._counters = context.counters
        self._uplink = uplink
        self._listener = listener
        self._pacer = Pacer()
        self._congested_us = -NEVER  # as the listener last heard
        self._asked_us = 0  # for an acknowledgement at once
        self._was_resend = False
        self._expected = 0
        self._ahead = 0  # bitmap of the packets that came early, from `_expected` up
        self._unacknowledged = 0
        self._their_stamp, self._their_stamp_us = -1, 0
        self._last_ack = self._last_ack_us = -1
        self._train_began_us = self._train_bytes = self._train_left = 0
        self._ack_timer = context.timer("acknowledge", self._acknowledge)
        self._loss_timer = context.timer("detect loss", self._detect_loss)
        self._pace_timer = context.timer("pace link", self._resume)

    # What is to be sent

    def send_control(self, message: bytes) -> None:
        self._count_control(message)
        self.send_queue.add_control(message)
        self._uplink.schedule(self)

    def send_advertisement(self, message: bytes, *, can_wait: bool = False) -> None:
        """These keep their order, but other control messages overtake them, and so does data while many wait.

        One that can wait goes with the next packet, or in place of the next keepalive.
        """
        self._count_control(message)
        self.send_queue.add_advertisement(message)
        if not can_wait:
            self._uplink.schedule(self)

    def _count_control(self, message: bytes) -> None:
        self._counters["control_messages"] += 1
        self._counters["control_bytes"] += len(message)

    def send_frame(self, frame: bytes, flags: int = RELIABLE) -> None:
        """The flags are a fragment's, and say how the frame is queued."""
        self.queue_frame(Buffer.of(frame), len(frame), flags, False)

    def queue_frame(self, frame: Buffer, size: int, flags: int, is_second: bool) -> None:
        self._uplink.offered_bytes += size
        self.send_queue.add_frame(frame, size, flags, is_second)
        self._uplink.schedule(self)

    def queue_run(self, run: Run, flags: int, is_second: bool, budget_us: int) -> None:
        self._uplink.offered_bytes += run.size
        self.send_queue.add_run(run, flags, is_second, budget_us)
        self._uplink.schedule(self)

    def send_padding(self) -> None:
        """Queues a packet's worth, behind all data."""
        self._uplink.padding_bytes += MAX_DATAGRAM_BYTES + IP_UDP_BYTES
        self.send_queue.add_frame(_PADDING_FRAME, BODY_BYTES, BULK, True)
        self._uplink.schedule(self)

    def send_empty(self, flags: int) -> None:
        """Sends a numbered packet without frames at once, whose fate measures the link."""
        if self.recovery.next_number - self.recovery.expected < MAX_PACKETS_AHEAD - RESERVE_NUMBERS:
            packet = self._uplink.pool.take()
            packet.end = PACKET_BYTES
            self._number(packet, CONTROL_LEVEL, False)
            self._launch(packet, flags, False)

    def call(self) -> None:
        """Asks for an answer at once, unless one is due anyway."""
        if self.routed and not self.recovery.packets:
            self.send_empty(ACK_NOW)

    def send_train(self, count: int) -> None:
        padding = Buffer(MAX_PACKET_BYTES)
        for left in reversed(range(count)):
            self._emit(TRAIN, left, padding, MAX_PACKET_BYTES)

    def send_ack(self, flags: int) -> None:
        """Sends a bare acknowledgement at once, ahead of all queues."""
        packet, size = self._uplink.pool.take(), 0
        if self._ahead:
            size = (self._ahead.bit_length() + 7) // 8
            packet.write(PACKET_BYTES, self._ahead.to_bytes(size, "little"), 0, size)
        self._emit(flags, 0, packet, PACKET_BYTES + size)
        self._uplink.pool.give(packet)

    def keep_alive(self) -> None:
        """Keepalives measure the link's delay, so they do not queue behind each other."""
        if self.send_queue.control_bytes and self.sendable():
            self._uplink.schedule(self)
            return
        due_us = self._uplink.book_quiet_moment(PACKET_BYTES + OVERHEAD_BYTES)
        if due_us > self._clock.now_us:
            self._ack_timer.by(due_us)
        else:
            self.send_ack(0)

    def tick(self) -> None:
        recovery = self.recovery
        self.controller.on_tick(recovery.next_number, recovery.lost_packets, bool(recovery.lost), self._clock.now_us)
        self.follow_controller()
        self.send_queue.fit(self._uplink.bps)

    def stop(self) -> None:
        self.is_stopped = True
        self._ack_timer.close()
        self._loss_timer.close()
        self._pace_timer.close()
        self.controller.close()
        self.send_queue.clear()
        self.recovery.packets.clear()
        self.recovery.lost.clear()

    @property
    def lag_us(self) -> int:
        """When the newest packet came, less its stamp: its delay plus the difference of the two clocks. It wraps."""
        return (self._their_stamp_us - self._their_stamp) & WRAP

    def is_idle(self) -> bool:
        return not (self.send_queue.levels or self.recovery.packets or self.recovery.lost)

    def holds_only_bulk(self) -> bool:
        """Whether nothing more pressing is unacknowledged or queued. Control messages are in no hurry either."""
        if self.send_queue.levels & _levels_through(BACKLOG_LEVEL - 1) & ~_levels_through(CONTROL_LEVEL):
            return False
        ranks = {packet.rank for packet in (*self.recovery.packets, *self.recovery.lost)}
        return ranks <= {0, RANKS - 1}

    def waiting_sources(self) -> set[NodeId]:
        """Those with fragments in the link's queue, or in a sample of its unacknowledged packets."""
        sent = [*self.recovery.lost, *self.recovery.packets]
        bodies = [packet.body() for packet in sent[:_SAMPLED_PACKETS] + sent[-_SAMPLED_PACKETS:]]
        return {source for body in bodies for source in packets.sources(body)} | self.send_queue.sources()

    # Sending

    def sendable(self) -> int:
        recovery, levels = self.recovery, self.send_queue.levels
        if self.is_stopped or not (levels or recovery.lost):
            return 0
        free_numbers = MAX_PACKETS_AHEAD - (recovery.next_number - recovery.expected)
        if free_numbers <= 0:
            levels = 0
        elif recovery.flight_bytes >= self.controller.window_bytes or free_numbers <= RESERVE_NUMBERS:
            levels &= self._reserved_levels()
        if recovery.lost:
            levels |= 1 << recovery.lost[0].level
        if levels and self._pacer.due_us > self._clock.now_us:
            self._pace_timer.by(self._pacer.due_us)
            levels &= self._reserved_levels()
        return levels

    def _reserved_levels(self) -> int:
        """The levels that need not wait for the window or the pacer, because lower priorities have used those up."""
        levels = flight_bytes = 0
        for rank in range(RANKS - 1):
            flight_bytes += self.recovery.rank_bytes[rank]
            if flight_bytes >= min(self.recovery.flight_bytes, max(RESERVE_BYTES, self.controller.window_bytes >> 3)):
                break
            levels = _levels_through(LEVELS_PER_RANK * rank)
        return levels

    def send_next(self, levels: int) -> None:
        recovery, queue = self.recovery, self.send_queue
        if recovery.lost:
            # Lost packets go first, but take turns with new ones of a higher level.
            level = recovery.lost[0].level
            has_higher = levels & (1 << level) - 1 != 0
            self._was_resend = bool(levels >> level & 1) and not (has_higher and self._was_resend)
            if self._was_resend:
                self._resend(recovery.lost.popleft())
                return
            levels &= (1 << level) - 1
        packet = self._uplink.pool.take()
        packet.end = queue.fill(packet, levels)
        if packet.end == PACKET_BYTES:
            self._uplink.pool.give(packet)
            return
        self._number(packet, queue.level, queue.was_reliable)
        fills_window = recovery.flight_bytes + packet.end - PACKET_BYTES + BODY_BYTES >= self.controller.window_bytes
        ack_is_due = 0 < self.controller.ack_every_us <= self._clock.now_us - self._asked_us
        if ack_is_due:
            self._asked_us = self._clock.now_us
        self._launch(packet, ACK_NOW if fills_window or ack_is_due else 0, False)

    def _number(self, packet: SentPacket, level: int, is_reliable: bool) -> None:
        packet.number, packet.is_reliable, packet.level = self.recovery.next_number, is_reliable, level
        packet.rank = min(RANKS - 1, (level + LEVELS_PER_RANK - 1) // LEVELS_PER_RANK)
        packet.first_sent_us = self._clock.now_us
        self.recovery.next_number += 1

    def _resend(self, packet: SentPacket) -> None:
        self.resent_packets += 1
        self._counters["packets_resent"] += 1
        if not packet.is_reliable:
            packet.end = PACKET_BYTES
        self._launch(packet, ACK_NOW, True)
        # A second loss would cost another round trip, and a second copy costs nothing on an idle uplink.
        is_quiet = not self.send_queue.levels and len(self.recovery.lost) < TAIL_PACKETS and self._uplink.is_idle()
        if is_quiet and packet.is_reliable and not self.controller.ack_every_us:
            self._emit(SEQUENCED | ACK_NOW, packet.number, packet, packet.end)

    def _launch(self, packet: SentPacket, flags: int, is_resend: bool) -> None:
        packet.backlog_us = self._uplink.backlog_us()
        packet.size = self._emit(SEQUENCED | flags, packet.number, packet, packet.end)
        packet.sent_us, packet.link_bytes, packet.uplink_bytes = self.spoke_us, self.sent_bytes, self._uplink.sent_bytes
        if self.controller.pacing_bps:
            self._pacer.spend(packet.size, self.controller.pacing_bps, self._clock.now_us)
        self.recovery.add(packet, is_resend)
        if self._loss_timer.due_us == NEVER:
            self._loss_timer.by(self.recovery.due_us())

    def _emit(self, flags: int, number: int, packet: Buffer, end: int) -> int:
        """Writes a header before the packet's body, seals both into the outbox, and gives the datagram's size."""
        now_us, size = self._clock.now_us, end + OVERHEAD_BYTES
        # Stamps never repeat, so that an echo names one packet.
        self.spoke_us = max(now_us, self.spoke_us + 1)
        if self._their_stamp >= 0:
            flags |= ECHOES
        if self._ahead:
            flags |= SACK
        if not flags & SACK or not flags & (SEQUENCED | TRAIN):
            self._unacknowledged = 0
            self._ack_timer.cancel()
        packet.put(0, 1, flags)
        packet.put(_STAMP_AT, 4, self.spoke_us)
        packet.put(_NUMBER_AT, 4, number)
        packet.put(_EXPECTED_AT, 4, self._expected)
        packet.put(_ECHO_AT, 4, self._their_stamp)
        packet.put(_HELD_AT, 4, now_us - self._their_stamp_us)
        self.session.seal_into(packet, end, self._uplink.outbox.buffer, self._uplink.book(size, self.address))
        self.sent_bytes += size
        return size

    # Receiving

    def receive(self, buffer: Buffer, start: int, end: int, address: Address) -> bool:
        """Takes an opened packet, and says whether it holds frames that are new."""
        if end - start < PACKET_BYTES:
            raise WireError("a packet is cut short")
        flags, now_us = buffer.get(start, 1), self._clock.now_us
        self.heard_us = now_us
        self.unanswered = 0
        if self.session.was_newest:
            self.address = address
            self._their_stamp, self._their_stamp_us = buffer.get(start + _STAMP_AT, 4), self._clock.arrived_us
        if flags & ECHOES:
            # The packets of a burst all acknowledge the same, and one of them is enough.
            ack = buffer.get(start + _EXPECTED_AT, 8)
            if not flags & SEQUENCED or ack != self._last_ack or now_us != self._last_ack_us:
                self._last_ack, self._last_ack_us = ack, now_us
                self._take_acknowledgement(flags, buffer, start, end)
        if flags & SEQUENCED:
            return self._admit(buffer.get(start + _NUMBER_AT, 4), flags)
        if flags & CLOSE:
            self.closed_by_peer = True
        elif flags & TRAIN:
            self._time_train(buffer.get(start + _NUMBER_AT, 4))
        elif flags & ACK_NOW:
            self._ack_timer.by(now_us)
        return False

    def _take_acknowledgement(self, flags: int, buffer: Buffer, start: int, end: int) -> None:
        recovery, now_us = self.recovery, self._clock.now_us
        expected = _unwrap(buffer.get(start + _EXPECTED_AT, 4), recovery.next_number)
        echoed_us, held_us = _unwrap(buffer.get(start + _ECHO_AT, 4), now_us), buffer.get(start + _HELD_AT, 4)
        if expected > recovery.next_number or not self.opened_us <= echoed_us <= self.spoke_us:
            raise WireError("an acknowledgement of something that was never sent")
        sample_us, was_paced = max(1, self._clock.since_us(echoed_us + held_us)), self.controller.pacing_bps > 0
        is_loaded = recovery.flight_bytes > MIN_WINDOW_BYTES and (was_paced or self.send_queue.levels != 0)
        self.rtt.add(sample_us, now_us, is_loaded)
        bitmap: bytes | None = b""
        if flags & SACK:
            bitmap = (
                None if flags & (SEQUENCED | TRAIN) else buffer.read(start + PACKET_BYTES, end - start - PACKET_BYTES)
            )
        arrived = (buffer.get(start + _STAMP_AT, 4) - held_us) & WRAP
        if recovery.acknowledge(expected, bitmap, echoed_us, arrived, sample_us, now_us):
            self.follow_controller()
        if not (recovery.flight_bytes or self.send_queue.levels):
            self.controller.on_idle()
        self._loss_timer.at(recovery.due_us())
        self._uplink.schedule(self)

    def follow_controller(self) -> None:
        """Brings the window and the pace up to date."""
        self.controller.advance(self.sent_bytes, self._uplink.sent_bytes, self._clock.now_us)
        self.send_queue.is_slow = self.controller.pacing_bps > 0
        congested_us = max(self.controller.limit.congested_us, self._uplink.shared.limit.congested_us)
        if congested_us > self._congested_us and self._listener is not None:
            self._congested_us = congested_us
            self._listener.on_link_strain(self, False)

    def _admit(self, low: int, flags: int) -> bool:
        """Notes a sequence number, and says whether it is new."""
        now_us = self._clock.now_us
        self._unacknowledged += 1
        is_asked = flags & ACK_NOW != 0 or self._unacknowledged >= ACK_EVERY_PACKETS
        if low == self._expected & WRAP and not self._ahead:
            self._expected += 1
            # An acknowledgement that is nearly due goes now, which saves waking up for it.
            is_nearly_due = self._ack_timer.due_us < now_us + ACK_DELAY_US // 4
            self._ack_timer.by(now_us if is_asked or is_nearly_due else now_us + ACK_DELAY_US)
            return True
        offset = _unwrap(low, self._expected) - self._expected
        if offset >= MAX_PACKETS_AHEAD:
            raise WireError("a packet is too far ahead")
        # A packet that opens a hole or fills one is acknowledged at once (RFC 5681, section 4.2).
        is_out_of_order = offset == 0 or offset != self._ahead.bit_length()
        self._ack_timer.by(now_us if is_asked or is_out_of_order else now_us + ACK_DELAY_US)
        if offset < 0 or self._ahead >> offset & 1:
            return False
        if offset:
            self._ahead |= _BIT << offset
        else:
            ahead = self._ahead | 1
            run = (~ahead & (ahead + 1)).bit_length() - 1
            self._expected += run
            self._ahead = ahead >> run
        return True

    def _time_train(self, left: int) -> None:
        if left >= self._train_left:
            self._train_began_us, self._train_bytes = self._clock.arrived_us, 0
        else:
            self._train_bytes += (self._train_left - left) * (MAX_DATAGRAM_BYTES + IP_UDP_BYTES)
        self._train_left = left
        if not left and self._train_bytes:
            self.train = self._train_bytes, self._clock.since_us(self._train_began_us)

    # Timers

    def _acknowledge(self) -> None:
        self.send_ack(0)

    def _resume(self) -> None:
        self._uplink.schedule(self)

    def _detect_loss(self) -> None:
        timed_out = self.recovery.expire(self._clock.now_us)
        self._loss_timer.by(self.recovery.due_us())
        self._uplink.schedule(self)
        if timed_out and self._listener is not None:
            self._listener.on_link_strain(self, True)
