cimport cython
from libc.stdint cimport uint8_t

from sstable.block cimport Block, Handle
from sstable.memory cimport Region

@cython.final
cdef class Slab:
    cdef Region region
    cdef size_t used, live
    cdef bint cached
    cdef void evict(self, size_t spared) noexcept

@cython.final
cdef class BlockCache:
    cdef readonly size_t capacity, size, hits, misses
    cdef list slabs, on_loan
    cdef Slab filling
    cdef size_t slab_size, missed
    cdef uint8_t era
    cdef bint note_miss(self, Handle* handle, bint in_passing) noexcept
    cdef Block* allocate(self, size_t size, bint to_keep) except NULL
    cdef Slab lend_slab(self, size_t size)
    cdef Slab take_slab(self, size_t size, size_t needed)
    cdef void admit(self, Block* block, Block** home) noexcept
    cdef void forget(self, Block* block) noexcept
