cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Buffer

cdef int _RELAY, _DISTANCE_ONE, _DISTANCE_GIVEN

@cython.final
cdef class RouteReader:
    cdef int64_t seq_distance, link_number, child_start, child_end, _place, _end
    cdef Buffer _buffer
    cdef int open(self, Buffer buffer, int64_t start, int64_t end) except -1
    cdef bint next_child(self) except -1
    @cython.locals(number=int64_t, shift=int64_t)
    cdef int64_t _varint(self) except -1
