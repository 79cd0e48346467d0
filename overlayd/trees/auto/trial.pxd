from overlayd.trees.draft cimport Draft

cdef int MAX_MOVES

cdef class Trial(Draft):
    cdef double beta
    cdef double* cost
    cdef double* send_factor
    cdef int move_count, touched_count
    cdef int* moved
    cdef int* old_parent
    cdef double* old_hop_ms
    cdef int* touched
    cdef int* waiting
    cdef double* old_cost
    cdef double* old_urgency
    cdef double* old_period_ms
    cdef int* stack

    cdef void rescore(self, double beta) noexcept
    cdef double factor(self, double time_ms) noexcept
    cdef bint move(self, int node, int parent, double hop_ms) noexcept
    cdef bint drop_idle(self) noexcept
    cdef double score(self) noexcept
    cdef void keep(self) noexcept
    cdef void undo(self) noexcept
    cdef inline void _rehang(self, int node, int parent, double hop_ms) noexcept
    cdef inline int _next_overload(self, int node) noexcept
    cdef inline void _touch(self, int node) noexcept
    cdef inline void _pace(self, int node) noexcept
    cdef inline void _score_node(self, int node) noexcept
