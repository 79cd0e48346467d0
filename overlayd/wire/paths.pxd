cimport cython

cdef Py_ssize_t _ID, _COST, _START_BYTES, _HOP_STRIDE, _NAME_BYTES

cpdef bytes extend(bytes path, bytes node, number, delay_us, peer_number)
@cython.locals(hops="long long")
cpdef bint is_path(bytes path, bytes announcer) except -1
@cython.locals(high="long long")
cpdef long long cost_us(bytes path) except -1
cpdef bytes destination(bytes path)
cpdef Py_ssize_t hop_count(bytes path) except? -1
@cython.locals(place=Py_ssize_t)
cpdef list nodes(bytes path)
@cython.locals(place=Py_ssize_t)
cpdef list hops(bytes path)
cpdef bint hop_is_marked(bytes hop, marked) except -1
cpdef bint is_marked(bytes path, marked) except -1
