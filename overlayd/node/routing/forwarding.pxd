cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.lanes cimport Run
from overlayd.node.transport.link cimport Link
from overlayd.wire.buffers cimport Buffer, Spans
from overlayd.wire.fragments cimport FragmentRun
from overlayd.wire.list_route cimport RouteReader

cdef int64_t ID_BYTES, BLOOM_FRAGMENT, BUDGET_BYTES, DEADLINE, FRAGMENT_BYTES, FRAGMENT_INDEX_AT, FRAME_BYTES
cdef int64_t LIST_FRAGMENT, RELIABLE, ROUTED_BYTES, ROUTED_MESSAGE, SECOND_COPIES, TRACE

@cython.final
cdef class Forwarding:
    cdef object _listener, _table, _bloom
    cdef dict _counters, _drops, _by_number
    cdef bint _relays
    cdef RouteReader _route
    cdef Buffer _frame
    cdef Spans _run_data
    cdef int64_t _copies, _run_at, _run_length, _run_step, _run_bytes, _run_seq_distance
    @cython.locals(index=int64_t)
    cpdef on_frames(self, Spans frames)
    @cython.locals(route_at=int64_t, payload_at=int64_t, flags=int64_t, seq_distance=int64_t)
    cdef void _take_frame(self, Link link, Buffer buffer, int64_t start, int64_t end)
    @cython.locals(route=RouteReader, route_size=int64_t, is_second=bint)
    cdef int64_t _relay_by_list(
        self, int64_t kind, int64_t flags, Buffer buffer, int64_t route_at, int64_t payload_at, int64_t end
    ) except -1
    cdef int64_t _relay_by_filter(self, Link link, Buffer buffer, int64_t route_at, int64_t payload_at, int64_t end) except -1
    cdef Link _link(self, int64_t number)
    @cython.locals(size=int64_t)
    cdef int64_t _begin_frame(self, int64_t kind, int64_t route_size, int64_t payload_size) except -1
    @cython.locals(size=int64_t)
    cdef int _gather(self, Buffer buffer, int64_t at, int64_t end, int64_t seq_distance) except -1
    cdef int _deliver_run(self, Buffer buffer) except -1
    @cython.locals(flags=int64_t, number=int64_t, route=bytes, is_second=bint)
    cpdef send(self, int64_t kind, children, bytes payload)
