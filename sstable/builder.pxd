cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Handle
from sstable.chunk cimport Chunk
from sstable.entry cimport Entry, Slice
from sstable.memory cimport Buffer

@cython.final
cdef class TableBuilder:
    cdef object write
    cdef bint compress, has_appends
    cdef int threads
    cdef size_t block_size, pause_at
    cdef bint undecided, to_train
    cdef Chunk chunk  # borrowed: only the thread that fills the table can reach it
    cdef Chunk compressing
    cdef Buffer packed, index, hashes, first_key, last_key
    cdef Handle block
    cdef Entry previous
    cdef size_t block_count, keys, entries, data_bytes, written
    cdef uint64_t min_seq, max_seq, last_hash
    cdef double expires, live_until
    cdef int add(self, Entry* entry) except -1 nogil
    cdef int account(self, Entry* entry, bint follows) except -1 nogil
    cdef int close_block(self, Slice bound, bint spills) except -1 nogil
    cdef int next_chunk_with_gil(self) except -1 nogil
    cdef int next_chunk(self) except -1
    cdef int decide(self) except -1
    cdef int write_preamble(self) except -1
    cdef int write_earlier_chunk(self) except -1
    cdef Buffer drain(self, Chunk chunk, bint ends)
    cdef int append_filter(self, Buffer out) except -1
