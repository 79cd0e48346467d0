cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock, Timer
from overlayd.node.transport.loss_recovery cimport PacketPool
from overlayd.node.transport.send_queue cimport Shares
from overlayd.wire.buffers cimport Datagrams

cdef int BACKLOG_LEVEL, CONTROL_LEVEL, URGENT_LEVEL
cdef int64_t BURST_US, MAX_BATCH_PACKETS, MAX_TURN_PACKETS, PACER_AHEAD_US, PACER_CATCH_UP_US, REFILL_US
cdef int64_t SHORT_BURST_US, TURN_US, HIGHER_LASTS_US, IP_UDP_BYTES, MAX_DATAGRAM_BYTES, _BYTE_NS

@cython.final
cdef class Pacer:
    cdef int64_t due_us, _spent_until_ns
    cdef int spend(self, int64_t size, int64_t bps, int64_t now_us) except -1

cdef class Sender:
    cdef int scheduled
    cdef int sendable(self) except -1
    cdef void send_next(self, int levels)

@cython.final
cdef class Uplink:
    cdef public object nominal_bps, source, load_bps, mean_load_bps, measurements, shared, processor
    cdef readonly int64_t sent_bytes, sent_datagrams, offered_bytes, padding_bytes
    cdef readonly PacketPool pool
    cdef Datagrams outbox
    cdef int64_t pacing_bps, _line_bps, _busy_until_ns, _booked_until_ns
    cdef Clock _clock
    cdef Pacer _pacer
    cdef int64_t _urgent_until_us, _normal_until_us, _turn_us
    cdef list _turns
    cdef int _levels
    cdef Shares _shares
    cdef Timer _timer
    cdef object _loads, _period_began
    @cython.locals(highest=int)
    cdef int schedule(self, Sender sender) except -1
    cpdef bint is_idle(self) except -1
    cpdef int64_t backlog_us(self) except -1
    @cython.locals(wire_bytes=int64_t)
    cdef int64_t book(self, int64_t size, address) except -1
    @cython.locals(last_datagram=int64_t)
    cpdef transmit(self)
    @cython.locals(is_short=bint)
    cdef int64_t _due_us(self, int level) except? -1
    @cython.locals(sender=Sender, turn_bytes=int64_t, _=int)
    cdef int _give_turn(self, int level) except -1
