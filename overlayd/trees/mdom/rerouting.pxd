cimport cython
from overlayd.trees.draft cimport Draft
from overlayd.trees.mdom.routing_table cimport RoutingTable

cdef class Rerouting(Draft):
    cdef object paths, offered
    cdef RoutingTable table
    cdef int* way
    cdef double* way_ms
    cdef int* best_way
    cdef double* best_way_ms
    cdef int* tried
    cdef int* choices
    cdef int length, joint, best_length, best_joint, round
    cdef void take_out(self, int node) noexcept
    cdef void keep_way(self) noexcept
    cdef void recall_way(self) noexcept
    cdef void put_in(self) noexcept
    @cython.locals(count=int)
    cdef int list_choices(self, int node) except -1
    cdef bint trace(self, int node, int choice) except -1
    @cython.locals(before=int)
    cdef bint _trace_offered(self, int node, path) except -1
    cdef double way_delay_ms(self) noexcept

@cython.final
cdef class TopDown(Rerouting):
    cdef int* stack
    cdef int* stacked
    cdef int* family
    cdef int height, family_size, family_done
    cpdef bint advance(self, long long work) except -1
    cdef void _gather_children(self, int node) noexcept
    cdef void _reroute(self, int node)
    cdef void _add_weight(self, int node, double weight) noexcept
    cdef double _cost(self, double moved) noexcept

@cython.final
cdef class FarthestLeaf(Rerouting):
    cdef int refinings_left
    cpdef bint advance(self, long long work) except -1
    cdef int _farthest_leaf(self) noexcept
    cdef bint _reroute(self, int leaf) except -1
    cdef double _soonest_ms(self) noexcept
    cdef double _rank_upward(self, int node) noexcept
