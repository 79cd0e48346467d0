cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.congestion.controller cimport Controller
from overlayd.node.transport.rtt cimport RttEstimator
from overlayd.wire.buffers cimport Buffer

cdef int64_t NEVER, ACK_DELAY_US, MAX_BACKOFF, MAX_SPARE_PACKETS, MIN_REORDERING_US, MIN_SLACK_US, TAIL_PACKETS
cdef int64_t MAX_REORDERING_US, REORDERING_LASTS

@cython.locals(offset=int64_t)
cdef bint _has_arrived(int64_t number, int64_t expected, bytes bitmap) except -1

@cython.final
cdef class SentPacket(Buffer):
    cdef readonly int64_t number, end, size, first_sent_us, sent_us, backlog_us, link_bytes, uplink_bytes
    cdef readonly int level, rank
    cdef readonly bint is_reliable, was_overtaken

@cython.final
cdef class PacketPool:
    cdef list _spare
    cdef SentPacket take(self)
    cdef int give(self, SentPacket packet) except -1

@cython.final
cdef class LossRecovery:
    cdef readonly int64_t flight_bytes, next_number, lost_packets, expected, echoed_us
    cdef int64_t rank_bytes[4]  # RANKS, which the assignment in __init__ checks
    cdef readonly object packets, lost
    cdef object _resent
    cdef Controller _controller
    cdef RttEstimator _rtt
    cdef PacketPool _pool
    cdef int64_t _overtaken_us, _overtaking_us, _widenings, _widened_us, _recoveries, _acknowledged_us, _backoff
    cdef int64_t _slowness_us
    cdef int add(self, SentPacket packet, bint is_resend) except -1
    cdef void _count(self, SentPacket packet, int64_t size) noexcept
    @cython.locals(packet=SentPacket, backlog_us=int64_t, link_bytes=int64_t, uplink_bytes=int64_t, acked_bytes=int64_t)
    cdef bint acknowledge(
        self, int64_t expected, bytes bitmap, int64_t echoed_us, int64_t arrived, int64_t sample_us, int64_t now_us
    ) except -1
    @cython.locals(packet=SentPacket, late_bytes=int64_t, number=int64_t, sent_us=int64_t, size=int64_t)
    cdef int _review_losses(self, int64_t expected, bytes bitmap, int64_t echoed_us, int64_t now_us) except -1
    cdef int64_t _widest_us(self) noexcept
    @cython.locals(step_us=int64_t)
    cdef int64_t _reordering_us(self) noexcept
    cdef int64_t _overtaken_due_us(self) except? -1
    @cython.locals(rtt=RttEstimator, timeout_us=int64_t, since_us=int64_t)
    cdef int64_t due_us(self) except? -1
    cdef bint expire(self, int64_t now_us) except -1
    @cython.locals(packet=SentPacket)
    cpdef int64_t oldest_first_sent_us(self) except? -1
    @cython.locals(oldest=SentPacket)
    cdef int64_t _oldest_sent_us(self) except? -1
    @cython.locals(packet=SentPacket)
    cdef int _lose_oldest(self, bint was_overtaken) except -1
