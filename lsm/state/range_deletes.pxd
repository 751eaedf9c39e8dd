cimport cython
from libc.stdint cimport uint64_t

from sstable.entry cimport Slice
from sstable.keyindex cimport KeyIndex

@cython.final
cdef class Tombstone:
    cdef readonly bytes start, stop
    cdef readonly uint64_t seq
    cdef bint overwritten

@cython.final
cdef class Layer:
    cdef Tombstone tombstone
    cdef list bounds, layers

# A stretch of keys that one range delete covers, or none. A NULL end is open.
cdef struct Stretch:
    Slice start, stop

@cython.final
cdef class Page:
    cdef list bounds, layers
    cdef KeyIndex index
    cdef int add(self, Tombstone tombstone) except -1

@cython.final
cdef class RangeDeletes:
    cdef readonly list tombstones
    cdef size_t count
    cdef list pages, fences
    cdef KeyIndex index
    cdef int add(self, Tombstone tombstone) except -1
    cdef int join_pages(self, size_t first, size_t last) except -1
    cdef int split_page(self, size_t at) except -1
    cdef Tombstone cover(self, Slice key, uint64_t seq, Stretch* stretch)
    cdef Tombstone cover_from(self, Slice key, bint before, uint64_t seq, Stretch* stretch)
    cdef uint64_t hidden_below(self, Slice key, uint64_t seq) except? 0

cdef void narrow(Stretch* stretch, list[bytes] bounds, size_t at) noexcept
cdef size_t count_before(list[bytes] bounds, Slice key, bint inclusive) noexcept
