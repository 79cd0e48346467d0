cimport cython
from libc.stdint cimport int64_t

cdef int64_t _NEVER

cdef class Clock:
    cdef public int64_t now_us, arrived_us
    cpdef int64_t since_us(self, int64_t sent_us) except? -1

cdef class Timer

@cython.final
cdef class Timers:
    cdef int64_t settings
    cdef readonly list _heap
    cdef int add(self, Timer timer) except -1
    @cython.locals(timer=Timer, due_us=int64_t, order=int64_t)
    cpdef int64_t next_us(self) except? -1
    @cython.locals(timer=Timer, waiting=Timer, due_us=int64_t)
    cpdef run(self, int64_t now_us)

@cython.final
cdef class Timer:
    cdef readonly object name, action
    cdef readonly int64_t due_us
    cdef int64_t order, entry_us, entry_order
    cdef Timers _timers
    cpdef by(self, int64_t due_us)
    cpdef at(self, int64_t due_us)
    cpdef cancel(self)
