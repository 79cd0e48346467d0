cimport cython
from libc.stdint cimport int64_t

cdef int64_t EPOCH_US, EPOCHS

@cython.final
cdef class Ledger:
    cdef int64_t _epochs[128]  # EPOCHS, which the assignments in __init__ check
    cdef int64_t _sent[128]
    cdef int64_t _arrived[128]
    @cython.locals(epoch=int64_t, place=int64_t)
    cpdef void add(self, int64_t sent_us, int64_t sent_bytes, int64_t arrived_bytes) noexcept
    @cython.locals(epoch=int64_t, sent_bytes=int64_t, arrived_bytes=int64_t)
    cpdef tuple between(self, int64_t first, int64_t end)
