cimport cython
from libc.stdint cimport uint64_t

from lsm.disk.board cimport Board
from lsm.state.tip cimport Tip

@cython.final
cdef class Vigil:
    cdef Tip tip
    cdef public Board board
    cdef public bint ended
    cdef uint64_t head, news
    cdef bint is_quiet(self, Board board, uint64_t seq) noexcept nogil
