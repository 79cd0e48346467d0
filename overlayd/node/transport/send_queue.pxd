cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock
from overlayd.node.transport.lanes cimport FairLane, Run, StreamLane
from overlayd.wire.buffers cimport Buffer

cdef int64_t MAX_WAIT_US, MAX_BEST_EFFORT_WAIT_US, BLOOM_FRAGMENT, LIST_FRAGMENT, FRAME_BYTES, ROUTED_BYTES, ID_BYTES
cdef int64_t BACKLOG_BYTES, BACKLOG_SHARE_RATIO, DATA_SHARE_RATIO, MAX_ROUTED_MESSAGE_BYTES
cdef int BACKLOG_LEVEL, BULK_LEVEL, CONTROL_LEVEL, LEVELS, NORMAL_LEVEL, URGENT_LEVEL
cdef int BODY_BYTES, BUDGET_BYTES, BULK, DEADLINE, PACKET_BYTES, RELIABLE, REPAIR, ROUTED_MESSAGE, URGENT

@cython.final
cdef class Shares:
    cdef int64_t _credit[11]  # LEVELS, which the assignment in __init__ checks
    @cython.locals(level=int)
    cdef int highest(self, int levels) noexcept
    @cython.locals(level=int)
    cdef int pick(self, int levels) noexcept
    @cython.locals(level=int)
    cdef void charge(self, int picked, int levels, int64_t size) noexcept
    cdef int64_t _ratio(self, int level) noexcept

@cython.final
cdef class SendQueue:
    cdef readonly int levels, level
    cdef readonly bint was_reliable
    cdef public bint is_slow
    cdef Clock _clock
    cdef dict _drops
    cdef bint _has_two_streams
    cdef StreamLane _routing, _membership
    cdef list _lanes
    cdef int64_t _bytes[11]
    cdef int64_t _own, _max_event_bytes, _max_level_bytes, _segment_ids
    cdef int _best_effort_turns
    cdef Shares _shares
    cpdef int64_t size(self) except -1
    @cython.locals(lane=FairLane, size=int64_t)
    cpdef int64_t bytes_ahead(self, int flags) except -1
    @cython.locals(size=int64_t)
    cdef int64_t _bytes_through(self, int last_level) noexcept
    @cython.locals(lane=StreamLane)
    cdef int add_control(self, bytes message) except -1
    cdef int add_advertisement(self, bytes message) except -1
    @cython.locals(lane=FairLane, source=int64_t, batch=int64_t, source_at=int64_t, expires_us=int64_t, is_reliable=bint)
    cdef void add_frame(self, Buffer frame, int64_t size, int flags, bint is_second)
    @cython.locals(lane=FairLane, batch=int64_t, wait_us=int64_t, is_reliable=bint)
    cdef void add_run(self, Run run, int flags, bint is_second, int64_t budget_us)
    cdef int64_t _max_wait_us(self, int flags, int64_t source) noexcept
    cdef int _level_of(self, int flags, bint is_second) noexcept
    cdef bint _has_room(self, int level, FairLane lane, int64_t source, int64_t frames) except -1
    @cython.locals(lane=FairLane)
    cdef FairLane _lane(self, int index)
    @cython.locals(lane=FairLane)
    cdef int64_t _lane_bytes(self, int index) except -1
    cdef int _review(self, int level) except -1
    cdef void _review_control(self) noexcept
    cdef void _mark(self, int level, bint waits) noexcept
    @cython.locals(level=int, picked=int, levels=int, end=int64_t)
    cdef int64_t fill(self, Buffer packet, int allowed) except -1
    cdef bint _is_best_effort_turn(self, int level) except -1
    cdef int64_t _fill_from(self, int level, Buffer packet, int64_t at) except -1
    @cython.locals(lane=FairLane)
    cpdef set sources(self)
    @cython.locals(lane=FairLane)
    cdef int fit(self, uplink_bps) except -1
