cimport cython
from libc.stdint cimport uint64_t

from sstable.entry cimport Slice
from sstable.table cimport Table

@cython.final
cdef class ReadAhead:
    cdef Table table
    cdef bytes chunk
    cdef uint64_t start, stop, reach
    cdef bint reverse
    cdef Slice stored_block(self, Table table, size_t number) except *
    cdef int refill(self, Table table, uint64_t start, uint64_t stop) except -1
