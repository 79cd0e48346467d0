cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Datagrams

cdef int64_t NEVER, TURN_DATAGRAMS, EARLY_US, LATE_US, BUSY_GAP_US, BUSY_READ_US, MEASURED_DATAGRAMS
cdef int64_t COALESCE_FROM_BYTES, COALESCE_BELOW_DATAGRAMS

@cython.locals(now_ns=int64_t)
cpdef int64_t now_us() except -1

@cython.final
cdef class Driver:
    cdef public object _node, _on_turn, _coalescing
    cdef public int64_t _drops_due_us, _woken_us, _coalesce_us
    cdef object _socket, _loop, _timer
    cdef Datagrams _batch, _outbox
    cdef int64_t _armed_us, _read_us, _turned_us, _sent_count, _measure_due_us
    cdef bint _turn_wanted, _closed
    cpdef turn(self)
    @cython.locals(processor_ns=int64_t, count=int64_t)
    cdef void _advance(self, int64_t began_us)
    @cython.locals(is_dense=bint, was_coalescing=bint)
    cdef void _coalesce(self, int64_t count)
    @cython.locals(count=int64_t, began_us=int64_t, taken_us=int64_t)
    cdef int64_t _read(self) except -1
    cdef void _send(self)
    cdef void _arm(self, int64_t deadline_us)
