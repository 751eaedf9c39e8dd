cimport cython

from sstable.entry cimport Slice
from sstable.stream cimport Stream, TableStream

@cython.final
cdef class ClippedStream(Stream):
    cdef TableStream source
    cdef bytes start, stop
    cdef Slice low, high
    cdef bint started
