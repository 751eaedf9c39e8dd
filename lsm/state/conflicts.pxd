cimport cython
from libc.stdint cimport uint64_t

from lsm.memtable.ops cimport Op

@cython.final
cdef class Commit:
    cdef uint64_t seq
    cdef bytes ops
    cdef Commit next
    cdef size_t watchers

@cython.final
cdef class RecentCommits:
    cdef Commit first, last
    cdef readonly size_t watchers, length
    cdef void add(self, Commit commit) noexcept
    cdef void trim(self) noexcept

@cython.final
cdef class Watch:
    cdef RecentCommits recent
    cdef Commit seen
    cdef void step(self) noexcept

cdef Commit keys_of(Op* first, Op* end)
