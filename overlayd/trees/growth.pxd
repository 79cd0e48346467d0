cimport cython
from overlayd.trees.buffers cimport Heap
from overlayd.trees.draft cimport Draft

@cython.final
cdef class Growth(Draft):
    cdef Heap senders
    cdef int* next_arc
    cdef double* copies
    cdef int* old_first
    cdef int* old_after
    cdef double* old_hop_ms
    cdef bint timed
    cdef double max_period_ms, last_resort_ms
    cdef int missing

    cdef void spread(self, int root, int receiver_count) noexcept
    cpdef void grow(self, double relay_share, double max_period_ms) noexcept
    @cython.locals(parent=int, child=int)
    cpdef int repair(self, previous, double max_period_ms)
    cdef void _regraft(self, int at) noexcept
    cdef void _run(self, double relay_share) noexcept
    cdef void _enlist(self, int node) noexcept
    cdef double _sent_ms(self, int sender) noexcept
    cdef void _offer(self, int sender) noexcept
