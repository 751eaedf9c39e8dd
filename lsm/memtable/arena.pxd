cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from lsm.memtable.ops cimport Op
from sstable.entry cimport Entry, Slice
from sstable.memory cimport Buffer, Region

cdef enum:
    WAYPOINTS = 512

cdef packed struct Version:
    uint32_t newest  # of a key's first version: its newest
    uint32_t older
    uint32_t jump
    uint32_t room    # for the value
    uint8_t rank     # the jump spans 2 ** (rank + 1) - 1 versions
    Entry entry

cdef struct Waypoint:
    uint64_t seq
    size_t offset

# Where the log has a large value. Its key follows.
cdef packed struct Logged:
    uint64_t seq
    uint32_t offset, size, key_size

@cython.final
cdef class Memtable:
    cdef Region arena, slot_memory
    cdef Buffer keys, logged
    cdef size_t large_commits
    cdef uint64_t* slots
    cdef size_t used, mask, sealed, serial
    cdef readonly size_t count, data_bytes
    cdef readonly uint64_t first_seq, last_seq
    cdef readonly bint has_appends, has_ranges, has_references
    cdef public object next_log
    cdef object order
    cdef Waypoint waypoints[WAYPOINTS]
    cdef size_t waypoint_count, next_waypoint, range_bytes
    cdef int reserve(self, size_t count) except -1
    cdef void begin_commit(self, uint64_t seq) noexcept
    cdef void note_large(self, Op* op, Op* end, size_t offset, size_t least) noexcept
    cdef uint64_t* slot_for(self, Slice key, uint64_t key_hash) noexcept
    cdef Version* allocate(self, Op* op, size_t room) noexcept
    cdef void insert(self, Op* op, uint64_t key_hash, uint64_t pinned) noexcept
    cdef bint can_overwrite(self, uint32_t ref, Op* op) noexcept
    cdef Entry* find(self, Slice key, uint64_t key_hash, uint64_t seq) noexcept
    cdef Entry* visible(self, Version* first, uint64_t seq) noexcept
    cdef Memtable copy(self, size_t capacity)


cdef inline Version* version_at(Memtable memtable, uint32_t ref) noexcept nogil:
    return <Version*>(memtable.arena.data + 8 * <size_t>ref)

cdef inline uint64_t* home_slot(Memtable memtable, uint64_t key_hash) noexcept nogil:
    return memtable.slots + (key_hash >> 32 & memtable.mask)

cdef inline bint has_slots(Memtable memtable, size_t count) noexcept nogil:
    """Whether `count` new keys can be inserted without allocating."""
    return (
        8 * (memtable.count + count) <= 5 * memtable.mask
        and memtable.keys.size + 4 * count < memtable.keys.capacity
    )

cdef inline size_t version_size(size_t key_size, size_t room) noexcept nogil:
    return (sizeof(Version) + key_size + room + 7) & ~<size_t>7

cdef inline size_t arena_needed(size_t ops_size, size_t count) noexcept nogil:
    """The most that a commit can take."""
    return ops_size + ops_size // 4 + 40 * count
