"""Streams: every version of every key in order, for work that reads whole tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, bint, cast, pointer, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.block import Block, entry_at, footprint
from cython.cimports.sstable.entry import Slice, key_of, row_kind, to_bytes, value_of

if TYPE_CHECKING:
    from sstable.memory import Buffer
    from sstable.table import Table


class Stream:
    """`advance` needs no GIL. It sets `entry`, valid until the next call, or NULL at the end."""

    def advance(self) -> cython.int:
        self.entry = NULL
        return 0

    def __iter__(self) -> Stream:
        return self

    def __next__(self) -> tuple[bytes, int, int, bytes]:
        """The next (key, seq, kind, value) as stored."""
        self.advance()
        entry = self.entry
        if entry == NULL:
            raise StopIteration
        return to_bytes(key_of(entry)), entry.seq, row_kind(entry), to_bytes(value_of(entry))


class TableStream(Stream):
    """Reads `chunk_size` bytes at a time, past the cache, and tells `on_read` what each cost.

    Blocks that hold nothing newer than `since` are skipped.
    """

    if TYPE_CHECKING:
        table: Table
        first: int
        number: int
        stop: int

    def __init__(
        self,
        tables: Iterable[Table],
        chunk_size: size_t = 1 << 20,
        on_read: Callable[[int], object] | None = None,
        since: uint64_t = 0,
    ) -> None:
        self.tables = iter(tables)
        self.chunk_size = chunk_size
        self.on_read = on_read
        self.since = since
        self.chunk: Any = None  # holds the blocks from `first` up to `stop`
        self.encoded = Buffer()
        self.expanded = Buffer()

    def advance(self) -> cython.int:
        if self.block == NULL or self.position == self.block.count:
            return self.next_block()
        self.entry = entry_at(self.block, self.position)
        self.position += 1
        return 0

    def next_block(self) -> cython.int:
        self.entry = NULL
        self.block = NULL
        if self.number == self.stop and not self.refill_with_gil():
            return 0
        self.number += 1
        number: size_t = self.number - 1
        size = footprint(self.table.index.handles + number)
        block = cast(pointer[Block], self.expanded.reserve(size))
        encoded = cast(pointer[Slice], self.encoded.data)[number - self.first]
        self.table.expand(number, encoded, block)
        self.block = block
        self.entry = entry_at(block, 0)
        self.position = 1
        return 0

    def refill_with_gil(self) -> bint:
        with cython.gil:
            return self.refill()

    def refill(self) -> bint:
        self.chunk = None
        while True:
            if self.table is None or self.number == self.table.index.count:
                table: Table | None = next(self.tables, None)
                if table is None:
                    return False
                if table.max_seq > self.since:
                    table.load()
                    self.table = table
                    self.number = self.stop = 0
            elif self.table.index.handles[self.number].max_seq <= self.since:
                self.number = self.stop = self.number + 1
            else:
                break
        handles = self.table.index.handles
        stop: size_t = self.number
        encoded: size_t = 0
        stored: size_t = 0
        while (
            stop < self.table.index.count
            and encoded < self.chunk_size
            and handles[stop].max_seq > self.since
        ):
            encoded += handles[stop].encoded_size
            stored += handles[stop].stored_size
            stop += 1
        # A damaged chunk is passed over by the next call, so that a salvage can go on.
        self.first = self.number
        self.number = self.stop = stop
        self.chunk = self.table.fetch(self.first, stop - self.first, self.encoded)
        self.number = self.first
        if self.on_read is not None:
            self.on_read(stored)
        return True
