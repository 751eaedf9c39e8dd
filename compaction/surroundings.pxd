cimport cython
from libc.stdint cimport uint64_t

from sstable.entry cimport Slice
from sstable.keyindex cimport KeyIndex
from sstable.memory cimport Buffer

@cython.final
cdef class Milestones:
    cdef list keys
    cdef KeyIndex index
    cdef size_t count
    cdef size_t passed(self, Slice key) noexcept nogil

@cython.final
cdef class Surroundings:
    cdef Slice key
    cdef Milestones older, newer_deltas, edges
    cdef Buffer edge_seqs, covering
    cdef readonly uint64_t last_delta
    cdef readonly bint has_placeholders
    cdef int move_to(self, Slice key) except -1 nogil
    cdef size_t count_through(self, uint64_t seq) noexcept nogil
    cdef uint64_t hidden_at(self, uint64_t seq) noexcept nogil
    cdef bint may_have_older(self) noexcept nogil
    cdef bint may_have_newer_delta(self) noexcept nogil


cdef inline size_t count_below(uint64_t* ascending, size_t count, uint64_t limit) noexcept nogil:
    cdef size_t low = 0, middle
    while low < count:
        middle = (low + count) // 2
        if ascending[middle] < limit:
            low = middle + 1
        else:
            count = middle
    return low

cdef Buffer pack_seqs(object seqs)
