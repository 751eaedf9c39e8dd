cimport cython

from lsm.memtable.ops cimport Op, Write
from lsm.state.range_deletes cimport RangeDeletes
from lsm.state.spans cimport Spans
from lsm.values.reader cimport ValueReader
from sstable.memory cimport Buffer

@cython.final
cdef class Pending:
    cdef readonly int kind
    cdef readonly double expires
    cdef readonly object value
    cdef bytes parts

@cython.final
cdef class WriteSet:
    cdef readonly dict writes
    cdef readonly RangeDeletes ranges  # borrowed: never replaced, once made
    cdef readonly object ordered
    cdef readonly list undo
    cdef readonly Spans emptied  # borrowed: likewise
    cdef int note_change(self, bytes key, Pending earlier) except -1
    cdef size_t size
    cdef bint has_appends, has_parts
    cdef int add(self, Write* write, double now) except -1
    cdef int add_ops(self, Op* op, Op* end, double now) except -1
    cdef int delete_range(self, bytes start, bytes stop) except -1
    cpdef bint is_deleted(self, bytes key) except -1
    cdef size_t count(self) noexcept
    cdef Buffer record(self, ValueReader values)

cdef int check_size(size_t user_bytes, size_t count) except -1
