cimport cython
from overlayd.trees.buffers cimport Heap
from overlayd.trees.draft cimport Draft

@cython.final
cdef class CheapestFirst(Draft):
    cdef int missing
    cdef double never_ms
    cdef int* descendants
    cdef int* next_arc
    cdef int* nearest
    cdef double* nearest_ms
    cdef double* sent_ms
    cpdef bint advance(self, long long work) except -1
    cdef void _enlist(self, int node) noexcept
    cdef void _look_further(self, int node) noexcept
    cdef int _cheapest_sender(self) noexcept

@cython.final
cdef class FarthestFirst(Draft):
    cdef int missing, outside_count, changed_exit
    cdef double never_ms
    cdef double* ready_ms
    cdef double* sent_ms
    cdef int* via
    cdef int* exit
    cdef int* outside
    cdef int* stale
    cdef Heap unsettled
    cpdef bint advance(self, long long work) except -1
    cdef int _forget(self, int changed_exit) noexcept
    cdef void _settle(self, int stale_count) noexcept
    cdef void _reach(self, int node, int sender, double hop_ms) noexcept
    cdef int _farthest_receiver(self) noexcept
