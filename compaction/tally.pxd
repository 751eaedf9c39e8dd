cimport cython
from libc.stdint cimport uint64_t

from compaction.rule cimport Sink
from sstable.entry cimport Entry
from sstable.memory cimport Buffer
from sstable.parts cimport Part

@cython.final
cdef class Tally(Sink):
    cdef readonly uint64_t total
    cdef Buffer snapshots, owned
    cdef uint64_t watermark
    cdef bint only_deltas
    cdef Part last

cdef size_t user_bytes(Entry* entry, Part* last) noexcept nogil
