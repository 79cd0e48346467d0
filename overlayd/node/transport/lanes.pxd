cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Buffer

cdef int64_t IDLE_LANE_BYTES, BODY_BYTES, BUDGET_BYTES, CHUNK_BYTES, FRAGMENT_BYTES, FRAGMENT_INDEX_AT
cdef int64_t FRAME_BYTES, MAX_PACKET_BYTES, _ENTRY_BYTES, _HAS_BUDGET

@cython.final
cdef class Run:
    cdef Buffer _head
    cdef bytes _data, _budget
    cdef list _segments
    cdef int64_t _step, _overhead, source, number, index, end, size, first_segment_id
    cdef bint is_oversized
    @cython.locals(size=int64_t)
    cdef int64_t fill(self, Buffer packet, int64_t at, int64_t budget_us) except -1
    @cython.locals(data_at=int64_t)
    cdef int _write_frame(self, Buffer target, int64_t at, int64_t size) except -1
    @cython.locals(whole=Buffer)
    cdef int64_t _fill_with_segments(self, Buffer packet, int64_t at, int64_t size) except -1

@cython.final
cdef class FrameLane:
    cdef readonly int64_t source
    cdef int64_t size, late, stale, _head, _tail, begun
    cdef Buffer _entries
    cdef object _runs
    cdef int add(self, Buffer frame, int64_t size, int64_t expires_us, int64_t batch) except -1
    cdef int add_run(self, Run run, int64_t expires_us, int64_t batch) except -1
    cdef int64_t _add_entry(self, int64_t size, int64_t expires_us, int64_t batch) except -1
    @cython.locals(run=Run, has_budget=bint, is_over=bint)
    cdef int64_t fill(self, Buffer packet, int64_t at, int64_t now_us) except -1
    cdef void _drop(self, int64_t frames, bint has_budget) noexcept
    cdef int trim(self) except -1

@cython.final
cdef class FairLane:
    cdef int64_t size
    cdef object turns
    cdef dict _drops, _by_source
    cdef FrameLane _latest
    @cython.locals(lane=FrameLane)
    cdef int64_t size_of(self, int64_t source) except -1
    @cython.locals(lane=FrameLane)
    cdef FrameLane of(self, int64_t source)
    @cython.locals(lane=FrameLane, before=int64_t)
    cdef int64_t fill(self, Buffer packet, int64_t at, int64_t now_us) except -1
    cdef int trim(self) except -1

@cython.final
cdef class StreamLane:
    cdef int64_t size, _kind, _offset, _chunks
    cdef object _parts
    cdef int add(self, bytes message) except -1
    @cython.locals(part=bytes, start=int64_t, end=int64_t, size=int64_t)
    cdef int64_t fill(self, Buffer packet, int64_t at) except -1
