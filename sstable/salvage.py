"""Reads what is left of a damaged table, block by block, and feeds such rows back to a merge."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, cast, pointer, size_t, sizeof
from cython.cimports.libc.string import memcpy
from cython.cimports.sstable.block import Block, entry_at, expand_block, footprint
from cython.cimports.sstable.entry import (
    APART,
    Entry,
    after,
    key_of,
    row_kind,
    slice_of,
    to_bytes,
    value_of,
)

from sstable.compression import decompress
from sstable.format import FOOTER, FOOTER_SIZE, READABLE_VERSIONS

if TYPE_CHECKING:
    from sstable.file import TableFile
    from sstable.index import BlockIndex
    from sstable.memory import Buffer, checksum
    from sstable.stream import Stream
else:
    from cython.cimports.sstable.memory import checksum

Row = tuple[bytes, int, int, bytes]  # key, seq, kind, value


class Wreck:
    """A table that needs no summary, nor a sound footer or index: only one that still parses.

    A block that matches the checksum in its index record is good, whatever else is damaged.
    `checksum` is the footer's if that is intact, and `fault` the error that a reader would meet.
    """

    def __init__(self, file: TableFile, size: int, stamp: int) -> None:
        self.file = file
        self.stamp = stamp
        end = size - FOOTER_SIZE
        if end < 0:
            raise file.damaged(0, "too short for a table")
        footer = file.read(end, FOOTER_SIZE)
        _, _, blocks, filter_size, index_size, crc = FOOTER.unpack_from(footer)
        start = end - filter_size - index_size
        if start < 0:
            raise file.damaged(end, "the footer is damaged")
        self.metadata = file.read(start, end - start)
        records = after(slice_of(self.metadata), filter_size)
        for version in READABLE_VERSIONS:  # the footer's may be what is damaged
            index: BlockIndex = BlockIndex()
            if index.parse(records, blocks, start, stamp, version):
                self.index = index
                break
        else:
            raise file.damaged(start + filter_size, "the index or the footer is damaged")
        self.blocks = self.index.count
        self.checksum: int | None = int.from_bytes(footer[FOOTER.size :], "little")
        self.fault: Exception | None = None
        fields: bytes = footer[: FOOTER.size]
        if checksum(slice_of(fields)) != self.checksum:
            self.checksum = None
            self.fault = file.damaged(end, "the footer's checksum is wrong")
        elif checksum(slice_of(self.metadata)) != crc:
            self.fault = file.damaged(start, "the index's checksum is wrong")

    def rows(self, number: size_t) -> list[Row]:
        """The entries of one block."""
        if number >= self.blocks:
            raise IndexError(number)
        handle = self.index.handles + number
        data: Any = self.file.read(handle.offset, handle.stored_size)
        if checksum(slice_of(data)) != handle.checksum:
            raise self.file.damaged(handle.offset, "the block's checksum is wrong")
        if handle.stored_size < handle.encoded_size:
            data = decompress(data, handle.encoded_size)
        if data is None:
            raise self.file.damaged(handle.offset, "the block does not decompress")
        memory: Buffer = Buffer()
        block = cast(pointer[Block], memory.reserve(footprint(handle)))
        if not expand_block(slice_of(data), handle, self.stamp, block):
            raise self.file.damaged(handle.offset, "the block is malformed")
        rows = []
        i: size_t
        for i in range(block.count):
            entry = entry_at(block, i)
            key, value = to_bytes(key_of(entry)), to_bytes(value_of(entry))
            rows.append((key, entry.seq, row_kind(entry), value))
        return rows


class RowStream(Stream):
    """`rows` must be well-formed entries, in a table's order."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = iter(rows)
        self.memory = Buffer()

    def advance(self) -> cython.int:
        with cython.gil:
            self.next_row()
        return 0

    def next_row(self) -> cython.int:
        self.entry = NULL
        row = next(self.rows, None)
        if row is not None:
            key = slice_of(row[0])
            value = slice_of(row[3])
            entry = cast(pointer[Entry], self.memory.reserve(sizeof(Entry) + key.size + value.size))
            entry.seq, entry.kind, entry.follows = row[1], row[2] & ~APART, False
            entry.apart = row[2] >= APART
            entry.key_size, entry.value_size = key.size, value.size
            memcpy(key_of(entry).data, key.data, key.size)
            memcpy(value_of(entry).data, value.data, value.size)
            self.entry = entry
        return 0
