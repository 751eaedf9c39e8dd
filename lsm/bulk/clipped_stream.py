"""Streams one key range of a run, so that several processes can share a merge."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, size_t
from cython.cimports.sstable.entry import compare, key_of, slice_of

if TYPE_CHECKING:
    from sstable.stream import Stream, TableStream
    from sstable.table import Table
else:
    from cython.cimports.sstable.table import Table


class ClippedStream(Stream):
    """The entries with `start <= key < stop`. Blocks before `start` are not read."""

    def __init__(self, run: list[Table], start: bytes, stop: bytes, chunk_size: size_t) -> None:
        self.start, self.stop = start, stop
        self.low, self.high = slice_of(start), slice_of(stop)
        self.started = False
        self.source = TableStream(run[1:], chunk_size)
        first: Table = run[0]
        first.load()
        self.source.table = first
        self.source.number = self.source.stop = first.index.bounds.lower_bound(self.low)

    def advance(self) -> cython.int:
        self.source.advance()
        while not self.started and self.source.entry != NULL:
            if compare(key_of(self.source.entry), self.low) >= 0:
                self.started = True
            else:
                self.source.advance()
        self.entry = self.source.entry
        if self.entry != NULL and compare(key_of(self.entry), self.high) >= 0:
            self.entry = NULL
        return 0
