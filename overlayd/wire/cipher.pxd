cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Buffer

@cython.final
cdef class Cipher:
    cdef void* _context
    cdef object _aead
    cdef int seal(self, int64_t counter, Buffer plain, int size, Buffer target, int64_t at) except -1
    cdef bint open(self, int64_t counter, Buffer buffer, int64_t at, int size) except -1
