cimport cython
from libc.stdint cimport uint32_t, uint64_t

from sstable.entry cimport Entry
from sstable.memory cimport Buffer

cdef struct Piece:
    uint64_t file
    uint32_t offset, stored

@cython.final
cdef class Census:
    cdef Buffer pieces, keys
    cdef size_t value_bytes
    cdef int record(self, Entry* entry) except -1 nogil

cdef int compare_pieces(const void* a, const void* b) noexcept nogil
