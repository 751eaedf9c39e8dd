"""The newest writes: a hash table of keys over an arena of versions.

A slot holds half of a key's hash and a reference to the key's first version, which never moves
and points to its newest. From there versions link to older ones, with skew-binary jumps, so that
any of n versions is found in O(log n) steps. A reference is an offset into the arena, over 8.

A write replaces the key's newest version if no reader can need it, in place if it fits.
Otherwise versions lie in the arena in commit order. Key order is left to `order`, for when a scan
asks.

Below the offset `sealed`, no write in place gives a value to a key that may have had none. So a
reader that has walked the arena up to there finds every such write by walking on.

The GIL is the lock. A frozen memtable never changes, and can be read without it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.stdlib import realloc
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.memtable.arena import (
    WAYPOINTS,
    Logged,
    Version,
    Waypoint,
    version_at,
    version_size,
)
from cython.cimports.lsm.memtable.ops import Op, next_op, op_content, op_key, op_value
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    NEVER,
    PUT,
    Entry,
    Slice,
    equal,
    holds_value,
    key_of,
    prefetch_entry,
    slice_at,
    to_bytes,
    value_of,
)
from cython.cimports.sstable.memory import HUGE_PAGE
from cython.cimports.wal.segment import prefault

if TYPE_CHECKING:
    from lsm.base.process import Uninterrupted
    from sstable.memory import Buffer, Region
else:
    from cython.cimports.lsm.base.process import Uninterrupted

FIRST_CAPACITY = 256 << 10  # so that a small store takes little address space
_made = cython.declare(size_t, 0)


class Memtable:
    """`capacity` is address space: only what is used or faulted in takes memory."""

    if TYPE_CHECKING:
        slots: pointer[uint64_t]
        data_bytes: int
        range_bytes: int
        waypoints: pointer[Waypoint]
        waypoint_count: int
        next_waypoint: int

    def __init__(self, capacity: size_t, expected_keys: size_t = 0) -> None:
        global _made
        _made += 1
        self.serial: size_t = _made  # a twin has its own, and so needs no seal of ours
        self.sealed: size_t = 0
        self.arena = Region(capacity + 8, 0 if expected_keys > 4096 else HUGE_PAGE)
        self.used: size_t = 8  # reference zero means none
        self.keys = Buffer()  # references to first versions, in order of arrival
        self.count: size_t = 0
        self.mask: size_t = 0
        self.first_seq: uint64_t = NEVER
        self.last_seq: uint64_t = 0
        self.has_appends = self.has_ranges = self.has_references = False
        self.logged = Buffer()
        self.large_commits: size_t = 0  # that wrote nothing but large values
        self.next_log = 0  # the first log segment that is not this memtable's
        self.order: Any = None
        self.reserve(max(expected_keys, 8))

    @property
    def size(self) -> int:
        """Bytes in use, counting what it takes to sort the keys."""
        return self.used + self.range_bytes + 8 * self.mask + 16 * self.count

    @property
    def capacity(self) -> int:
        return self.arena.size

    def fits(self, needed: size_t) -> bool:
        return self.used + needed <= self.arena.size

    def fault_in(self, ahead: size_t) -> None:
        """Have the kernel supply the next `ahead` bytes of the arena. Writes may go on."""
        start: size_t = self.used - self.used % HUGE_PAGE
        stop: size_t = min(self.used + ahead, self.arena.size)
        if self.arena.mapping != NULL:
            with cython.nogil:
                prefault(self.arena.data + start, stop - start)

    def reserve(self, count: size_t) -> cython.int:
        """Prepare for `count` new keys, so that inserting them cannot fail."""
        self.keys.reserve(4 * count)
        if 8 * (self.count + count) <= 5 * self.mask:
            return 0
        mask: size_t = self.mask
        while 8 * (self.count + count) > 5 * mask:
            mask = 2 * mask + 1
        with Uninterrupted():  # a finalizer's write would outdate `mask`
            memory: Region = Region(8 * (mask + 1))
        slots = cast(pointer[uint64_t], memory.data)
        i: size_t
        for i in range(self.mask + 1 if self.count else 0):
            if self.slots[i]:
                at: size_t = self.slots[i] >> 32 & mask
                while slots[at]:
                    at = (at + 1) & mask
                slots[at] = self.slots[i]
        self.slot_memory, self.slots, self.mask = memory, slots, mask
        return 0

    def begin_commit(self, seq: uint64_t) -> cython.void:
        self.first_seq = min(self.first_seq, seq)
        self.last_seq = seq
        if self.used >= self.next_waypoint:  # lets the change feed start near any commit
            self.waypoints[self.waypoint_count] = Waypoint(seq, self.used)
            self.waypoint_count += 1
            self.next_waypoint = self.used + self.arena.size // (WAYPOINTS // 2 - 2) + 1

    def note_large(
        self, op: pointer[Op], end: pointer[Op], offset: size_t, least: size_t
    ) -> cython.void:
        """The current commit's operations lie at `offset` in the log. Remember its large values.

        This cannot fail: a value that goes without a note is only written a second time.
        """
        first, notes = cast(p_uchar, op), self.logged
        only_large: bint = True
        while op < end:
            value = op_content(op)
            if value.size < least or op.apart or not holds_value(op.kind):
                only_large = False
            else:
                size: size_t = notes.size + sizeof(Logged) + op.key_size
                if size > notes.capacity:
                    moved = cast(p_uchar, realloc(notes.data, 2 * size))
                    if moved == NULL:
                        notes.size = 0  # an earlier note may be of a value that this one replaces
                        return
                    notes.data, notes.capacity = moved, 2 * size
                note = cast(pointer[Logged], notes.data + notes.size)
                note[0] = Logged(
                    self.last_seq, offset + (value.data - first), value.size, op.key_size
                )
                memcpy(note + 1, op + 1, op.key_size)
                notes.size = size
            op = next_op(op)
        self.large_commits += only_large

    def large_bytes(self, least: size_t) -> int:
        """In this one's segment, of the noted values that have at least that size."""
        total: size_t = 0
        at: size_t = 0
        while at < self.logged.size:
            note = cast(pointer[Logged], self.logged.data + at)
            total += note.size if note.size >= least else 0
            at += sizeof(Logged) + note.key_size
        return total

    def large_values(
        self, least: size_t, count: cython.Py_ssize_t = -1
    ) -> dict[tuple[int, bytes], tuple[int, int]]:
        """By commit and key, the offset and size of each of those, or of the first `count`."""
        found: dict[tuple[int, bytes], tuple[int, int]] = {}
        at: size_t = 0
        while at < self.logged.size and len(found) != count:
            note = cast(pointer[Logged], self.logged.data + at)
            if note.size >= least:
                key = to_bytes(slice_at(cast(p_uchar, note + 1), note.key_size))
                found[note.seq, key] = note.offset, note.size
            at += sizeof(Logged) + note.key_size
        return found

    def has_only_large_values(self) -> bool:
        return self.large_commits == self.last_seq - self.first_seq + 1

    def slot_for(self, key: Slice, key_hash: uint64_t) -> pointer[uint64_t]:
        at: size_t = key_hash >> 32 & self.mask
        while self.slots[at]:
            if self.slots[at] >> 32 == key_hash >> 32:
                first = version_at(self, cast(uint32_t, self.slots[at]))
                prefetch_entry(first)
                if equal(key_of(address(first.entry)), key):
                    break
            at = (at + 1) & self.mask
        return self.slots + at

    def allocate(self, op: pointer[Op], room: size_t) -> pointer[Version]:
        version = cast(pointer[Version], self.arena.data + self.used)
        self.used += version_size(op.key_size, room)
        prefetch_entry(self.arena.data + self.used + 512)  # another core zeroed what comes next
        version.room = room
        version.entry.seq = self.last_seq
        version.entry.kind = op.kind
        version.entry.apart = op.apart
        version.entry.key_size = op.key_size
        version.entry.value_size = op.value_size
        memcpy(key_of(address(version.entry)).data, op + 1, op.key_size + op.value_size)
        return version

    def insert(self, op: pointer[Op], key_hash: uint64_t, pinned: uint64_t) -> cython.void:
        """Add to the current commit. No one reads a superseded version newer than `pinned`."""
        self.has_appends |= op.kind == APPEND
        self.has_references |= op.apart
        self.data_bytes += op.key_size + op.value_size
        slot = self.slot_for(op_key(op), key_hash)
        ref: uint32_t = self.used // 8
        if slot[0] == 0:
            self.allocate(op, op.value_size).newest = ref
            slot[0] = key_hash >> 32 << 32 | ref
            cast(pointer[uint32_t], self.keys.data)[self.count] = ref
            self.keys.size += 4
            self.count += 1
            return
        first = version_at(self, cast(uint32_t, slot[0]))
        top = version_at(self, first.newest)
        unread: bint = top.entry.seq > pinned and op.kind != APPEND
        if unread or top.entry.seq == self.last_seq:
            self.data_bytes -= top.entry.key_size + top.entry.value_size
            if self.can_overwrite(first.newest, op):
                top.entry.seq = self.last_seq
                top.entry.kind = op.kind
                top.entry.apart = op.apart
                top.entry.value_size = op.value_size
                memcpy(value_of(address(top.entry)).data, op_value(op).data, op.value_size)
                return
            # With room to spare, a value that keeps growing moves ever more rarely.
            version = self.allocate(op, op.value_size + op.value_size // 4)
            version.older, version.jump, version.rank = top.older, top.jump, top.rank
            top.entry.seq = 0
        else:
            version = self.allocate(op, op.value_size)
            version.older = version.jump = first.newest
            landing = version_at(self, top.jump)
            if top.jump and landing.jump and landing.rank == top.rank:
                version.jump = landing.jump
                version.rank = top.rank + 1
        first.newest = ref

    def can_overwrite(self, ref: uint32_t, op: pointer[Op]) -> bint:
        version = version_at(self, ref)
        return op.value_size <= version.room and (
            ref >= self.sealed // 8
            or op.kind == DELETE
            or (version.entry.kind == PUT and not self.has_ranges)
        )

    def find(self, key: Slice, key_hash: uint64_t, seq: uint64_t) -> pointer[Entry]:
        """The newest version of `key` at or below `seq`."""
        slot = self.slot_for(key, key_hash)[0]
        return self.visible(version_at(self, cast(uint32_t, slot)), seq) if slot else NULL

    def visible(self, first: pointer[Version], seq: uint64_t) -> pointer[Entry]:
        version = version_at(self, first.newest)
        while version.entry.seq > seq:
            if version.older == 0:
                return NULL
            landing = version_at(self, version.jump)
            version = landing if landing.entry.seq > seq else version_at(self, version.older)
        return address(version.entry)

    def copy(self, capacity: size_t) -> Memtable:
        """A twin with room for `capacity` bytes in all: to take over from a memtable that has
        run out of room, or for work that lets go of the GIL while writes go on.
        """
        twin: Memtable = Memtable(max(capacity, self.used))
        twin.slot_memory = Region(self.slot_memory.size)
        twin.slots = cast(pointer[uint64_t], twin.slot_memory.data)
        memcpy(twin.slots, self.slots, self.slot_memory.size)
        memcpy(twin.arena.data, self.arena.data, self.used)
        twin.keys.append(self.keys.data, self.keys.size)
        twin.used, twin.mask, twin.count = self.used, self.mask, self.count
        twin.first_seq, twin.last_seq = self.first_seq, self.last_seq
        twin.has_appends, twin.data_bytes = self.has_appends, self.data_bytes
        twin.has_ranges, twin.range_bytes = self.has_ranges, self.range_bytes
        twin.has_references, twin.large_commits = self.has_references, self.large_commits
        twin.logged.append(self.logged.data, self.logged.size)
        twin.next_log = self.next_log
        # Every other waypoint, which leaves room for all that the twin can add.
        i: size_t
        for i in range((self.waypoint_count + 1) // 2):
            twin.waypoints[i] = self.waypoints[2 * i]
        twin.waypoint_count, twin.next_waypoint = (self.waypoint_count + 1) // 2, self.next_waypoint
        return twin
