cimport cython
from libc.stdint cimport int64_t

from overlayd.daemon.broker.client cimport Client
from overlayd.daemon.broker.fanout cimport Fanout
from overlayd.daemon.broker.subscriptions cimport Subscriptions
from overlayd.wire.batches cimport Event

cdef int64_t UNCHECKED_BYTES, _DOLLAR

@cython.final
cdef class Publishing:
    cdef readonly object held
    cdef object _node, _counters, _server_options
    cdef Subscriptions _subscriptions
    cdef Fanout _fanout
    cdef str _name, _clear_priority
    cdef bytes _source
    cdef dict _awaiting_receipt
    cdef Client _clear_client
    cdef int64_t _max_event_bytes, _clear_us, _clear_bytes
    @cython.locals(size=int64_t, first=Event, event=Event)
    cpdef Py_ssize_t publish_from(self, Client client, list operations, Py_ssize_t start, policies, now_us) except -1
    @cython.locals(size=int64_t, header_bytes=int64_t, index=Py_ssize_t, first=Event, event=Event)
    cpdef publish(self, Client client, list burst, policies, now_us, queues)
    cpdef send(self, Client client, list burst, policy, options, now_us, int64_t reached)
    cdef _send_one(self, Client client, Event event, policy, options, now_us, int64_t reached)
    cdef bint _is_clear(self, Client client, str priority, int64_t size, int64_t now_us) except -1
    cdef bint _serve_here(self, Client client, list burst, options, published) except -1

cdef Event _event_at(list operations, Py_ssize_t index)
