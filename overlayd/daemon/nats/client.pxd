cimport cython

from overlayd.daemon.broker.client cimport Client, Subscription
from overlayd.daemon.broker.write_buffer cimport WriteBuffer
from overlayd.wire.batches cimport Event

cdef class NatsClient(Client):
    cdef public bint verbose, takes_headers
    cdef public Subscription extras
    cdef object _broker, _connection
    cdef WriteBuffer _write_buffer
    cdef bint _wants_flush
    cdef dict _dropped
    cdef bytes _line, _line_subject, _line_sid
    cdef Py_ssize_t _line_size
    @cython.locals(subject=bytes, data=bytes, reply=bytes, headers=bytes)
    cpdef bint send_event(self, bytes sid, Event event, bytes source, str priority) except -1
    cdef bytes _plain_line(self, bytes subject, bytes sid, Py_ssize_t size)
    cdef _flush_soon(self)
    cdef bint _wants_extras(self) except -1

cdef bytes _line(bytes subject, bytes sid, bytes reply, Py_ssize_t header_bytes, Py_ssize_t data_bytes)
