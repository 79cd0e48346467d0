cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock, Timer
from overlayd.node.transport.congestion.controller cimport Controller
from overlayd.node.transport.lanes cimport Run
from overlayd.node.transport.loss_recovery cimport LossRecovery, SentPacket
from overlayd.node.transport.rtt cimport RttEstimator
from overlayd.node.transport.send_queue cimport SendQueue
from overlayd.node.transport.uplink cimport Pacer, Sender, Uplink
from overlayd.wire.buffers cimport Buffer
from overlayd.wire.session cimport Session

cdef int64_t NEVER, MIN_WINDOW_BYTES, ACK_DELAY_US, ACK_EVERY_PACKETS, RANKS, RESERVE_BYTES, RESERVE_NUMBERS
cdef int64_t OVERHEAD_BYTES, ACK_NOW, BODY_BYTES, CLOSE, ECHOES, MAX_PACKETS_AHEAD, PACKET_BYTES, SACK, SEQUENCED
cdef int64_t LEVELS_PER_RANK, TRAIN, WRAP, _STAMP_AT, _NUMBER_AT, _EXPECTED_AT, _ECHO_AT, _HELD_AT

@cython.locals(half=int64_t)
cdef int64_t _unwrap(int64_t low, int64_t near) noexcept
cdef int _levels_through(int level) noexcept

cdef class Link(Sender):
    cdef public object peer, name, address, index, dialled, version, number, peer_number, key, key_proofs, pinned
    cdef public object routed, closes_us, pinged_us, train, reported_train
    cdef readonly object control_streams, segments
    cdef readonly Controller controller
    cdef public bint closed_by_peer, is_stopped
    cdef public int64_t opened_us, heard_us, spoke_us, unanswered, sent_bytes, received_bytes, resent_packets
    cdef readonly Session session
    cdef readonly RttEstimator rtt
    cdef readonly LossRecovery recovery
    cdef readonly SendQueue send_queue
    cdef Clock _clock
    cdef dict _counters
    cdef Uplink _uplink
    cdef object _listener, _ahead, _train_bytes
    cdef Pacer _pacer
    cdef bint _was_resend
    cdef int64_t _congested_us, _asked_us, _expected, _unacknowledged, _their_stamp, _their_stamp_us
    cdef int64_t _last_ack, _last_ack_us, _train_began_us, _train_left
    cdef Timer _ack_timer, _loss_timer, _pace_timer
    cdef int _count_control(self, bytes message) except -1
    cdef int queue_frame(self, Buffer frame, int64_t size, int flags, bint is_second) except -1
    cdef int queue_run(self, Run run, int flags, bint is_second, int64_t budget_us) except -1
    @cython.locals(packet=SentPacket)
    cpdef send_empty(self, int64_t flags)
    @cython.locals(packet=SentPacket, size=int64_t)
    cpdef send_ack(self, int64_t flags)
    @cython.locals(recovery=LossRecovery, levels=int, free_numbers=int64_t)
    cdef int sendable(self) except -1
    @cython.locals(levels=int, rank=int, flight_bytes=int64_t)
    cdef int _reserved_levels(self) noexcept
    @cython.locals(recovery=LossRecovery, queue=SendQueue, packet=SentPacket, level=int)
    cdef void send_next(self, int levels)
    cdef int _number(self, SentPacket packet, int level, bint is_reliable) except -1
    cdef int _resend(self, SentPacket packet) except -1
    cdef int _launch(self, SentPacket packet, int64_t flags, bint is_resend) except -1
    @cython.locals(size=int64_t)
    cdef int64_t _emit(self, int64_t flags, int64_t number, Buffer packet, int64_t end) except -1
    cdef bint receive(self, Buffer buffer, int64_t start, int64_t end, address) except -1
    @cython.locals(recovery=LossRecovery, bitmap=bytes, sample_us=int64_t, arrived=int64_t)
    cdef int _take_acknowledgement(self, int64_t flags, Buffer buffer, int64_t start, int64_t end) except -1
    cpdef follow_controller(self)
    @cython.locals(offset=int64_t)
    cdef bint _admit(self, int64_t low, int64_t flags) except -1
    cdef int _time_train(self, int64_t left) except -1
