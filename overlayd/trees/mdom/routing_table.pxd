cimport cython
from overlayd.trees.buffers cimport Buffers
from overlayd.trees.growth cimport Growth

@cython.final
cdef class RoutingTable(Buffers):
    cdef object problem
    cdef Growth growth
    cdef Py_ssize_t width, filled
    cdef int* before
    cdef double* hop_ms
    cpdef fill_next(self)
