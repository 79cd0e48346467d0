cimport cython
from libc.stdint cimport int64_t

@cython.final
cdef class _Queue:
    cdef object chunks
    cdef list pieces
    cdef int64_t open_bytes, open_events, yielded_bytes
    cdef readonly int64_t added_bytes, taken_bytes
    cdef close_chunk(self)
    cdef bint has_waited_enough(self) except -1

@cython.final
cdef class WriteBuffer:
    cdef public object transport, counters
    cdef public bint paused
    cdef int64_t _max_pending_bytes
    cdef _Queue _normal
    cdef dict _queues
    cdef object _last, _linger
    cpdef bint has_room(self, str priority) except -1
    cpdef add_event(self, bytes line, bytes headers, bytes data, str priority)
    @cython.locals(queue=_Queue)
    cpdef discard(self)
    cdef _Queue _queue(self, str priority)
    cdef _grow(self, _Queue queue, int64_t size)
    @cython.locals(queue=_Queue, chosen=_Queue)
    cdef list _take(self)
    @cython.locals(queue=_Queue)
    cdef bint _is_turn_of_last(self) except -1
