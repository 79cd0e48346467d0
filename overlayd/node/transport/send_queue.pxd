cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock
from overlayd.node.transport.lanes cimport FrameLane, Run, StreamLane
from overlayd.wire.buffers cimport Buffer

cdef int64_t NEVER, BACKLOG_BYTES, BACKLOG_SHARE_RATIO, DATA_SHARE_RATIO, MAX_ROUTED_MESSAGE_BYTES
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
    cdef Clock _clock
    cdef dict _drops
    cdef bint _has_two_streams
    cdef StreamLane _routing, _membership
    cdef list _lanes
    cdef int64_t _bytes[11]
    cdef int64_t _max_event_bytes, _max_level_bytes, _segment_ids
    cdef int _best_effort_turns
    cdef Shares _shares
    cpdef int64_t size(self) except -1
    cpdef int64_t bytes_ahead(self, int flags) except -1
    @cython.locals(size=int64_t)
    cdef int64_t _bytes_through(self, int last_level) noexcept
    @cython.locals(lane=StreamLane)
    cdef int add_control(self, bytes message) except -1
    cdef int add_advertisement(self, bytes message) except -1
    cdef void add_frame(self, Buffer frame, int64_t size, int flags, bint is_second)
    cdef void add_run(self, Run run, int flags, bint is_second, int64_t budget_us)
    cdef int _level_of(self, int flags, bint is_second) noexcept
    cdef bint _has_room(self, int level, int64_t frames) except -1
    @cython.locals(lane=FrameLane)
    cdef FrameLane _lane(self, int index)
    @cython.locals(lane=FrameLane)
    cdef int64_t _lane_bytes(self, int index) except -1
    cdef int _review(self, int level) except -1
    cdef void _review_control(self) noexcept
    cdef void _mark(self, int level, bint waits) noexcept
    @cython.locals(level=int, picked=int, levels=int, end=int64_t, lane=FrameLane)
    cdef int64_t fill(self, Buffer packet, int allowed) except -1
    cdef bint _is_best_effort_turn(self, int level) except -1
    cdef int64_t _fill_from(self, int level, Buffer packet, int64_t at) except -1
    @cython.locals(lane=FrameLane)
    cdef list sample(self, int64_t count)
    @cython.locals(lane=FrameLane)
    cdef int fit(self, uplink_bps) except -1
