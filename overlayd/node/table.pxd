cimport cython
from overlayd.wire cimport paths

cdef int _ROW_BITS
cdef long long _ROW_MASK

@cython.final
cdef class Row:
    cdef readonly object number, peer_number
    cdef readonly bytes peer
    cdef public long long delay_us

@cython.final
cdef class Column:
    cdef readonly bytes node, best
    cdef readonly dict offers
    cdef public list heap
    cdef readonly long row

@cython.final
cdef class Table:
    cdef readonly bytes own
    cdef readonly dict rows, columns, dead
    cdef public long long version, failures
    cdef readonly bint overflowed
    @cython.locals(column=Column)
    cpdef bytes path_to(self, bytes node)
    @cython.locals(column=Column, row=Row)
    cpdef list revisit(self, list columns, number)
    @cython.locals(column=Column, delay_us="long long", number=long, node=bytes)
    cpdef Column offer(self, Row row, bytes path)
    @cython.locals(column=Column)
    cpdef Column withdraw(self, Row row, bytes node)
    @cython.locals(best=bytes, number=long)
    cpdef bint choose(self, Column column) except -1
    cpdef bytes runner_up(self, Column column)
    @cython.locals(key="long long", number=long, heap=list)
    cdef long _least(self, Column column, long but) except -1
    @cython.locals(path=bytes, row=Row)
    cdef Py_ssize_t _offered_delay_us(self, Column column, number) except? -1
    @cython.locals(row=Row)
    cdef bytes _path_through(self, Column column, number)
