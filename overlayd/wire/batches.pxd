cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Buffer

cdef int64_t EVENT_OVERHEAD_BYTES, _MAX_ROW_OVERHEAD_BYTES, _LARGE_BYTES
cdef int64_t _FIXARRAY, _FIXSTR, _BIN8, _BIN16, _BIN32, _STR8, _ARRAY16, _ARRAY32

@cython.final
@cython.freelist(64)
cdef class Event:
    cdef readonly bytes subject, data, reply, headers
    cpdef bint is_like(self, Event other) except -1
    cpdef Event with_headers(self, bytes headers)
    cpdef int64_t batch_bytes(self) except -1

@cython.locals(event=Event)
cpdef Event new_event(bytes subject, bytes data, bytes reply, bytes headers)
@cython.locals(event=Event, most=int64_t)
cpdef int64_t largest(list events) except -1
@cython.locals(event=Event, end=Py_ssize_t, size=int64_t)
cpdef tuple fitting(list events, Py_ssize_t start, int64_t room_bytes)
@cython.locals(event=Event)
cpdef list reply_subjects(list events)
@cython.locals(event=Event, rows=Buffer, count=int64_t, room=int64_t, at=int64_t)
cpdef bytes encode(source, queues, list events, extras=*)
cdef int64_t _put_head(Buffer rows, int64_t at, int64_t marker, int64_t length_bytes, int64_t length) except -1
cdef int64_t _put_length(Buffer rows, int64_t at, int64_t length) except -1
cdef int64_t _put_bytes(Buffer rows, int64_t at, bytes field) except -1

@cython.final
cdef class _UsualReader:
    cdef bytes _data
    cdef int64_t _at
    cdef bint _is_usual
    @cython.locals(name=bytes, subject=bytes, headers=bytes, _=int64_t)
    cdef tuple batch(self)
    @cython.locals(number=int64_t, place=Py_ssize_t)
    cdef int64_t _number(self, int64_t size) except -1
    cdef bytes _field(self, bytes likely)
    @cython.locals(start=Py_ssize_t)
    cdef bytes _bytes(self, int64_t size, bytes likely)

cdef _rows_of_bytes(rows, Py_ssize_t width)
