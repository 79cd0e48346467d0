cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.congestion.signals cimport PathSignals

cdef int64_t MIN_QUEUE_US, MIN_WINDOW_BYTES, LIGHT_WATCH_US, REST_US

@cython.final
cdef class Bbr:
    cdef readonly object window_bytes, pacing_bps, ack_every_us, bottleneck_bps
    cdef readonly int64_t acked_us, lost_us
    cdef object _shared, _phase, _phase_ends_us, _cycle_bps, _cycle_was_full, _probe_gain, _probed_us
    cdef object _probed_from_bps, _needed_us, _modelled_us
    cdef PathSignals _path
    cdef int64_t _unwatched_until_us
    @cython.locals(is_calm=bint)
    cpdef on_ack(
        self,
        int64_t acked_bytes,
        int64_t flight_bytes,
        int64_t sent_us,
        int64_t arrived,
        int64_t backlog_us,
        int64_t rtt_us,
        int64_t now_us,
    )
