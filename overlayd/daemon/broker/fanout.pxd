cimport cython

from overlayd.daemon.broker.client cimport Client, Subscription
from overlayd.daemon.broker.subscriptions cimport Matches, Subscriptions
from overlayd.wire.batches cimport Event

@cython.final
cdef class Fanout:
    cdef Subscriptions _subscriptions
    cdef object _counters, _listener, _rng
    @cython.locals(unclaimed=Py_ssize_t, claimed=bint, event=Event, matches=Matches)
    cpdef Py_ssize_t serve(self, list events, bytes source, bint plain, tuple queues, skip, came_with) except -1
    @cython.locals(subscription=Subscription, client=Client, claimed=bint)
    cdef bint _send(self, Event event, bytes source, str priority, list chosen, skip, came_with) except -1
    cdef _count(self, Subscription subscription)
