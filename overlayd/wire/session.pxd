cimport cython
from libc.stdint cimport int64_t
from overlayd.wire.buffers cimport Buffer
from overlayd.wire.cipher cimport Cipher

cdef int64_t EPOCH_BITS, HEADER_BYTES, OVERHEAD_BYTES, PREFIX_BYTES, REPLAY_WINDOW

@cython.final
cdef class Session:
    cdef readonly bytes transcript
    cdef readonly bint was_newest
    cdef int64_t _prefix, _sent, _epoch, _newest
    cdef bytes _send_key, _receive_key
    cdef Cipher _sender, _receiver, _previous_receiver
    cdef Buffer _opened
    cdef int seal_into(self, Buffer plain, int64_t size, Buffer target, int64_t at) except -1
    @cython.locals(slot=int64_t, epoch=int64_t, cipher=Cipher)
    cdef int open_in_place(self, Buffer buffer, int64_t at, int64_t size) except -1
