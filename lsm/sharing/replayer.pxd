cimport cython
from libc.stdint cimport uint64_t

from lsm.disk.board cimport Board, Header
from lsm.state.tip cimport Link, Purpose, Tip
from wal.tail cimport Tail

@cython.final
cdef class Replayer(Link):
    cdef readonly Tail tail
    cdef readonly Board board  # borrowed: a writer's is never replaced, and a reader has no turns
    cdef readonly uint64_t manifest_number
    cdef public object await_others
    cdef object follower, catalog, named_as_of
    cdef list epochs  # borrowed: never replaced
    cdef Header silence
    cdef size_t capacity, misses
    cdef bint is_blocked, in_turn, is_hurried
    cdef bint is_far_behind(self) noexcept
    cdef bint replay_a_stretch(self, Tip tip) except -1
    cdef bint keep_up(self, Tip tip) except -1
    cdef int replay(self, Tip tip, size_t limit, uint64_t through) except -1
    cdef int apply(self, Tip tip, unsigned char* record, size_t size) except -1
    cdef int enter(self, Tip tip, Tail tail) except -1
    cdef bint lock(self) noexcept
    cdef bint miss(self) noexcept
