cimport cython
from overlayd.trees.buffers cimport Buffers
from overlayd.trees.stripes.schedule cimport Schedule

cdef int NEAR_ARCS
cdef double STEP_SIZE, MAX_EXPONENT

@cython.final
cdef class Descent(Buffers):
    cdef Schedule schedule
    cdef double* normaliser
    cdef double* urgency
    cdef double* below
    cdef double* next_urgency
    cdef double* next_slack_ms
    cdef double* node_urgency
    cdef double* node_slack_ms
    cdef double* crowding
    cdef double* price_gradient
    cdef double* load_gradient
    cdef double* add_cost
    cdef double* add_ms
    cdef int* moved
    cdef double soft_ms, soft_load_ms
    cdef int unweighed
    cdef long long random_state, random_mask

    cpdef void begin(self, double soft_ms, double soft_load_ms, double last_share, double price_ms) noexcept
    cpdef bint weigh(self, long long work) noexcept
    cpdef void improve(self, int stripe) noexcept
    cdef double _growth(self, double ms) noexcept
    cdef double _share(self, double lead_ms) noexcept
    cdef double _copy_cost(self, int slot, int copies, double siblings) noexcept
    cdef double _load_growth(self, double ms) noexcept
    cdef double _busy_weight(self, int node) noexcept
    cdef double _overload_weight(self, int node) noexcept
    cdef double _load_cost(self, int node, double more_ms) noexcept
    cdef void _weigh_receivers(self, double last_share) noexcept
    cdef void _weigh_uplinks(self, double price_ms) noexcept
    cdef void _appraise(self, int slot) noexcept
    cdef void _reconsider(self, int base, int node) noexcept
    cdef bint _is_settled(self, int base, int node, int avoided) noexcept
    cdef void _sort_children(self, int base, int node) noexcept
    cdef double _random(self) noexcept
