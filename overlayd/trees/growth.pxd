cimport cython
from overlayd.trees.buffers cimport Heap
from overlayd.trees.draft cimport Draft

cdef int TURNS, CHOICES

@cython.final
cdef class Growth(Draft):
    cdef Heap senders
    cdef int* next_arc
    cdef double* copies
    cdef int* chosen_arc
    cdef int* was_attached
    cdef double* handicap_ms
    cdef double* reach
    cdef double* next_reach
    cdef double* top
    cdef int* old_first
    cdef int* old_after
    cdef double* old_hop_ms
    cdef bint timed
    cdef double max_period_ms, last_resort_ms, horizon_ms
    cdef int missing

    cdef void spread(self, int root, int receiver_count) noexcept
    cpdef void grow(self, double relay_share, double max_period_ms) noexcept
    @cython.locals(parent=int, child=int)
    cpdef int repair(self, previous, double max_period_ms)
    cpdef double spread_time_ms(self) noexcept
    cpdef void rate_relays(self, double horizon_ms, double max_period_ms, int hops) noexcept
    cpdef void set_bias(self, double strength, double noise) noexcept
    cpdef void avoid_pruned(self) noexcept
    cdef double _own_worth(self, int node) noexcept
    cdef double _onward_reach(self, int node, double max_period_ms) noexcept
    cdef double _choose(self, int sender, int arc, int end) noexcept
    cdef void _regraft(self, int at) noexcept
    cdef void _run(self, double relay_share) noexcept
    cdef void _enlist(self, int node) noexcept
    cdef double _sent_ms(self, int sender) noexcept
    cdef void _offer(self, int sender) noexcept
