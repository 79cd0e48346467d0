cimport cython
from libc.stdint cimport int64_t

cdef int64_t NEVER, WRAP, JITTER_JUMPS, MAX_JUMP_US, USUAL_JITTER_US, MIN_SAMPLE_US, MIN_SAMPLE_BYTES, LOSS_SAMPLE_BYTES

@cython.final
cdef class WindowedMin:
    cdef readonly int64_t value
    cdef int64_t _period_us, _of_period, _period_ends_us
    cdef void add(self, int64_t value, int64_t now_us) noexcept

@cython.final
cdef class Jitter:
    cdef int64_t reach_us, _delay_us, _backlog_us, _step_us
    cdef double _jump_us
    @cython.locals(step_us=int64_t, jump_us=int64_t)
    cdef void add(self, int64_t delay_us, int64_t backlog_us, int64_t since_us) noexcept

@cython.final
cdef class PathSignals:
    cdef readonly WindowedMin min_rtt
    cdef readonly int64_t sent_us, queueing_us, queued_since_us, lost_sent_us, sampled_us
    cdef readonly double loss, delivered_bps
    cdef WindowedMin _base, _floor, _rtt_floor
    cdef Jitter _jitter
    cdef int64_t _one_way_us, _previous_us, _before_previous_us, _counted_bytes, _counted_lost_bytes, _began_us
    cdef int64_t _first_arrival_us, _least_queueing_us, _acked_bytes, _lost_bytes
    @cython.locals(wrapped=int64_t, half=int64_t, excess_us=int64_t)
    cdef int on_delay(self, int64_t sent_us, int64_t arrived, int64_t backlog_us, int64_t rtt_us, int64_t now_us) except -1
    cdef void on_idle(self) noexcept
    @cython.locals(arrived_us=int64_t, sending_us=int64_t, arriving_us=int64_t, span_us=int64_t, sent_bytes=int64_t)
    cdef on_acked(self, int64_t size, int64_t now_us)
