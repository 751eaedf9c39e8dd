"""Reads one table. Its filter and index are loaded at first use, and stay in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, bint, cast, pointer, size_t, sizeof
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.block import (
    BLOCK_SIZE,
    Block,
    entry_at,
    expand_block,
    footprint,
    hash_block,
    probe_block,
    search_block,
    tag_placeholders,
)
from cython.cimports.sstable.entry import (
    Entry,
    Slice,
    after,
    equal,
    hash_key,
    key_of,
    load_word,
    prefetch,
    prefetch_span,
    slice_at,
    slice_of,
    to_bytes,
)
from cython.cimports.sstable.filter import filter_bits, filter_word
from cython.cimports.sstable.header import Header

from sstable.compression import Dictionary, decompress_many, unpack_dictionary
from sstable.format import FOOTER, FOOTER_SIZE, MAGIC, READABLE_VERSIONS, Summary

if TYPE_CHECKING:
    from sstable.cache import BlockCache
    from sstable.file import TableFile
    from sstable.index import BlockIndex
    from sstable.memory import Buffer, Region, checksum, contents
    from sstable.unpack import Unpacker
else:
    from cython.cimports.sstable.memory import checksum, contents

# Caching a block this large pushes out many others, and spares its next reader little.
LARGE_BLOCK = cython.declare(size_t, 64 << 10)


@cython.no_gc
@cython.cclass
class Table:
    def __init__(self, file: TableFile, summary: Summary, cache: BlockCache) -> None:
        self.file = file
        self.summary = summary
        self.cache = cache
        self.smallest = summary.smallest
        self.first_key = slice_of(self.smallest)
        self.largest = summary.largest
        self.min_seq = summary.min_seq
        self.max_seq = summary.max_seq
        self.stamp = summary.stamp
        self.untagged_time: cython.double = summary.untagged[0] if summary.untagged else -INFINITY
        self.untagged_seq = summary.untagged[1] if summary.untagged else 0
        self.live_until = INFINITY if summary.first_expiry is None else summary.first_expiry
        if not summary.countable or summary.untagged:
            self.live_until = -INFINITY
        self.hopeful = False
        self.cached: pointer[pointer[Block]] = NULL  # a pointer for each block, once loaded

    def __dealloc__(self) -> None:
        i: size_t
        if self.cached != NULL:
            for i in range(self.index.count):
                if self.cached[i] != NULL:
                    self.cache.forget(self.cached[i])

    def load(self) -> cython.int:
        if self.cached != NULL:
            return 0
        end = self.summary.size - FOOTER_SIZE
        if end < 0:
            raise self.file.damaged(0, "too short for a table")
        footer = self.file.read(end, FOOTER_SIZE)
        magic, version, blocks, filter_size, index_size, crc = FOOTER.unpack_from(footer)
        stored_crc = int.from_bytes(footer[FOOTER.size :], "little")
        if checksum(slice_at(slice_of(footer).data, FOOTER.size)) != stored_crc:
            raise self.file.damaged(end, "the footer's checksum is wrong")
        if (magic, stored_crc) != (MAGIC, self.summary.checksum):
            raise self.file.damaged(end, "this is not the table that was written here")
        start = end - filter_size - index_size
        if start < 0 or filter_size == 0 or filter_size % 8 or version not in READABLE_VERSIONS:
            raise self.file.damaged(end, "the footer is malformed")
        metadata = self.file.read(start, end - start)
        if checksum(slice_of(metadata)) != crc:
            raise self.file.damaged(start, "the index's checksum is wrong")
        index: BlockIndex = BlockIndex()
        records = after(slice_of(metadata), filter_size)
        parsed = index.parse(records, blocks, start, self.stamp, version)
        if not parsed or not equal(index.bounds.keys[index.count - 1], slice_of(self.largest)):
            raise self.file.damaged(start + filter_size, "the index is malformed")
        if self.live_until > -INFINITY and (
            index.live_until != self.live_until or index.entries != self.summary.keys
        ):
            raise self.file.damaged(start + filter_size, "the index and the manifest disagree")
        if self.untagged_seq:
            self.doubt_counts(index)
        unpacker: Unpacker = Unpacker(self.read_dictionary(to_bytes(index.preamble)))
        memory: Region = Region(index.count * sizeof(size_t))
        if self.cached == NULL:  # unless another thread was quicker
            self.metadata = metadata
            self.filter = slice_of(metadata).data
            self.filter_size = filter_size // 8
            self.index = index
            self.unpacker = unpacker
            self.cached_memory = memory
            index.bounds.companion = cast(pointer[cython.p_void], memory.data)
            self.cached = cast(pointer[pointer[Block]], memory.data)
        return 0

    def doubt_counts(self, index: BlockIndex) -> cython.void:
        """The index took untagged placeholders for values."""
        i: size_t
        for i in range(index.count):
            if index.handles[i].live_until <= self.untagged_time:
                index.handles[i].live_until = -INFINITY

    def read_dictionary(self, copy: bytes) -> Dictionary | None:
        """From the index's `copy` of the preamble, which a checksum has vouched for."""
        if not copy:
            return None
        if self.file.read(0, len(copy)) != copy:
            raise self.file.damaged(0, "the dictionary differs from its copy")
        dictionary = unpack_dictionary(copy[sizeof(Header) :])
        if dictionary is None:
            raise self.file.damaged(0, "the dictionary is malformed")
        return dictionary

    def admits(self, key_hash: uint64_t) -> bint:
        bits = filter_bits(key_hash)
        return load_word(self.filter + 8 * filter_word(key_hash, self.filter_size)) & bits == bits

    def fetch(self, first: size_t, count: size_t, encoded: Buffer) -> Any:
        """Read, check and decompress blocks in bulk, for a thread that may wait for the GIL.

        Fills `encoded` with a Slice for each, valid for as long as the result is kept.
        """
        handles = self.index.handles + first
        start: uint64_t = handles[0].offset - self.index.header_size
        size: size_t = handles[count - 1].offset + handles[count - 1].stored_size - start
        data = self.file.read(start, size)
        blocks = cast(pointer[Slice], encoded.reserve(count * sizeof(Slice)))
        spans: Buffer = Buffer()
        sizes: Buffer = Buffer()
        i: size_t
        for i in range(count):
            offset: uint64_t = handles[i].offset - start
            blocks[i] = slice_at(slice_of(data).data + offset, handles[i].stored_size)
            self.verify(first + i, blocks[i])
            if not self.index.is_headed(first + i, blocks[i].data):
                raise self.file.damaged(handles[i].offset, "the block's header is wrong")
            if handles[i].stored_size < handles[i].encoded_size:
                span = cast(pointer[uint64_t], spans.extend(16))
                span[0] = offset
                span[1] = handles[i].stored_size
                cast(pointer[uint64_t], sizes.extend(8))[0] = handles[i].encoded_size
        if not spans.size:
            return data
        plain = decompress_many(data, spans.copy(), sizes.copy(), self.unpacker.dictionary)
        if plain is None:
            raise self.file.damaged(start, "a block does not decompress")
        frame: size_t = 0
        for i in range(count):
            if handles[i].stored_size < handles[i].encoded_size:
                blocks[i] = contents(plain[frame])
                frame += 1
        return plain if frame == count else (plain, data)

    def verify(self, number: size_t, stored: Slice) -> cython.int:
        handle = self.index.handles + number
        if checksum(stored) != handle.checksum:
            raise self.file.damaged(handle.offset, "the block's checksum is wrong")
        return 0

    def expand(self, number: size_t, encoded: Slice, block: pointer[Block]) -> cython.int:
        if (
            not expand_block(encoded, self.index.handles + number, self.stamp, block)
            or not self.index.fits(number, block)
            or (number == 0 and not equal(key_of(entry_at(block, 0)), self.first_key))
        ):
            self.reject(number)
        if self.untagged_seq:
            tag_placeholders(block, self.untagged_time, self.untagged_seq)
        return 0

    def reject(self, number: size_t) -> cython.int:
        with cython.gil:
            raise self.file.damaged(self.index.handles[number].offset, "the block is malformed")

    def block(self, number: size_t) -> pointer[Block]:
        """A block, valid until the cache next allocates."""
        block = self.cached[number]
        if block == NULL:
            return self.read_block(number)
        prefetch_span(block, 384)  # its hash table and offsets, along with its header
        if not block.referenced:
            block.referenced = True
        self.cache.hits += 1
        return block

    def read_block(self, number: size_t) -> pointer[Block]:
        handle = self.index.handles + number
        stored = self.file.read(handle.offset, handle.stored_size)
        return self.decode(number, slice_of(stored), handle.expanded_size > LARGE_BLOCK)

    def decode(self, number: size_t, stored: Slice, in_passing: bint) -> pointer[Block]:
        """A block from its bytes in the file, as yet without its hash table."""
        handle = self.index.handles + number
        self.cache.misses += 1
        prefetch(self.index.bounds.keys[number].data)  # for `expand` to check against
        self.verify(number, stored)
        encoded = stored
        if stored.size < handle.encoded_size:
            plain = self.unpacker.unpack(stored, handle.encoded_size)
            if plain is None:
                raise self.file.damaged(handle.offset, "a block does not decompress")
            encoded = slice_of(plain)
        if self.cached[number] != NULL:  # another thread has read it meanwhile
            return self.cached[number]
        block = self.cache.allocate(footprint(handle), self.cache.note_miss(handle, in_passing))
        prefetch_span(block, min(block.size, 2 * BLOCK_SIZE))  # or each store would miss in turn
        self.expand(number, encoded, block)
        self.cache.admit(block, self.cached + number)
        return block

    def find(self, key: Slice, key_hash: uint64_t, seq: uint64_t) -> pointer[Entry]:
        """The newest version of `key` at or below `seq`, valid as long as its block."""
        if self.cached == NULL:
            self.load()
        # While lookups here succeed, search the index as the filter's word is on its way.
        if self.hopeful:
            prefetch(self.filter + 8 * filter_word(key_hash, self.filter_size))
        elif not self.admits(key_hash):
            return NULL
        if seq >= self.max_seq:
            number = self.index.bounds.lower_bound(key)
        else:
            number = self.index.locate(key, seq)
        self.hopeful = number < self.index.count and self.admits(key_hash)
        if not self.hopeful:
            return NULL
        block = self.block(number)
        if block.referenced:  # it was in the cache
            if not block.hashed:
                hash_block(block)
            entry = probe_block(block, key, key_hash)
            if entry == NULL or entry.seq <= seq:
                return entry
        position = search_block(block, key, seq)
        if position < block.count and equal(key_of(entry_at(block, position)), key):
            return entry_at(block, position)
        return NULL

    def may_contain(self, key: bytes) -> bool:
        """False if `key` is certainly absent. Reads no block."""
        self.load()
        return self.admits(hash_key(slice_of(key)))

    def share_between(self, start: bytes, stop: bytes) -> float:
        """Roughly the fraction of the table from `start` up to `stop`. Reads no block."""
        self.load()
        first = self.index.bounds.lower_bound(slice_of(start))
        last = self.index.bounds.lower_bound(slice_of(stop))
        return cast(cython.double, last - first) / self.index.count

    def blocks(self) -> list[tuple[bytes, int]]:
        """For each block, a key at or after its last one, and its size in memory."""
        self.load()
        return [
            (to_bytes(self.index.bounds.keys[i]), self.index.handles[i].expanded_size)
            for i in range(self.index.count)
        ]
