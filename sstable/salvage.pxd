cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Handle
from sstable.file cimport TableFile
from sstable.index cimport BlockIndex
from sstable.memory cimport Buffer
from sstable.stream cimport Stream

@cython.final
cdef class Wreck:
    cdef TableFile file
    cdef BlockIndex index  # borrowed: set only while the wreck is made
    cdef bytes metadata
    cdef object dictionary
    cdef uint64_t size, stamp
    cdef size_t number
    cdef bint astray
    cdef readonly object checksum
    cdef readonly list faults
    cdef readonly uint64_t offset
    cdef readonly bint ended
    cdef list decode(self, bytes encoded, Handle* handle)

@cython.final
cdef class RowStream(Stream):
    cdef object rows
    cdef Buffer memory
    cdef int next_row(self) except -1
