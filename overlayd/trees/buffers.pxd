cimport cython

cdef class Buffers:
    cdef list _owned
    cdef int* lend_ints(self, values) except? NULL
    cdef double* lend_floats(self, values) except? NULL
    cdef int* ints(self, Py_ssize_t count, int value) except? NULL
    cdef double* floats(self, Py_ssize_t count, double value) except? NULL

@cython.final
cdef class Heap(Buffers):
    cdef int size
    cdef double* keys
    cdef int* nodes
    cdef int* place
    cdef void clear(self) noexcept
    cdef void push(self, int node, double key) noexcept
    @cython.locals(at=int, below=int)
    cdef int pop(self) noexcept
    cdef void _put(self, int at, int node, double key) noexcept
