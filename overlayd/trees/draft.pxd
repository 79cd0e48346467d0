from overlayd.trees.buffers cimport Buffers
from overlayd.trees.graph cimport Graph

cdef int NEAR_ARCS

cdef class Draft(Buffers):
    cdef Graph graph
    cdef int* start
    cdef int* head
    cdef double* length_ms
    cdef int node_count, source, receiver_count, size
    cdef bint min_max
    cdef double later_fragments, total_weight
    cdef double* send_ms
    cdef int* max_fanout
    cdef int* is_receiver
    cdef double* weight
    cdef int* parent
    cdef int* first
    cdef int* after
    cdef int* degree
    cdef double* hop_ms
    cdef double* urgency
    cdef double* time_ms
    cdef double* period_ms
    cdef int* downward
    cdef readonly long long excess, work
    cdef readonly double delay_ms
    cdef long long random_state, random_mask

    cpdef void clear(self) noexcept
    cdef void attach(self, int node, int parent, double hop_ms) noexcept
    cdef void detach(self, int node) noexcept
    cdef bint is_idle(self, int node) noexcept
    cdef long long overload(self, int node, long long degree) noexcept
    cdef void sort_children(self, int node) noexcept
    cdef void walk(self) noexcept
    cpdef void prune(self) noexcept
    cpdef void measure(self) noexcept
    cdef int random(self, long long count) noexcept
    cpdef double uniform(self, double low, double high) noexcept
    cdef int near_end(self, int node) noexcept
    cdef void rank(self, int node) noexcept
    cpdef bint beats(self, Draft other) noexcept
    cpdef void copy(self, Draft other) noexcept
