cimport cython

@cython.final
cdef class Matches:
    cdef readonly list plain
    cdef readonly dict queues

@cython.final
cdef class Subscriptions:
    cdef readonly dict clients, servers
    cdef object _index, _cache
    cdef bytes _last_subject
    cdef Matches _last_matches
    @cython.locals(matches=Matches)
    cpdef Matches match(self, bytes subject)
