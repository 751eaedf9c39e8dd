cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Handle
from sstable.entry cimport Slice
from sstable.memory cimport Buffer

@cython.final
cdef class Chunk:
    cdef Buffer blocks, handles, bounds
    cdef object compression, dictionary
    cdef int open_block(self) except -1 nogil
    cdef int close_block(self, Handle* handle, Slice bound) except -1 nogil
    cdef int start_compressing(self, int threads) except -1
    cdef bytes spans(self)
    cdef Buffer pack(self, Buffer out, int threads)
    cdef int index_into(self, Buffer index, Buffer stored, uint64_t start, bint ends) except -1
    cdef void clear(self) noexcept
