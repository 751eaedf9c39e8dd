cimport cython
from libc.stdint cimport uint64_t

from lsm.disk.board cimport Board, Header
from lsm.state.clock cimport Clock
from lsm.state.conflicts cimport Commit, RecentCommits
from lsm.memtable.arena cimport Memtable
from lsm.memtable.ops cimport Op, Write
from lsm.state.partition cimport Partition
from lsm.state.pins cimport Pin, Pins
from lsm.state.sync_queue cimport SyncQueue
from lsm.state.view cimport View
from sstable.memory cimport Buffer
from wal.log cimport Log
from wal.segment cimport Segment

cdef class Tip

cdef enum Purpose:
    NOTE, WRITE, CHECKED_WRITE

cdef enum Outcome:
    LOCKED
    BUSY      # another handle has the lock, or is favoured
    BEHIND    # there is more to catch up with

cdef class Link:
    cdef readonly Board board  # borrowed: set once
    cdef readonly bint is_shared
    cdef readonly list epochs  # borrowed: set once
    cdef Header* header
    cdef uint64_t heard_head, heard_news
    cdef int catch_up(self, Tip tip) except -1
    cdef int lock_log(self, Tip tip, Purpose purpose) except -1
    cdef void unlock_log(self) noexcept

@cython.final
cdef class Tip:
    # Set once.
    cdef readonly Link link  # borrowed: set once
    cdef readonly Pins pins
    cdef readonly Clock clock
    cdef readonly Log log
    cdef readonly SyncQueue syncs  # borrowed: set once
    cdef readonly RecentCommits recent
    cdef readonly dict partitions
    cdef readonly bint sync_default
    cdef readonly size_t large_value_size
    cdef size_t* generation
    cdef Buffer scratch
    cdef object __weakref__

    # Guarded by the GIL, and changed only in this module.
    cdef readonly uint64_t seq, synced_seq, bytes_committed
    cdef readonly View view
    cdef readonly Segment segment
    cdef readonly Memtable memtable
    cdef readonly object upkeep, refusal, write_refusal
    cdef readonly object favoured  # borrowed: an integer, only ever compared
    cdef readonly double next_epoch, favoured_until
    cdef long long allowance
    cdef uint64_t last_drop
    cdef size_t born
    cdef bint is_shut, must_give_way

    cpdef int check_open(self) except -1
    cpdef int catch_up(self) except -1
    cdef View open_view(self)
    cdef View view_at(self, Pin pin)
    cpdef int check_writable(self) except -1
    cdef bint wants_sync(self, object sync) except -1
    cdef int prepare(self, bint appends) except -1
    cpdef int allow(self, long long size) noexcept
    cdef int give_way(self) except -1
    cdef bint lock_log(self, Purpose purpose) except -1
    cdef bint is_ready(self, size_t size, size_t count) except -1
    cdef int admit(self, size_t size, size_t count) except -1
    cdef uint64_t commit_one(self, Partition partition, Write* write, bint sync) except 0
    cdef uint64_t commit(
        self, Buffer record, size_t count, bint sync, bint appends, uint64_t checked, bint strict
    ) except? 0
    cdef int replay(self, Op* first, Op* end, size_t count, size_t offset, size_t room) except -1
    cdef int apply(self, Memtable memtable, Op* op, Op* end, size_t offset, Commit keys) except -1
    cdef bint has_stale_parts(self, Buffer record) noexcept
    cdef Op* apply_ranges(self, Memtable memtable, Op* op, Op* end) except NULL
    cpdef Memtable enlarge(self, size_t capacity)
    cpdef object sync(self)
    cdef int enter_segment(self, Memtable memtable, Segment segment) except -1
    cdef void leave_segment(self) noexcept
    cdef int install(self, View tables, bint afresh) except -1
