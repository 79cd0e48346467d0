cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.rtt cimport RttEstimator
from overlayd.wire.buffers cimport Buffer

cdef int64_t NEVER, ACK_DELAY_US, MAX_BACKOFF, MAX_SPARE_PACKETS, MIN_REORDERING_US, MIN_SLACK_US, TAIL_PACKETS
cdef int64_t REORDERING_LASTS_US

@cython.final
cdef class SentPacket(Buffer):
    cdef readonly int64_t number, end, size, first_sent_us, sent_us, backlog_us
    cdef readonly int level, rank
    cdef readonly bint is_reliable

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
    cdef object _controller
    cdef RttEstimator _rtt
    cdef PacketPool _pool
    cdef int64_t _overtaken_us, _overtaken_due_us, _acknowledged_us, _reordered_us, _backoff, _slowness_us
    cdef int add(self, SentPacket packet) except -1
    cdef void _count(self, SentPacket packet, int64_t size) noexcept
    @cython.locals(packet=SentPacket, offset=int64_t, bits=int64_t, backlog_us=int64_t, reordering_us=int64_t)
    cdef int acknowledge(
        self, int64_t expected, bytes bitmap, int64_t echoed_us, int64_t arrived, int64_t sample_us, int64_t now_us
    ) except -1
    @cython.locals(oldest=SentPacket, rtt=RttEstimator, timeout_us=int64_t, since_us=int64_t)
    cdef int64_t due_us(self) except? -1
    cdef bint expire(self, int64_t now_us) except -1
    @cython.locals(packet=SentPacket)
    cdef int64_t oldest_first_sent_us(self) except? -1
    cdef int64_t _oldest_sent_us(self) except? -1
    @cython.locals(packet=SentPacket)
    cdef int _lose_oldest(self) except -1
