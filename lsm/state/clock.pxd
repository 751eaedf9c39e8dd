cimport cython

from lsm.disk.board cimport Board

@cython.final
cdef class Clock:
    cdef object source
    cdef readonly double latest
    cdef public Board board
    cdef double agree(self) noexcept
    cpdef double now(self) except? -1
