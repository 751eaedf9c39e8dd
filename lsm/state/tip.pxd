cimport cython
from libc.stdint cimport uint64_t

from lsm.disk.board cimport Board, Header
from lsm.state.clock cimport Clock
from lsm.state.conflicts cimport RecentCommits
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

cdef class Link:
    cdef Header* header
    cdef uint64_t heard_head, heard_news
    cdef int catch_up(self, Tip tip) except -1
    cdef int await_turn(self) except -1
    cdef bint take_turn(self, Tip tip, Purpose purpose) except -1
    cdef void end_turn(self, Tip tip) noexcept

@cython.final
cdef class Tip:
    cdef public Link link  # borrowed: only `shut` drops it, and the follower has it too
    cdef public Board board
    cdef public bint pins_hold_views
    cdef uint64_t last_drop
    cdef bint is_shut
    cdef readonly uint64_t seq
    cdef public uint64_t synced_seq
    cdef readonly View view
    cdef readonly Pins pins
    cdef readonly Clock clock
    cdef readonly RecentCommits recent
    cdef readonly dict partitions
    cdef public dict dead_ranges
    cdef public object refusal, write_refusal
    cdef readonly Log log
    cdef readonly SyncQueue syncs
    cdef size_t* generation
    cdef size_t born
    cdef readonly Segment segment
    cdef readonly Memtable memtable
    cdef public object make_room, run_epoch, on_fork
    cdef public double next_epoch
    cdef public long long allowance
    cdef readonly object favoured  # borrowed: an integer, only ever compared
    cdef public bint sync_default
    cdef public size_t large_value_size
    cdef public object flush
    cdef readonly uint64_t bytes_committed
    cdef public uint64_t keys_ingested
    cdef Buffer scratch
    cdef object __weakref__

    cpdef int check_open(self) except -1
    cpdef int catch_up(self) except -1
    cdef View open_view(self)
    cdef View view_at(self, Pin pin)
    cpdef int check_writable(self) except -1
    cpdef Pin pin_present(self, bint shareable=*, bint feed=*)
    cpdef Pin pin_twin(self, Pin pin, bint is_view=*)
    cdef void register(self, Pin pin, Pin twin) noexcept
    cdef bint wants_sync(self, object sync) except -1
    cdef int prepare(self, bint appends) except -1
    cdef bint is_ready(self, size_t size, size_t count) except -1
    cdef int admit(self, size_t size, size_t count) except -1
    cdef uint64_t commit_one(self, Partition partition, Write* write, bint sync) except 0
    cdef uint64_t commit(
        self, Buffer record, size_t count, bint sync, bint appends, uint64_t checked, bint strict
    ) except? 0
    cdef bint take_turn(self, Purpose purpose) except -1
    cdef void end_turn(self) noexcept
    cdef int apply(self, Memtable memtable, Op* op, Op* end, size_t offset) except -1
    cdef bint has_stale_parts(self, Buffer record) noexcept
    cdef Op* apply_ranges(self, Memtable memtable, Op* op, Op* end) except NULL
    cpdef Memtable enlarge(self, size_t capacity)
    cpdef object sync(self)
