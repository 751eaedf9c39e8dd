cimport cython
from libc.stdint cimport uint64_t

from lsm.state.partition cimport Lens
from sstable.memory cimport Buffer

@cython.final
cdef class Loader:
    cdef object pairs
    cdef Lens lens
    cdef Buffer group
    cdef size_t size, grouped
    cdef readonly size_t count
    cdef uint64_t hashes[32]
    cdef int read_group(self) except -1
