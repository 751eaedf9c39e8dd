cimport cython
from libc.stdint cimport uint64_t

@cython.final
cdef class Joined:
    cdef uint64_t seq
    cdef bytes value
    cdef bint apart
    cdef double expires

@cython.final
cdef class Joins:
    cdef dict by_key
    cdef size_t size
    cdef Joined find(self, bytes key, uint64_t seq, bint with_value)
    cdef int keep(self, bytes key, Joined joined, Joined replaced) except -1

cdef size_t footprint(bytes key, Joined joined) noexcept
