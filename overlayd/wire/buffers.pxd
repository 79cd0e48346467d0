cimport cython
from libc.stdint cimport int64_t, uint64_t

cdef int _SPAN_BYTES

cdef class Buffer:
    cdef bytearray _storage
    cdef unsigned char* data
    cdef readonly int64_t capacity
    @staticmethod
    cdef Buffer of(bytes data)
    cdef int resize(self, int64_t capacity) except -1
    cdef int reserve(self, int64_t capacity) except -1
    @cython.final
    cdef int check(self, int64_t at, int64_t size) except -1
    @cython.locals(data=cython.p_uchar, value=uint64_t)
    cdef int64_t get(self, int64_t at, int64_t size) except? -1
    @cython.locals(data=cython.p_uchar)
    cdef int put(self, int64_t at, int64_t size, int64_t value) except -1
    cdef bytes read(self, int64_t at, int64_t size)
    cdef int write(self, int64_t at, bytes source, int64_t start, int64_t size) except -1
    cdef int copy(self, int64_t at, Buffer source, int64_t start, int64_t size) except -1
    cdef bint matches(self, int64_t at, int64_t other_at, int64_t size) except -1

cdef class Spans:
    cdef Buffer buffer, _fields
    cdef readonly int64_t count
    cdef readonly list peers
    @cython.locals(at=int64_t)
    cdef int add(self, int64_t start, int64_t size, peer) except -1
    cdef int64_t start(self, int64_t index) except -1
    cdef int64_t size(self, int64_t index) except -1
    cpdef bytes read(self, int64_t index)
    @cython.locals(total=int64_t, index=int64_t, joined=bytes, target=cython.p_char)
    cdef bytes joined(self)
    cpdef clear(self)

cdef class Datagrams(Spans):
    cdef public int64_t taken, read_us
    cdef int64_t _end
    cdef int64_t extend(self, int64_t size, address) except -1
    cpdef append(self, bytes datagram, address, int64_t waited_us=*)
    cdef int set_waited_us(self, int64_t index, int64_t waited_us) except -1
    cpdef int64_t waited_us(self, int64_t index) except -1
    cpdef clear(self)
