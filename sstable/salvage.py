"""Reads what is left of a damaged table, block by block, and feeds such rows back to a merge."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import cython
from cython import NULL, address, bint, cast, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.sstable.block import (
    MAX_ENCODED,
    Block,
    Handle,
    entry_at,
    expand_block,
    footprint,
    measure_block,
)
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
from cython.cimports.sstable.header import (
    DICTIONARY,
    LAST,
    RAW,
    TRAINED,
    Header,
    form_of,
    is_marked,
    is_sealed,
    size_after,
)

from sstable.compression import Dictionary, decompress_up_to, unpack_dictionary
from sstable.format import FOOTER, FOOTER_SIZE, READABLE_VERSIONS

if TYPE_CHECKING:
    from sstable.file import TableFile
    from sstable.index import BlockIndex
    from sstable.memory import Buffer, checksum
    from sstable.stream import Stream
else:
    from cython.cimports.sstable.memory import checksum

Row = tuple[bytes, int, int, bytes]  # key, seq, kind, value

PAGE = cython.declare(size_t, 4096)  # that a search reads at once: a bad sector hides no more


class Wreck:
    """A table that needs no summary, footer or index. A block that matches its checksum is good.

    Call `read_index` and `read_preamble`, then `next_rows` until it has `ended`. Each may raise
    at damage, and leaves the wreck ready for the next call. `faults` lists damage that cost no
    rows, and `checksum` is the footer's if that is intact.
    """

    if TYPE_CHECKING:
        index: BlockIndex

    def __init__(self, file: TableFile, size: int, stamp: int) -> None:
        self.file = file
        self.size = size
        self.stamp = stamp
        self.checksum: int | None = None
        self.faults: list[Exception] = []
        self.dictionary: Dictionary | None = None
        self.offset: uint64_t = 0  # how far it has come
        self.number: size_t = 0  # of the next block in the index
        self.astray: bint = False  # no header is known to start at `offset`
        self.ended: bint = False

    def read_index(self, written_size: int) -> None:
        """Adopt the index if it is sound. Format 1 has nothing else, so there it need only parse.

        The footer of such a table is still of use without its last eight bytes.
        """
        size = written_size if 0 < written_size - self.size <= 8 else self.size
        end = size - FOOTER_SIZE
        if end < 0:
            raise self.file.damaged(0, "too short for a table")
        footer = self.file.read(end, self.size - end).ljust(FOOTER_SIZE)
        _, _, blocks, filter_size, index_size, crc = FOOTER.unpack_from(footer)
        fields: bytes = footer[: FOOTER.size]
        if checksum(slice_of(fields)) == int.from_bytes(footer[FOOTER.size :], "little"):
            self.checksum = checksum(slice_of(fields))
        else:
            self.faults.append(self.file.damaged(end, "the footer's checksum is wrong"))
        start = end - filter_size - index_size
        if start < 0:
            raise self.file.damaged(end, "the footer is damaged")
        self.metadata = self.file.read(start, end - start)
        sound = checksum(slice_of(self.metadata)) == crc
        if not sound and self.checksum is not None:
            self.faults.append(self.file.damaged(start, "the index's checksum is wrong"))
        records = after(slice_of(self.metadata), filter_size)
        for version in READABLE_VERSIONS:  # the footer's may be what is damaged
            index: BlockIndex = BlockIndex()
            if index.parse(records, blocks, start, self.stamp, version):
                self.dictionary = _dictionary_in(to_bytes(index.preamble))
                if sound or version == 1:
                    self.index = index
                return
        raise self.file.damaged(start + filter_size, "the index or the footer is damaged")

    def read_preamble(self) -> None:
        """Check it against the index's copy. With no index, it is met like a block."""
        if self.index is not None:
            copy = to_bytes(self.index.preamble)
            if self.file.read(0, len(copy)) != copy:
                raise self.file.damaged(0, "the dictionary differs from its copy")

    def next_rows(self) -> list[Row] | None:
        """The entries of the next block, or None after a step that passed no intact one."""
        return self._by_headers() if self.index is None else self._by_index()

    def _by_index(self) -> list[Row]:
        number: size_t = self.number
        if number == self.index.count:
            raise IndexError(number)
        handle = self.index.handles + number
        self.number += 1
        self.offset = handle.offset + handle.stored_size
        self.ended = self.number == self.index.count
        header_size: size_t = self.index.header_size
        data = self.file.read(handle.offset - header_size, header_size + handle.stored_size)
        stored = after(slice_of(data), header_size)
        if checksum(stored) != handle.checksum:
            raise self.file.damaged(handle.offset, "the block's checksum is wrong")
        if not self.index.is_headed(number, stored.data):
            self.faults.append(self.file.damaged(handle.offset, "the block's header is wrong"))
        data = to_bytes(stored)
        if handle.stored_size < handle.encoded_size:
            data = self._decompress(data, handle.offset, self.index.preamble.size > 0)
        return self.decode(data, handle)

    def _by_headers(self) -> list[Row] | None:
        start: uint64_t = self.offset
        if start + sizeof(Header) >= self.size:
            self.ended = True
            raise self.file.damaged(self.size, "the file ends before its last block")
        if self.astray:
            self._search()
            return None
        self.offset, self.astray = start + 1, True  # until the block has proved good
        head = self.file.read(start, sizeof(Header))
        header = cast(pointer[Header], slice_of(head).data)
        if not is_marked(header, start):
            raise self.file.damaged(start, "the block's header is wrong")
        handle = cython.declare(Handle)
        handle.offset = start + sizeof(Header)
        if handle.offset + size_after(header) > self.size:
            raise self.file.damaged(self.size, "the file is cut short")
        data = self.file.read(handle.offset, size_after(header))
        if not is_sealed(header, start, checksum(slice_of(data))):
            raise self.file.damaged(handle.offset, "the block's checksum is wrong")
        self.offset, self.astray = handle.offset + size_after(header), False
        self.ended = header.shape & LAST != 0
        if form_of(header) == DICTIONARY:
            self.dictionary = unpack_dictionary(data)
            return None
        if form_of(header) != RAW:
            data = self._decompress(data, handle.offset, form_of(header) == TRAINED)
        if not measure_block(slice_of(data), address(handle)):
            raise self.file.damaged(handle.offset, "the block is malformed")
        return self.decode(data, address(handle))

    def _search(self) -> None:
        """Go on to what looks like a header, or to the end of the page."""
        start: uint64_t = self.offset
        stop: uint64_t = min(start - start % PAGE + PAGE, self.size - sizeof(Header))
        self.offset = stop
        page = self.file.read(start, stop - start + sizeof(Header) - 1)
        at: uint64_t
        for at in range(start, stop):
            if is_marked(cast(pointer[Header], slice_of(page).data + (at - start)), at):
                self.offset, self.astray = at, False
                return

    def _decompress(self, frame: bytes, offset: int, trained: bool) -> bytes:
        if trained and self.dictionary is None:
            raise self.file.damaged(0, "the dictionary is lost")
        data = decompress_up_to(frame, MAX_ENCODED, self.dictionary if trained else None)
        if data is None:
            raise self.file.damaged(offset, "the block does not decompress")
        return data

    def decode(self, encoded: bytes, handle: pointer[Handle]) -> list[Row]:
        memory: Buffer = Buffer()
        block = cast(pointer[Block], memory.reserve(footprint(handle)))
        if not expand_block(slice_of(encoded), handle, self.stamp, block):
            raise self.file.damaged(handle.offset, "the block is malformed")
        rows = []
        i: size_t
        for i in range(block.count):
            entry = entry_at(block, i)
            key, value = to_bytes(key_of(entry)), to_bytes(value_of(entry))
            rows.append((key, entry.seq, row_kind(entry), value))
        return rows


def _dictionary_in(preamble: bytes) -> Dictionary | None:
    frame: bytes = preamble[sizeof(Header) :]
    header = cast(pointer[Header], slice_of(preamble).data)
    if frame and is_sealed(header, 0, checksum(slice_of(frame))):
        return unpack_dictionary(frame)
    return None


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
