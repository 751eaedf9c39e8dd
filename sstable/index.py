"""A table's index of blocks.

Except in format 1, it starts with the size of the table's preamble, as a varint, and a copy of
that: no block can be read without the dictionary, so one bad sector must not take it.

A record is the block's CRC-32C (4 bytes); as varints its stored, encoded and expanded sizes,
twice its entry count plus its `spills` flag, its last and its highest sequence number, and the
size of its bound; then the bound; then its traits. The bound is a short key at or after the block's
last key, and before the next block's first unless the block spills.

The traits, which format 1 lacks, are a varint of flags. COUNTABLE says that each entry is a key of
its own, with a value. With EXPIRES that holds only until a time, which follows (8 bytes).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, bint, cast, double, pointer, size_t, sizeof
from cython.cimports.libc.math import INFINITY, isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.sstable.block import Block, Handle, entry_at, is_possible
from cython.cimports.sstable.entry import Slice, compare, equal, key_of, load_time
from cython.cimports.sstable.header import Header
from cython.cimports.sstable.index import COUNTABLE, EXPIRES, header_of, spills
from cython.cimports.sstable.varint import MAX_VARINT, Input, get_bytes, get_varint, put_varint

if TYPE_CHECKING:
    from sstable.keyindex import KeyIndex
    from sstable.memory import Buffer


def append_record(out: Buffer, handle: pointer[Handle], bound: Slice) -> cython.int:
    out.append(address(handle.checksum), 4)
    at = out.reserve(7 * MAX_VARINT)
    at = put_varint(at, handle.stored_size)
    at = put_varint(at, handle.encoded_size)
    at = put_varint(at, handle.expanded_size)
    at = put_varint(at, 2 * handle.count + handle.spills)
    at = put_varint(at, handle.last_seq)
    at = put_varint(at, handle.max_seq)
    at = put_varint(at, bound.size)
    out.size = at - out.data
    out.append(bound.data, bound.size)
    if not isfinite(handle.live_until):
        out.extend(1)[0] = COUNTABLE if handle.live_until > 0 else 0
        return 0
    out.extend(1)[0] = COUNTABLE | EXPIRES
    return out.append(address(handle.live_until), 8)


def get_live_until(source: pointer[Input]) -> double:
    """Read a record's traits. Malformed ones count as an overrun."""
    traits = get_varint(source)
    if traits <= COUNTABLE:
        return INFINITY if traits else -INFINITY
    time = get_bytes(source, 8)
    if source.overrun or traits != COUNTABLE | EXPIRES or not isfinite(load_time(time)):
        source.overrun = True
        return -INFINITY
    return load_time(time)


@cython.no_gc
@cython.cclass
class BlockIndex:
    def __init__(self) -> None:
        self.handle_memory = Buffer()
        self.bound_memory = Buffer()
        self.bounds = KeyIndex()
        self.has_spills = False
        self.entries: uint64_t = 0
        self.live_until: double = INFINITY  # the earliest of any block

    def parse(
        self, records: Slice, count: size_t, data_size: uint64_t, stamp: uint64_t, version: size_t
    ) -> bint:
        """Return False unless `records` describe `count` ordered blocks of `data_size` bytes."""
        if not 0 < count <= records.size // 11:
            return False
        self.handles = cast(pointer[Handle], self.handle_memory.extend(count * sizeof(Handle)))
        bounds = cast(pointer[Slice], self.bound_memory.extend(count * sizeof(Slice)))
        source = cython.declare(Input, Input(records.data, records.data + records.size, False))
        self.header_size: size_t = sizeof(Header) if version > 1 else 0
        offset: uint64_t = get_varint(address(source)) if version > 1 else 0
        self.preamble = Slice(get_bytes(address(source), offset), offset)
        i: size_t
        for i in range(count):
            handle = self.handles + i
            crc = get_bytes(address(source), 4)
            stored = get_varint(address(source))
            encoded = get_varint(address(source))
            expanded = get_varint(address(source))
            entries = get_varint(address(source))
            last_seq = get_varint(address(source))
            max_seq = get_varint(address(source))
            bounds[i].size = get_varint(address(source))
            bounds[i].data = get_bytes(address(source), bounds[i].size)
            handle.live_until = get_live_until(address(source)) if version > 1 else -INFINITY
            if (
                source.overrun
                or not 0 < stored <= encoded
                or not is_possible(encoded, expanded, entries // 2)
                or (entries & 1 and (stamp or i == count - 1))
            ):
                return False
            if i and compare(bounds[i], bounds[i - 1]) < (0 if handle[-1].spills else 1):
                return False
            memcpy(address(handle.checksum), crc, 4)
            handle.offset = offset + self.header_size
            handle.stored_size = stored
            handle.encoded_size = encoded
            handle.expanded_size = expanded
            handle.count = entries // 2
            handle.entries_before = self.entries
            self.entries += handle.count
            self.live_until = min(self.live_until, handle.live_until)
            handle.spills = entries & 1
            self.has_spills |= handle.spills
            handle.missed_in = 0
            handle.last_seq = stamp or last_seq
            handle.max_seq = stamp or max_seq
            offset = handle.offset + stored
        self.bounds.splice(0, 0, bounds, count)
        self.bound_memory.release()
        self.count = count
        return source.at == source.end and offset == data_size

    def is_headed(self, number: size_t, stored: cython.p_uchar) -> bint:
        """Whether the block at `stored` follows the header that it should have."""
        last: bint = number == self.count - 1
        header = header_of(self.handles + number, self.preamble.size > 0, last)
        return memcmp(stored - self.header_size, address(header), self.header_size) == 0

    def locate(self, key: Slice, seq: uint64_t) -> size_t:
        """The first block that may hold version `seq` of `key`, or anything after it."""
        low = self.bounds.lower_bound(key)
        if low == self.count or not spills(self, low):
            return low
        high: size_t = self.count - 1
        while low < high:
            middle: size_t = (low + high) // 2
            handle = self.handles + middle
            if handle.spills and handle.last_seq > seq and equal(self.bounds.keys[middle], key):
                low = middle + 1
            else:
                high = middle
        return low

    def fits(self, number: size_t, block: pointer[Block]) -> bint:
        """Whether the block lies between its neighbours. Marks a key that spilled into it."""
        handle = self.handles + number
        first = entry_at(block, 0)
        last = entry_at(block, block.count - 1)
        order = compare(key_of(last), self.bounds.keys[number])
        if order > 0 or (handle.spills and order != 0) or last.seq != handle.last_seq:
            return False
        if number == 0:
            return True
        order = compare(key_of(first), self.bounds.keys[number - 1])
        first.follows = handle[-1].spills
        if not first.follows:
            return order > 0
        return order == 0 and first.seq < handle[-1].last_seq and handle.live_until == -INFINITY
