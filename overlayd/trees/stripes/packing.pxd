cimport cython
from overlayd.trees.buffers cimport Buffers, Heap
from overlayd.trees.stripes.schedule cimport Schedule

cdef int NEAR_ARCS
cdef double RELAY_TOLL

@cython.final
cdef class Packing(Buffers):
    cdef Schedule schedule
    cdef Heap senders
    cdef int* chosen_arc
    cdef int* downward
    cdef double* time_ms
    cdef double* load_ms
    cdef double* handicap_ms
    cdef double* turns
    cdef double toll, source_copies, source_credit, last_resort_ms, fragments
    cdef int base, source_quota

    cpdef void grow(self, int stripe) noexcept
    cdef int _resume(self) noexcept
    cdef void _offer(self, int sender) noexcept
    cdef double _copy_ms(self, int node) noexcept
