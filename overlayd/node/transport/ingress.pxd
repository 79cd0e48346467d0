cimport cython
from libc.stdint cimport int64_t
from overlayd.node.timers cimport Clock
from overlayd.node.transport.link cimport Link
from overlayd.wire.buffers cimport Buffer, Datagrams, Spans

cdef int64_t HEADER_BYTES, INDEX_BYTES, MAX_DATAGRAM_BYTES, OVERHEAD_BYTES, SEALED, _STEP_DATAGRAMS, _PEAK_WINDOW_US
cdef int64_t CONTROL, FRAME_BYTES, MEMBERSHIP, PACKET_BYTES, SEGMENT

@cython.final
cdef class Ingress:
    cdef readonly int64_t longest_wait_us, received_datagrams, received_bytes
    cdef Clock _clock
    cdef dict _drops, _by_index
    cdef object _listener
    cdef Spans _frames
    cdef Link _last_link
    cdef int64_t _last_index, _waited_us, _waited_datagrams, _peak_bytes, _window_bytes, _window_ends_us
    cdef bint _was_slow
    @cython.locals(frames=Spans, end=int64_t)
    cpdef take(self, Datagrams batch)
    @cython.locals(link=Link, buffer=Buffer, start=int64_t, size=int64_t)
    cdef void _take_datagram(self, Datagrams batch, int64_t index)
    @cython.locals(link=Link)
    cdef Link _link_of(self, Buffer buffer, int64_t start)
    @cython.locals(at=int64_t, kind=int64_t, size=int64_t)
    cdef void _take_packet(self, Link link, Spans frames, int64_t start, int64_t end, address)
    @cython.locals(frames=Spans)
    cdef int _take_segment(self, Link link, bytes body) except -1
    cdef int _hand_on(self, Spans frames) except -1
