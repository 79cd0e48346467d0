cimport cython
from overlayd.trees.draft cimport Draft
from overlayd.trees.auto.trial cimport Trial

cdef double COLD, SOFT, SHARP, NEVER_MS, FULL_MS
cdef int ROUND_WORK_PER_NODE, MAX_NEW_RELAYS, MAX_SHED_CHILDREN
cdef int PICK_PARENT, PICK_NEAR, UNAIMED, DISSOLVE, TURN_AROUND, GO_ALONE, EVICT, ADOPT

@cython.final
cdef class Annealing(Trial):
    cdef readonly Draft best
    cdef double* luck
    cdef int next_outsider
    cdef long long budget, spent, round_left
    cdef double hot, temperature

    cpdef void begin(self, Draft start, long long budget, double hot) noexcept
    cpdef bint advance(self, long long work) except -1
    cdef void _begin_round(self) noexcept
    cdef void _rank_outsiders(self) noexcept
    cdef void _try_change(self) noexcept
    cdef double _share(self, int node) noexcept
    cdef int _pick_node(self) noexcept
    cdef bint _chance(self, int percent) noexcept
    cdef bint _change(self, int node, double allowed) noexcept
    cdef bint _is_promising(self, int node, int arc, double allowed) noexcept
    cdef bint _push_in(self, int node, int arc) noexcept
    cdef bint _turn_around(self, int entry, int arc) noexcept
    cdef bint _shed_children(self, int node) noexcept
    cdef bint _adopt(self, int relay) noexcept
    cdef bint _is_rooted(self, int node) noexcept
    cdef bint _rehome(self, int node, int excluded, double urgency) noexcept
    cdef int _cheapest_arc(self, int node, int excluded, double urgency) noexcept
    cdef double _crowding_ms(self, int parent, double urgency) noexcept
