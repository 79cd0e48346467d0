cimport cython
from libc.stdint cimport int64_t

from overlayd.wire.batches cimport Event, new_event

@cython.final
cdef class Parser:
    cdef bytes _data, _line, _subject, _reply
    cdef object _later
    cdef int64_t _max_payload_bytes, _position, _later_bytes, _header_bytes, _total_bytes
    cdef bint _broken, _awaits_payload
    cpdef list take(self, Py_ssize_t most)
    @cython.locals(data=bytes, blank=int64_t, limit=int64_t, end=int64_t, size=int64_t)
    cdef bint _take_usual_line(self) except -1
    @cython.locals(data=bytes, end=int64_t)
    cdef bint _take_any_line(self, list taken) except -1
    cdef bint _begin_payload(self, int64_t position) except -1
    cdef bint _take_payload(self, list taken) except -1
    cdef bytes _take_bytes(self, int64_t count)
    cdef bytes _next_read(self)
    cdef bint _break(self, list taken, text) except -1
