cimport cython
from libc.stdint cimport uint64_t

from compaction.output cimport Output
from compaction.rule cimport Sink
from lsm.values.reader cimport ValueReader
from sstable.entry cimport Entry, Slice
from sstable.memory cimport Buffer
from sstable.parts cimport Part

# What the rule said of the entry that follows this in a queue.
cdef packed struct Kept:
    uint64_t until, hidden_at
    bint at_new_key, has_work

@cython.final
cdef class Separator(Sink):
    cdef Output output  # borrowed: set once
    cdef ValueReader source  # borrowed: likewise
    cdef object target
    cdef list frames  # borrowed: only the merge that owns the separator can reach it
    cdef dict moved
    cdef Buffer vacated, waiting, ready, spans, unwritten
    cdef size_t least, file_size, load, next_frame, offset
    cdef uint64_t file
    cdef bint at_new_key, at_new_value
    cdef bint is_vacated(self, uint64_t file) noexcept nogil
    cdef size_t work_in(self, Entry* entry) noexcept nogil
    cdef int plan(self, Entry* entry) except -1 nogil
    cdef int plan_pieces(self, Slice data) except -1 nogil
    cdef int drain(self) except -1 nogil
    cdef int rewrite_waiting(self) except -1
    cdef int rewrite(self, Entry* entry) except -1
    cdef int store(self, Slice data, Entry* whole) except -1
    cdef bint settle_frames(self, size_t size) except -1
    cdef int move(self, Part* piece) except -1
    cdef int place(self, Part* piece, Slice stored) except -1
    cdef int write_out(self) except -1


cdef inline Entry* entry_after(Kept* kept) noexcept nogil:
    return <Entry*>(kept + 1)
