cdef _rows_of_bytes(rows, Py_ssize_t width)
