cimport cython
from overlayd.trees.buffers cimport Buffers

@cython.final
cdef class Graph(Buffers):
    cdef readonly int node_count, link_count
    cdef readonly double longest_ms
    cdef int* start
    cdef int* head
    cdef double* length_ms
    cpdef list neighbours(self, int node)
    cdef int find(self, int a, int b) noexcept
    cdef void check(self, int node)
    @cython.locals(most_ms=double)
    cpdef void _fill(self, int node_count, a, b, delay_ms)
    cdef void _sort(self, int first, int end) noexcept
    cdef void _drop_repeats(self, int* seen_from) noexcept
    @cython.locals(node=int)
    cpdef int first_unreachable(self, int source, receivers, max_fanout)
