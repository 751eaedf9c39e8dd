cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Block
from sstable.cache cimport Slab
from sstable.entry cimport Entry, Slice
from sstable.memory cimport Buffer
from sstable.readahead cimport ReadAhead
from sstable.run cimport Run
from sstable.table cimport Table

cdef class Cursor:
    cdef Entry* entry
    cdef uint64_t seq
    cdef Slice limit
    cdef bint reverse
    cdef Buffer stand_in
    cdef int pause_at(self, Slice key) except -1
    cdef int seek(self, Slice key) except -1
    cdef int advance(self) except -1
    cdef int skip_older(self, uint64_t seq, Slice bound, bint overwritten) except -1

@cython.final
cdef class RunCursor(Cursor):
    cdef Run run
    cdef Table table  # borrowed: the run holds it too
    cdef Slab slab
    cdef ReadAhead ahead  # borrowed: set once, before its first use
    cdef Block* block
    cdef Block* following
    cdef size_t fetched
    cdef bint ends_here  # going forward, the limit lies within the table
    cdef Py_ssize_t table_number, block_number, position, blocks_crossed
    cdef size_t pass_live(self, Slice bound, double time) except? 0
    cdef bint is_countable(self, Py_ssize_t number, double time) noexcept
    cdef bint open_table(self, Py_ssize_t number) except -1
    cdef int enter(self, Py_ssize_t number, Block* block) noexcept
    cdef inline void fetch_ahead(self) noexcept
    cdef int cross_to(self, Py_ssize_t number) except -1
    cdef int place(self, Slice key, uint64_t seq) except -1
    cdef int place_in_key(self, Entry* entry, uint64_t seq) except -1
    cdef bint next_block(self) except -1
    cdef bint previous_block(self) except -1
    cdef int settle_forward(self) except -1
    cdef int settle_backward(self) except -1
