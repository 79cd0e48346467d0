cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.congestion.policer cimport Ledger

cdef int64_t NEVER, WRAP, JITTER_JUMPS, MAX_JUMP_US, USUAL_JITTER_US, MIN_SAMPLE_US, MIN_SAMPLE_BYTES, LOSS_SAMPLE_BYTES
cdef int64_t HISTORY, HISTORY_STEP_US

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
    cdef readonly int64_t sent_us, queued_since_us
    cdef readonly Ledger ledger
    cdef int64_t _newest_us
    cdef bint _was_losing
    cdef public double loss, random_loss
    cdef WindowedMin _base, _least_backlog, _floor, _rtt_floor
    cdef Jitter _jitter
    cdef int64_t _one_way_us, _queue_us, _previous_us, _before_previous_us, _counted_bytes, _counted_lost_bytes
    cdef int64_t _history_sent_us[32]  # HISTORY, which the assignment in __init__ checks
    cdef int64_t _history_queue_us[32]
    cdef int64_t _newest, _began_us, _first_arrival_us, _least_queue_us, _overflow_us, _acked_bytes, _lost_bytes
    cdef int64_t _first_link_bytes, _first_uplink_bytes
    cdef void on_sent(self, int64_t size, int64_t sent_us) noexcept
    cpdef int64_t standing_us(self) noexcept
    cpdef int64_t hidden_us(self) noexcept
    @cython.locals(back=int64_t, place=int64_t)
    cpdef tuple queue_at(self, int64_t time_us)
    @cython.locals(wrapped=int64_t, half=int64_t, excess_us=int64_t, depth_us=int64_t)
    cpdef on_delay(self, int64_t sent_us, int64_t arrived, int64_t backlog_us, int64_t rtt_us, int64_t now_us)
    cdef void on_idle(self) noexcept
    @cython.locals(arrived_us=int64_t, sending_us=int64_t, arriving_us=int64_t, span_us=int64_t, sent_bytes=int64_t, loss=double)
    cpdef on_acked(self, int64_t size, int64_t link_bytes, int64_t uplink_bytes)
