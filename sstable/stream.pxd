cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Block
from sstable.entry cimport Entry
from sstable.memory cimport Buffer
from sstable.table cimport Table

cdef class Stream:
    cdef Entry* entry
    cdef int advance(self) except -1 nogil

@cython.final
cdef class TableStream(Stream):
    cdef object tables, on_read, chunk
    cdef Table table  # borrowed: a stream has one reader
    cdef Buffer encoded, expanded
    cdef Block* block
    cdef size_t chunk_size, first, number, stop, position
    cdef uint64_t since
    cdef int next_block(self) except -1 nogil
    cdef bint refill_with_gil(self) except -1 nogil
    cdef bint refill(self) except -1
