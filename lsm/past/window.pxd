cimport cython
from libc.stdint cimport uint64_t

from sstable.entry cimport Entry

@cython.final
cdef class Window:
    cdef bytes start, stop
    cdef uint64_t after, through
    cdef double expired_by
    cdef bint sees_expiry
    cdef bint admits(self, Entry* entry) noexcept
