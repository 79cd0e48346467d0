cimport cython
from libc.stdint cimport int64_t

from overlayd.wire.batches cimport Event

cdef class Client:
    cdef public str label
    cdef public bytes origin
    cdef public dict subscriptions, flows
    cdef public bint is_open, is_held, echo, is_server, refuses_wildcards, wants_no_responders
    cdef public int64_t held_bytes, hold_at_bytes
    cpdef bint send_event(self, bytes sid, Event event, bytes source, str priority) except -1

@cython.final
cdef class Subscription:
    cdef readonly Client client
    cdef readonly bytes sid, pattern, queue
    cdef public int64_t weight, count, limit
