cimport cython
from libc.stdint cimport int64_t
from overlayd.node.transport.congestion.signals cimport PathSignals

@cython.final
cdef class Controller:
    cdef readonly object limit
    cdef readonly int64_t window_bytes, pacing_bps, ack_every_us, acked_us, lost_us
    cdef int on_idle(self) except -1
    cdef readonly double counted_packets, counted_losses
    cdef object _counts, _shared
    cdef PathSignals path
    cdef int on_delay(self, int64_t sent_us, int64_t arrived, int64_t backlog_us, int64_t rtt_us, int64_t now_us) except -1
    cdef bint on_acked(self, int64_t size, int64_t link_bytes, int64_t uplink_bytes, int64_t now_us) except -1
