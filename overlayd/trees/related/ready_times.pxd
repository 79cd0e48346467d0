cimport cython
from overlayd.trees.buffers cimport Buffers, Heap
from overlayd.trees.graph cimport Graph

@cython.final
cdef class ReadyTimes(Buffers):
    cdef Graph graph
    cdef bint crossing
    cdef double fragments
    cdef double* send_ms
    cdef int* max_fanout
    cdef int* in_group
    cdef double* ready_ms
    cdef double* reach_ms
    cdef int* before
    cdef double* hop_ms
    cdef int* origin
    cdef int changed_origin
    cdef Heap frontier

    @cython.locals(node=int)
    cpdef void restart(self, list notified)
    @cython.locals(node=int, last=int, last_ms=double, waits=bint)
    cpdef tuple farthest(self, bint relays_only)
    @cython.locals(node=int)
    cpdef list notify(self, int last)
    cdef void _reopen(self) noexcept
    cdef inline void _relax(self, int sender, int node, double link_ms) noexcept
