cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Block
from sstable.cache cimport BlockCache
from sstable.entry cimport Entry, Slice
from sstable.file cimport TableFile
from sstable.index cimport BlockIndex
from sstable.memory cimport Buffer, Region
from sstable.unpack cimport Unpacker

@cython.final
cdef class Table:
    cdef readonly TableFile file
    cdef readonly object summary
    cdef BlockCache cache
    cdef bytes smallest, largest, metadata
    cdef Slice first_key
    cdef uint64_t min_seq, max_seq, stamp, untagged_seq
    cdef double live_until, untagged_time
    cdef BlockIndex index  # borrowed: set once, before its first use
    cdef Unpacker unpacker  # borrowed: likewise
    cdef Region cached_memory
    cdef Block** cached
    cdef unsigned char* filter
    cdef size_t filter_size
    cdef bint hopeful
    cdef object __weakref__
    cdef int load(self) except -1
    cdef void doubt_counts(self, BlockIndex index) noexcept
    cdef object read_dictionary(self, bytes copy)
    cdef bint admits(self, uint64_t key_hash) noexcept
    cdef object fetch(self, size_t first, size_t count, Buffer encoded)
    cdef int verify(self, size_t number, Slice stored) except -1
    cdef int expand(self, size_t number, Slice encoded, Block* block) except -1 nogil
    cdef int reject(self, size_t number) except -1 nogil
    cdef Block* block(self, size_t number) except NULL
    cdef Block* read_block(self, size_t number) except NULL
    cdef Block* decode(self, size_t number, Slice stored, bint in_passing) except NULL
    cdef Entry* find(self, Slice key, uint64_t key_hash, uint64_t seq) except? NULL
