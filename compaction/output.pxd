cimport cython
from libc.stdint cimport uint64_t

from compaction.holdings cimport Census
from compaction.ledger cimport Ledger
from compaction.rule cimport Sink
from compaction.surroundings cimport Milestones
from sstable.builder cimport TableBuilder
from sstable.entry cimport Entry

@cython.final
cdef class Output(Sink):
    cdef object target, horizon, last_seq
    cdef readonly list written
    cdef TableBuilder builder  # borrowed: only the merge that owns the output can reach it
    cdef Ledger ledger  # borrowed: likewise
    cdef Census census  # borrowed: likewise
    cdef Milestones cuts
    cdef size_t table_size
    cdef bint at_new_key, started
    cdef int start_table(self) except -1 nogil
