cimport cython
from libc.stdint cimport uint64_t

from lsm.memtable.arena cimport Memtable
from lsm.state.pins cimport Pin
from lsm.state.spans cimport Spans
from sstable.entry cimport Slice
from sstable.run cimport Run

@cython.final
cdef class Survey:
    cdef Spans empty  # borrowed: set once, before its first use
    cdef uint64_t seq, copied_at
    cdef double time
    cdef size_t serial, offset
    cdef Survey copy(self)
    cdef int move_on(
        self, tuple[Memtable, ...] memtables, tuple[Run, ...] runs, uint64_t seq
    ) except -1
    cdef int read_memtable(self, Memtable memtable, size_t offset, uint64_t seq) except -1
    cdef int read_run(self, Run run, bytes start, bytes stop, uint64_t seq) except -1
    cdef int fill(self, Slice key) except -1
    cdef int thin_out(self, Py_ssize_t key_size) except -1
    cdef void mark(self, Memtable memtable, size_t offset) noexcept

cdef bint is_too_many(Py_ssize_t edges, Py_ssize_t key_size) noexcept

@cython.final
cdef class Gaps:
    cdef list surveys
    cdef readonly dict dead_ranges
    cdef uint64_t latest
    cdef bint busy
    cdef Survey nearest(self, Pin pin)
    cdef Survey bring_to(
        self, Survey survey, tuple[Memtable, ...] memtables, tuple[Run, ...] runs, Pin pin
    )
    cdef bytes far_edge(
        self, tuple[Memtable, ...] memtables, tuple[Run, ...] runs, Pin pin, Slice key, bint reverse
    )
    cdef int note(
        self, tuple[Memtable, ...] memtables, tuple[Run, ...] runs, Pin pin,
        bytes start, bytes stop, size_t steps
    ) except -1
