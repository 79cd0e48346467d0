cimport cython
from libc.stdint cimport int64_t

@cython.final
@cython.freelist(8)
cdef class FragmentRun:
    cdef readonly int64_t flags, number, total, seq_distance, first, length, step
    cdef readonly bytes source, data

cdef class Assembly:
    cdef readonly int64_t total, count
    cdef bytearray _bitmap
    cdef dict _parts
    @cython.locals(byte=int)
    cdef bint _has(self, int64_t index) except -1
    @cython.locals(count=int64_t, index=int64_t)
    cdef int64_t known(self, FragmentRun run) except -1
    @cython.locals(size=int64_t, place=int64_t, index=int64_t, byte=int, part=bytes)
    cpdef int64_t add(self, FragmentRun run) except -1
    cdef bint is_whole(self) noexcept
    cdef bytes joined(self)
