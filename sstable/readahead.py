"""Serves a long scan many blocks from one read."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import bint, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.entry import Slice, slice_at, slice_of

if TYPE_CHECKING:
    from sstable.table import Table

FIRST_REACH = cython.declare(uint64_t, 16 << 10)
# Still in the processor's cache when it is decoded, and small enough for a read to keep the GIL.
LONGEST_REACH = cython.declare(uint64_t, 128 << 10)


@cython.no_gc
@cython.cclass
class ReadAhead:
    """`chunk` is the file of `table` from `start` up to `stop`."""

    if TYPE_CHECKING:
        table: Table
        start: int
        stop: int

    def __init__(self, reverse: bint) -> None:
        self.reverse = reverse
        self.reach: uint64_t = FIRST_REACH

    def stored_block(self, table: Table, number: size_t) -> Slice:
        """The block's bytes, unchecked, valid until the next call."""
        handle = table.index.handles + number
        stop: uint64_t = handle.offset + handle.stored_size
        if table is not self.table or handle.offset < self.start or stop > self.stop:
            self.refill(table, handle.offset, stop)
        return slice_at(slice_of(self.chunk).data + handle.offset - self.start, handle.stored_size)

    def refill(self, table: Table, start: uint64_t, stop: uint64_t) -> cython.int:
        last = table.index.handles + table.index.count - 1
        low: uint64_t = start
        high: uint64_t = stop
        if self.reverse:
            low = min(start, stop - min(stop, self.reach))
        else:
            high = max(stop, min(start + self.reach, last.offset + last.stored_size))
        try:
            self.chunk = table.file.read(low, high - low)
        except Exception:  # the fault may lie in a block that the scan never needs
            low, high = start, stop
            self.chunk = table.file.read(low, high - low)
        self.table, self.start, self.stop = table, low, high
        self.reach = min(2 * self.reach, LONGEST_REACH)
        return 0
