cimport cython
from libc.stdint cimport int64_t

@cython.final
cdef class _Branch:
    cdef dict named
    cdef _Branch any_token, rest
    cdef readonly dict values

@cython.final
cdef class _State:
    cdef list branches, rests, values
    cdef dict by_token
    cdef _State for_other_tokens

@cython.final
cdef class _Automaton:
    cdef _State _start
    cdef int64_t _entries
    @cython.locals(state=_State, known=_State, branch=_Branch, token=bytes, values=list)
    cpdef list match(self, bytes subject)
    @cython.locals(following=_State, branch=_Branch, is_named=bint)
    cdef _State _step(self, _State state, bytes token)
    cdef bint _has_room(self, int64_t entries) except -1
