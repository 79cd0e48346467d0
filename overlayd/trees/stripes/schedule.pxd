cimport cython
from overlayd.trees.buffers cimport Buffers, Heap
from overlayd.trees.graph cimport Graph

cdef double STREAM_MS

@cython.final
cdef class Schedule(Buffers):
    cdef Graph graph
    cdef readonly int node_count, stripe_count
    cdef int source, receiver_count
    cdef double* send_ms
    cdef double* price
    cdef double* weight
    cdef int* max_fanout
    cdef int* is_receiver
    cdef double* fragments
    cdef double* release_ms
    cdef double cycle_ms, cycles, later_rounds, overload_ms
    cdef double* allowed_ms
    cdef int* parent
    cdef int* first
    cdef int* after
    cdef int* degree
    cdef double* hop_ms
    cdef Heap agenda
    cdef int* order
    cdef int visited
    cdef double* arrival_ms
    cdef double* span_ms
    cdef double* queue_ends_ms
    cdef double* free_ms
    cdef double* busy_ms
    cdef double* whole_ms
    cdef readonly double mean_ms, last_ms, backlog_ms, cost, busiest_ms
    cdef readonly long long excess
    cdef long long work

    cdef void _clear(self, int stripe) noexcept
    cdef void attach(self, int base, int node, int parent, double hop_ms) noexcept
    cdef void detach(self, int base, int node) noexcept
    cdef void prune(self, int base, int node) noexcept
    @cython.locals(parent=int, child=int, receivers=int)
    cpdef int set_tree(self, int stripe, tree)
    cpdef void repeat_tree(self, int stripe, int earlier) noexcept
    cdef void _copy_tree(self, int base, Schedule other, int other_base) noexcept
    @cython.locals(parent=int)
    cpdef tree(self, int stripe)
    cpdef void copy(self, Schedule other) noexcept
    cpdef void begin(self) noexcept
    cpdef bint advance(self, long long work)
    cdef double unqueued_ms(self, int slot, int copies) noexcept
    cdef double sent_ms(self, int slot, int copies) noexcept
    cdef double copy_ms(self, int slot) noexcept
    cdef void _visit(self, int slot) noexcept
    cdef void _sum_up(self) noexcept
    @cython.locals(copies=double)
    cpdef dict copies(self)
    cdef double _copies(self, int node) noexcept
