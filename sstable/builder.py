"""Writes one table from entries in order.

`add` needs no GIL. Blocks gather in a chunk of several megabytes, and only a full chunk calls
into Python: to be compressed, checksummed and written.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cython
from cython import address, bint, cast, pointer, size_t, sizeof
from cython.cimports.libc.math import INFINITY, isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.sstable.block import (
    BLOCK_SIZE,
    MAX_BLOCK_ENTRIES,
    MAX_ENTRY_OVERHEAD,
    MAX_EXPANDED,
    Handle,
    encode_entry,
    live_until,
)
from cython.cimports.sstable.entry import (
    APPEND,
    NEVER,
    Entry,
    Slice,
    has_expiry,
    hash_key,
    key_of,
    newest_seq,
    shared_size,
    size_of,
    slice_at,
    slice_of,
    time_of,
    to_bytes,
)
from cython.cimports.sstable.filter import filter_bits, filter_word, filter_words
from cython.cimports.sstable.header import DICTIONARY, Header, make_header
from cython.cimports.sstable.varint import MAX_VARINT, put_varint

from sstable import training
from sstable.compression import pack_dictionary
from sstable.format import FOOTER, MAGIC, VERSION, Summary

if TYPE_CHECKING:
    from sstable.chunk import Chunk
    from sstable.memory import Buffer, checksum
else:
    from cython.cimports.sstable.memory import checksum

CHUNK_SIZE = cython.declare(size_t, 6 << 20)


class TableBuilder:
    """`write` is given the file's bytes in order, and must not keep them.

    With several `threads`, the others compress one chunk while the caller's fills the next.

    Data that has `settled` is worth more effort. Its first blocks decide whether the table gets a
    dictionary, and with it smaller blocks. The first chunk trains it.
    """

    if TYPE_CHECKING:
        block: Handle
        previous: Entry
        block_count: int
        keys: int
        entries: int
        data_bytes: int
        written: int
        max_seq: int
        has_appends: bool

    def __init__(
        self,
        write: Callable[[Any], object],
        compress: bint,
        threads: cython.int = 0,
        settled: bint = False,
    ) -> None:
        self.write = write
        self.compress = compress
        self.threads = threads
        self.block_size: size_t = BLOCK_SIZE
        self.undecided = compress and settled
        self.to_train = False
        self.pause_at: size_t = training.ENOUGH if self.undecided else CHUNK_SIZE
        self.chunk = Chunk()
        self.compressing: Chunk | None = None  # the one before it
        self.packed = Buffer()
        self.index = Buffer()
        self.hashes = Buffer()
        self.first_key = Buffer()
        self.last_key = Buffer()
        self.min_seq = NEVER
        self.expires = -INFINITY
        self.live_until = self.block.live_until = INFINITY

    def add(self, entry: pointer[Entry]) -> cython.int:
        key = key_of(entry)
        last = slice_at(self.last_key.data, self.last_key.size)
        shared = shared_size(key, last)
        follows: bint = self.entries > 0 and shared == key.size
        block = address(self.block)
        if block.count and (
            block.encoded_size >= self.block_size
            or block.expanded_size >= MAX_EXPANDED
            or block.count == MAX_BLOCK_ENTRIES
            or entry.value_size >= BLOCK_SIZE  # or its neighbours would be slow to read
        ):
            shorter: bint = shared + 1 < min(key.size, last.size)
            self.close_block(slice_at(key.data, shared + 1) if shorter else last, follows)
            if self.chunk.blocks.size >= self.pause_at:
                self.next_chunk_with_gil()
        if not block.count:
            self.chunk.open_block()
        start = self.chunk.blocks.reserve(size_of(entry) + MAX_ENTRY_OVERHEAD)
        end = encode_entry(start, entry, address(self.previous), shared if block.count else 0)
        self.chunk.blocks.size += end - start
        self.previous = entry[0]
        block.encoded_size += end - start
        block.expanded_size += size_of(entry)
        block.count += 1
        block.last_seq = entry.seq
        block.max_seq = max(block.max_seq, newest_seq(entry))
        block.live_until = min(block.live_until, live_until(entry, follows))
        return self.account(entry, follows)

    def account(self, entry: pointer[Entry], follows: bint) -> cython.int:
        key = key_of(entry)
        if not follows:
            if self.keys == 0:
                self.first_key.append(key.data, key.size)
            self.keys += 1
            self.last_key.size = 0
            self.last_key.append(key.data, key.size)
            self.last_hash = hash_key(key)
            cast(pointer[uint64_t], self.hashes.extend(8))[0] = self.last_hash
        self.entries += 1
        self.data_bytes += key.size + entry.value_size
        self.min_seq = min(self.min_seq, entry.seq)
        self.max_seq = max(self.max_seq, newest_seq(entry))
        self.has_appends |= entry.kind == APPEND
        self.expires = max(self.expires, time_of(entry)) if has_expiry(entry.kind) else INFINITY
        return 0

    def close_block(self, bound: Slice, spills: bint) -> cython.int:
        self.block.spills = spills
        self.chunk.close_block(address(self.block), bound)
        self.block_count += 1
        self.live_until = min(self.live_until, self.block.live_until)
        memset(address(self.block), 0, sizeof(Handle))
        self.block.live_until = INFINITY
        memset(address(self.previous), 0, sizeof(Entry))
        return 0

    def next_chunk_with_gil(self) -> cython.int:
        with cython.gil:
            return self.next_chunk()

    def next_chunk(self) -> cython.int:
        if self.undecided:
            self.decide()
            if self.chunk.blocks.size < CHUNK_SIZE:
                return 0
        self.write_preamble()
        if self.compress and self.threads > 1:
            full: Chunk = self.chunk
            self.chunk = Chunk()
            self.chunk.dictionary = full.dictionary
            self.chunk.blocks.reserve(CHUNK_SIZE + 2 * BLOCK_SIZE)
            full.start_compressing(self.threads - 1)
            self.write_earlier_chunk()
            self.compressing = full
        else:
            self.write(self.drain(self.chunk, False))
            self.chunk.clear()
        return 0

    def decide(self) -> cython.int:
        size: size_t = training.trained_block_size(self.chunk.blocks, BLOCK_SIZE)
        if size:
            self.block_size, self.to_train = size, True
        self.undecided, self.pause_at = False, CHUNK_SIZE
        return 0

    def write_preamble(self) -> cython.int:
        """Start the file and its index, unless that is done."""
        if self.index.size:
            return 0
        preamble: Buffer = Buffer()
        if self.to_train:
            self.chunk.dictionary = training.train(self.chunk.blocks, self.block_size)
        if self.chunk.dictionary is None:
            self.block_size = BLOCK_SIZE
        else:
            frame: bytes = pack_dictionary(self.chunk.dictionary)
            header = make_header(0, len(frame), DICTIONARY, checksum(slice_of(frame)))
            preamble.append(address(header), sizeof(Header))
            preamble.append(slice_of(frame).data, len(frame))
            self.write(preamble)
        self.written = preamble.size
        start = self.index.reserve(MAX_VARINT)
        self.index.size = put_varint(start, preamble.size) - start
        return self.index.append(preamble.data, preamble.size) if preamble.size else 0

    def write_earlier_chunk(self) -> cython.int:
        if self.compressing is not None:
            self.write(self.drain(self.compressing, False))
            self.compressing = None
        return 0

    def drain(self, chunk: Chunk, ends: bint) -> Buffer:
        """Index the chunk's blocks, and return their bytes as the file will hold them."""
        out: Buffer = chunk.pack(self.packed, self.threads) if self.compress else chunk.blocks
        chunk.index_into(self.index, out, self.written, ends)
        self.written += out.size
        return out

    def append_filter(self, out: Buffer) -> cython.int:
        count = filter_words(self.keys)
        memory: Buffer = Buffer()
        words = cast(pointer[uint64_t], memset(memory.extend(8 * count), 0, 8 * count))
        hashes = cast(pointer[uint64_t], self.hashes.data)
        i: size_t
        with cython.nogil:  # milliseconds for a full table, which a writer would feel
            for i in range(self.keys):
                words[filter_word(hashes[i], count)] |= filter_bits(hashes[i])
        return out.append(words, 8 * count)

    def finish(self) -> Summary:
        """Write what is left. The table must have an entry."""
        largest = slice_at(self.last_key.data, self.last_key.size)
        self.close_block(largest, False)
        self.write_preamble()
        self.write_earlier_chunk()
        out: Buffer = self.drain(self.chunk, True)
        start: size_t = out.size
        self.append_filter(out)
        filter_size = out.size - start
        out.append(self.index.data, self.index.size)
        crc = checksum(slice_at(out.data + start, out.size - start))
        footer: bytes = FOOTER.pack(
            MAGIC, VERSION, self.block_count, filter_size, self.index.size, crc
        )
        crc = checksum(slice_of(footer))
        out.append(slice_of(footer).data, len(footer))
        out.append(address(crc), 4)
        self.write(out)
        return Summary(
            size=self.written + out.size - start,
            checksum=crc,
            smallest=to_bytes(slice_at(self.first_key.data, self.first_key.size)),
            largest=to_bytes(largest),
            min_seq=self.min_seq,
            max_seq=self.max_seq,
            keys=self.keys,
            entries=self.entries,
            data_bytes=self.data_bytes,
            has_appends=self.has_appends,
            expires=self.expires if self.expires < INFINITY else None,
            packed=self.compress,
            countable=self.live_until > -INFINITY,
            first_expiry=self.live_until if isfinite(self.live_until) else None,
        )
