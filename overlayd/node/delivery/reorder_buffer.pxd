cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock, Timer
from overlayd.wire.fragments cimport Assembly, FragmentRun

cdef int64_t BULK, CONFIRM, PARITY, RELIABLE, REPAIR, SECOND_PATH, URGENT
cdef int64_t BOOKKEEPING_BYTES, MAX_BATCH_BYTES, MIN_REPORT_GAP_US, REPAIR_REPORT_US, REPORT_EVERY_BYTES

cdef class _Held(Assembly):
    cdef int64_t number, heard_us, size
    cdef object priority, parity
    cdef int64_t known(self, FragmentRun run) except -1

@cython.final
cdef class _Stream:
    cdef object source, priority, name, events
    cdef int64_t delivered, overtaken, unreported_bytes, heard_us
    cdef dict held, revoked

@cython.final
cdef class ReorderBuffer:
    cdef public int64_t held_bytes
    cdef readonly int64_t last_job_us
    cdef object _listener, _context, _members, _forwarding, _loss, _streams, _recent, _last_name
    cdef Clock _clock
    cdef dict _waiting, _unreported, _unordered, _held_bytes_of
    cdef int64_t _max_held_bytes, _reported_us
    cdef _Stream _favourite
    cdef Timer _timer
    @cython.locals(stream=_Stream, held=_Held, known=int64_t)
    cpdef on_fragments(self, FragmentRun run)
    @cython.locals(stream=_Stream)
    cdef _Stream _stream(self, source, int64_t flags)
    cdef bint _is_full(self, priority) except -1
    @cython.locals(held=_Held, total=int64_t)
    cdef void _hold(self, _Stream stream, int64_t previous, FragmentRun run)
    cdef void _add_parity(self, _Held held, int64_t total, FragmentRun run)
    cdef bint _favours(self, _Stream stream) except -1
    cdef void _add(self, _Held held, FragmentRun run)
    cdef void _account(self, _Held held, int64_t change_bytes)
    cdef void _free(self, _Held held)
    @cython.locals(held=_Held)
    cdef void _release(self, _Stream stream)
    @cython.locals(held=_Held, known=int64_t)
    cdef void _take_best_effort(self, FragmentRun run)
    cdef void _deliver(self, _Stream stream, bytes data)
    cdef void _hand_over(self, source, priority, bytes data, _Stream stream)
    cdef void _tell_of_gap(self, _Stream stream, missed, exact)
    cdef void _discard(self, _Stream stream, list places)
    @cython.locals(stream=_Stream)
    cpdef _report(self)
    @cython.locals(held=_Held)
    cdef _progress(self, _Stream stream, poll)
    @cython.locals(held=_Held, stream=_Stream)
    cpdef expire(self)
    cdef bint _is_abandoned(self, _Stream stream) except -1
