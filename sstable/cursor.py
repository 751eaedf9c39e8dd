"""Cursors: key by key in one direction, each key as it was at one sequence number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, Py_ssize_t, bint, cast, double, p_uchar, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.sstable.block import Block, entry_at, search_block
from cython.cimports.sstable.entry import (
    DELETE,
    NEVER,
    Entry,
    Slice,
    compare,
    key_of,
    prefetch,
    slice_of,
    to_bytes,
)
from cython.cimports.sstable.index import spills

if TYPE_CHECKING:
    from sstable.cache import Slab
    from sstable.memory import Buffer
    from sstable.readahead import ReadAhead
    from sstable.run import Run
    from sstable.table import Table

LONG_SCAN = cython.declare(Py_ssize_t, 8)  # blocks
AHEAD = cython.declare(size_t, 768)  # bytes


class Cursor:
    """`entry` is the current key's newest version at or below `seq`, or NULL at the end.

    It is valid until the cursor moves. The cursor may end early once it has passed `limit`.

    Among many keys that are all too new, it pauses now and then on a delete with sequence number
    zero, which hides nothing. So it never walks far beyond what its reader turns out to need.
    """

    if TYPE_CHECKING:
        entry: pointer[Entry]
        seq: int
        limit: Slice
        reverse: bool
        stand_in: Buffer

    def pause_at(self, key: Slice) -> cython.int:
        if self.stand_in is None:
            self.stand_in = Buffer()
        entry = cast(pointer[Entry], self.stand_in.reserve(sizeof(Entry) + key.size))
        memset(entry, 0, sizeof(Entry))
        entry.kind, entry.key_size = DELETE, key.size
        memcpy(key_of(entry).data, key.data, key.size)
        self.entry = entry
        return 0

    def seek(self, key: Slice) -> cython.int:
        """Go to the first key at or after `key`; in reverse, to the last key before it."""
        raise NotImplementedError

    def advance(self) -> cython.int:
        raise NotImplementedError

    def skip_older(self, seq: uint64_t, bound: Slice, overwritten: bint) -> cython.int:
        """Move towards `bound`, over what is known to be older than `seq`. May stay put.

        `overwritten` is False if the memtable that took commit `seq` has no later key there.
        """
        raise NotImplementedError


@cython.no_gc
@cython.cclass
class RunCursor(Cursor):
    if TYPE_CHECKING:
        run: Run
        ahead: ReadAhead
        blocks_crossed: int
        position: int

    def seek(self, key: Slice) -> cython.int:
        self.entry = NULL
        number: Py_ssize_t = self.run.index.lower_bound(key)
        if self.reverse:
            number = min(number, len(self.run.tables) - 1)
        if not self.open_table(number):
            return 0
        self.place(key, NEVER)
        if self.reverse:
            self.position -= 1
            return self.settle_backward()
        self.settle_forward()
        if self.entry != NULL and self.entry.seq:
            self.fetch_ahead()
        return 0

    def advance(self) -> cython.int:
        if self.reverse:
            while self.entry.follows and self.position:
                self.position -= 1
                self.entry = entry_at(self.block, self.position)
            if self.entry.follows:
                self.place_in_key(self.entry, NEVER)
            self.position -= 1
            return self.settle_backward()
        self.position += 1
        while self.position < self.block.count:
            self.entry = entry_at(self.block, self.position)
            if not self.entry.follows:
                if self.entry.seq <= self.seq:
                    self.fetch_ahead()
                    return 0
                return self.settle_forward()
            self.position += 1
        if spills(self.table.index, self.block_number):
            self.place_in_key(self.entry, 0)
        return self.settle_forward()

    def skip_older(self, seq: uint64_t, bound: Slice, overwritten: bint) -> cython.int:
        if self.run.max_seq < seq:
            return self.seek(bound)
        handles = self.table.index.handles
        step: Py_ssize_t = -1 if self.reverse else 1
        number: Py_ssize_t = self.block_number
        last: Py_ssize_t = self.table.index.bounds.lower_bound(bound)
        last = min(last, cast(Py_ssize_t, self.table.index.count) - 1)
        if self.table.max_seq < seq:
            number = last
        while (last - number) * step > 0 and handles[number].max_seq < seq:
            number += step
        if number == self.block_number:
            return 0
        # Everything before block `number` is older. A key that spills over the edge is met whole.
        if not self.reverse:
            return self.seek(self.table.index.bounds.keys[number - 1])
        edge: bytes = to_bytes(self.table.index.bounds.keys[number]) + b"\0"
        if compare(slice_of(edge), key_of(self.entry)) <= 0:
            self.seek(slice_of(edge))
        return 0

    def pass_live(self, bound: Slice, time: double) -> size_t:
        """Go forward within the table, over keys that the index shows to have a value at `time`.

        Returns how many keys on it has moved. It stays before `bound`, and may stay put.
        """
        first: Py_ssize_t = self.block_number
        following: Py_ssize_t = min(self.position + 1, self.block.count - 1)
        if (
            not self.is_countable(first, time)
            or compare(key_of(entry_at(self.block, following)), bound) >= 0
        ):
            return 0
        last: Py_ssize_t = self.table.index.bounds.lower_bound(bound)
        last = max(first, min(last, cast(Py_ssize_t, self.table.index.count) - 1))
        throughout: bint = self.table.index.live_until > time and self.table.max_seq <= self.seq
        number: Py_ssize_t = last if throughout else first
        while number < last and self.is_countable(number + 1, time):
            number += 1
        handles = self.table.index.handles
        origin: uint32_t = handles[first].entries_before + self.position
        if number != first:
            self.enter(number, self.table.block(number))
        self.position = search_block(self.block, bound, NEVER)
        if self.position == 0:
            self.enter(number - 1, self.table.block(number - 1))
            self.position = self.block.count
        self.position -= 1
        self.entry = entry_at(self.block, self.position)
        return cast(uint32_t, handles[self.block_number].entries_before + self.position - origin)

    def is_countable(self, number: Py_ssize_t, time: double) -> bint:
        handle = self.table.index.handles + number
        return handle.live_until > time and handle.max_seq <= self.seq

    def open_table(self, number: Py_ssize_t) -> bint:
        """Go to the first table from `number` on that has something to show."""
        table: Table
        while 0 <= number < len(self.run.tables):
            table = self.run.tables[number]
            if self.reverse and compare(slice_of(table.largest), self.limit) < 0:
                break
            if not self.reverse and compare(table.first_key, self.limit) >= 0:
                break
            if table.min_seq <= self.seq:
                table.load()
                self.table = table
                self.table_number = number
                self.ends_here = compare(slice_of(table.largest), self.limit) >= 0
                return True
            number += -1 if self.reverse else 1
        return False

    def enter(self, number: Py_ssize_t, block: pointer[Block]) -> cython.int:
        self.block = block
        self.slab = cast(Slab, block.slab)
        self.block_number = number
        last: bint = number + 1 == cast(Py_ssize_t, self.table.index.count)
        self.following = NULL if last else self.table.cached[number + 1]
        self.fetched = 0
        return 0

    def fetch_ahead(self) -> cython.void:
        """Have the processor fetch what comes after the entry, on into the next block."""
        offset: size_t = cast(p_uchar, self.entry) - cast(p_uchar, self.block)
        at: size_t = max(self.fetched, offset)
        while at < offset + AHEAD:
            if at < self.block.size:
                prefetch(cast(p_uchar, self.block) + at)
            elif self.following != NULL:  # it may have been evicted since, which does no harm
                prefetch(cast(p_uchar, self.following) + at - self.block.size)
            at += 64
        self.fetched = at

    def cross_to(self, number: Py_ssize_t) -> cython.int:
        """Open the next block. A long scan reads ahead, and leaves the cache to other readers."""
        self.blocks_crossed += 1
        if self.blocks_crossed < LONG_SCAN or self.table.cached[number] != NULL:
            return self.enter(number, self.table.block(number))
        if self.ahead is None:
            self.ahead = ReadAhead(self.reverse)
        stored = self.ahead.stored_block(self.table, number)
        return self.enter(number, self.table.decode(number, stored, True))

    def place(self, key: Slice, seq: uint64_t) -> cython.int:
        """Stand on the table's first entry at or after (key, seq), or just past its block."""
        number = min(self.table.index.locate(key, seq), self.table.index.count - 1)
        self.enter(number, self.table.block(number))
        self.position = search_block(self.block, key, seq)
        return 0

    def place_in_key(self, entry: pointer[Entry], seq: uint64_t) -> cython.int:
        """Search among the versions of a key that fills more than one block."""
        _holding_entry = self.slab
        return self.place(key_of(entry), seq)

    def next_block(self) -> bint:
        number: Py_ssize_t = self.block_number + 1
        if self.ends_here and compare(self.table.index.bounds.keys[number - 1], self.limit) >= 0:
            return False
        if number == cast(Py_ssize_t, self.table.index.count):
            if not self.open_table(self.table_number + 1):
                return False
            number = 0
        self.cross_to(number)
        self.position = 0
        return True

    def previous_block(self) -> bint:
        number: Py_ssize_t = self.block_number - 1
        if number < 0:
            if not self.open_table(self.table_number - 1):
                return False
            number = self.table.index.count - 1
        if compare(self.table.index.bounds.keys[number], self.limit) < 0:
            return False
        self.cross_to(number)
        self.position = self.block.count - 1
        return True

    def settle_forward(self) -> cython.int:
        """From the start of a key, go to the first entry that is not too new."""
        self.entry = NULL
        while self.position < self.block.count or self.next_block():
            entry = entry_at(self.block, self.position)
            if entry.seq <= self.seq:
                self.entry = entry
                break
            if self.position + 1 < self.block.count:
                self.position += 1
            elif spills(self.table.index, self.block_number):
                self.place_in_key(entry, self.seq)
            else:
                return self.pause_at(key_of(entry))
        return 0

    def settle_backward(self) -> cython.int:
        """From the oldest version of a key, go back to the first key that has one to show."""
        self.entry = NULL
        while self.position >= 0 or self.previous_block():
            entry = entry_at(self.block, self.position)
            if entry.seq > self.seq:
                if self.position == 0:
                    if not entry.follows:
                        return self.pause_at(key_of(entry))
                    self.place_in_key(entry, NEVER)
                self.position -= 1
                continue
            while entry.follows and self.position:
                newer = entry_at(self.block, self.position - 1)
                if newer.seq > self.seq:
                    break
                entry = newer
                self.position -= 1
            if entry.follows and self.position == 0:
                self.place_in_key(entry, self.seq)
                if self.position == self.block.count:  # only where the index lies
                    self.table.reject(self.block_number)
            self.entry = entry_at(self.block, self.position)
            break
        return 0
