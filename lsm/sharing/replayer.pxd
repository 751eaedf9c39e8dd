cimport cython
from libc.stdint cimport uint64_t

from lsm.disk.board cimport Board
from lsm.memtable.arena cimport Memtable
from lsm.state.tip cimport Link, Purpose, Tip
from lsm.state.view cimport View
from wal.reader cimport SegmentReader

@cython.final
cdef class Replayer(Link):
    # Set once.
    cdef Board beacon  # borrowed: set once
    cdef object follower
    cdef size_t capacity

    # Guarded by the GIL.
    cdef readonly SegmentReader tail, begun
    cdef Memtable spare
    cdef Board watched
    cdef readonly uint64_t manifest_number
    cdef object named_as_of
    cdef size_t misses
    cdef bint has_lock, is_hurried

    cdef bint is_far_behind(self) noexcept
    cdef bint replay_a_stretch(self, Tip tip) except -1
    cdef bint keep_up(self, Tip tip) except -1
    cdef int replay(self, Tip tip, size_t limit, uint64_t through) except -1
    cdef int enter(self, Tip tip, SegmentReader tail) except -1
    cdef int adopt(self, Tip tip, object catalog, View found) except -1
    cdef bint lock(self) noexcept
