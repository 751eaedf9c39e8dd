cimport cython
from libc.stdint cimport uint64_t

from compaction.deltas cimport Deltas
from compaction.surroundings cimport Surroundings
from sstable.entry cimport Entry
from sstable.memory cimport Buffer

cdef class Sink:
    cdef int start_key(self) except -1 nogil
    cdef int keep(self, Entry* entry, uint64_t until, uint64_t hidden_at) except -1 nogil

@cython.final
cdef class Rule:
    cdef Sink sink
    cdef Surroundings around
    cdef Deltas deltas
    cdef Buffer snapshots, scratch
    cdef uint64_t watermark
    cdef double clock
    cdef size_t cap, kept
    cdef int last_kind
    cdef uint64_t newer, held_seq, held_until, capped_newest, capped_oldest, capped_until
    cdef int start_key(self) except -1 nogil
    cdef int feed(self, Entry* entry) except -1 nogil
    cdef int end_key(self) except -1 nogil
    cdef bint is_read(self, uint64_t seq, uint64_t until) noexcept nogil
    cdef int fold(self, Entry* base, bint base_is_read) except -1 nogil
    cdef int keep_unfolded(self) except -1 nogil
    cdef int thin_deletes(self, Entry* entry, uint64_t until) except -1 nogil
    cdef Entry* placeholder_for(self, Entry* entry) except NULL nogil
    cdef int release_delete(self) except -1 nogil
    cdef int apply_cap(self, Entry* entry, uint64_t until) except -1 nogil
    cdef int emit(self, Entry* entry, uint64_t until) except -1 nogil
