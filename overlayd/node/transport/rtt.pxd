cimport cython
from libc.stdint cimport int64_t

@cython.final
cdef class RttEstimator:
    cdef readonly int64_t srtt_us, rttvar_us, min_rtt_us, delay_us
    cdef readonly double spread_us
    cdef object _lows
    cdef int64_t _period_ends_us, _trusted_periods
    cdef double _usual_spread_us, _flap_penalty
    cpdef add(self, int64_t sample_us, int64_t now_us, bint loaded)
