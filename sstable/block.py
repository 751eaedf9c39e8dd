"""Blocks: prefix-compressed in the file, expanded once when they are read.

An encoded entry is

    flags        1 byte: the kind, SAME_KEY_SIZE, SAME_VALUE_SIZE, IS_APART
    shared       varint: bytes of the key that the entry before it has too
    key size     varint, unless it is that of the entry before
    value size   varint, likewise
    seq          varint: the zigzag difference from the entry before
    the rest of the key, then the value

Expanding checks every size and the order of the entries, so that what reads an expanded block
needs no checks of its own.
"""

from __future__ import annotations

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.sstable.block import (
    BLOCK_SIZE,
    Block,
    Handle,
    entry_at,
    footprint,
    is_possible,
    live_until,
    offsets_of,
    slot_count,
    slots_of,
)
from cython.cimports.sstable.entry import (
    EXPIRED,
    EXPIRED_SIZE,
    EXPIRING,
    MAX_KEY,
    MAX_VALUE,
    NEVER,
    PUT,
    STAMP_SIZE,
    TOO_OLD,
    Entry,
    Slice,
    compare,
    content_of,
    hash_key,
    holds_value,
    is_stamped,
    key_of,
    prefetch,
    prefetch_span,
    time_of,
)
from cython.cimports.sstable.parts import are_parts
from cython.cimports.sstable.varint import Input, get_bytes, get_varint, put_varint

KIND_MASK = cython.declare(cython.int, 7 | EXPIRED)
SAME_KEY_SIZE = cython.declare(cython.int, 8)
SAME_VALUE_SIZE = cython.declare(cython.int, 16)
IS_APART = cython.declare(cython.int, 32)


def encode_entry(
    out: p_uchar, entry: pointer[Entry], previous: pointer[Entry], shared: size_t
) -> p_uchar:
    """Write `entry` and return its end. A block's first entry follows a header of zeros."""
    flags = out
    flags[0] = entry.kind | (IS_APART if entry.apart else 0)
    out = put_varint(out + 1, shared)
    if entry.key_size == previous.key_size:
        flags[0] |= SAME_KEY_SIZE
    else:
        out = put_varint(out, entry.key_size)
    if entry.value_size == previous.value_size:
        flags[0] |= SAME_VALUE_SIZE
    else:
        out = put_varint(out, entry.value_size)
    step = cast(int64_t, entry.seq - previous.seq)
    out = put_varint(out, (cast(uint64_t, step) << 1) ^ cast(uint64_t, step >> 63))
    rest: size_t = entry.key_size - shared + entry.value_size
    memcpy(out, key_of(entry).data + shared, rest)
    return out + rest


def expand_block(
    encoded: Slice, handle: pointer[Handle], stamp: uint64_t, block: pointer[Block]
) -> bint:
    """Fill `block`, or return False if the bytes are not what `handle` describes.

    A `stamp` other than zero replaces every sequence number.
    """
    block.size = footprint(handle)
    block.count = handle.count
    block.hashed = False
    block.slot_mask = slot_count(handle.count) - 1
    offsets = offsets_of(block)
    out = cast(p_uchar, offsets + handle.count)
    end = out + handle.expanded_size
    source = cython.declare(Input, Input(encoded.data, encoded.data + encoded.size, False))
    previous = cython.declare(Slice, Slice(out, 0))
    key_size: uint64_t = 0
    value_size: uint64_t = 0
    seq: uint64_t = 0
    i: size_t
    for i in range(handle.count):
        flags = get_varint(address(source))
        kind: cython.int = flags & KIND_MASK
        shared = get_varint(address(source))
        if not flags & SAME_KEY_SIZE:
            key_size = get_varint(address(source))
        if not flags & SAME_VALUE_SIZE:
            value_size = get_varint(address(source))
        step = get_varint(address(source))
        newer: uint64_t = seq
        seq += (step >> 1) ^ (0 - (step & 1))
        if key_size > MAX_KEY or value_size > MAX_VALUE or shared > min(key_size, previous.size):
            return False
        rest_size: size_t = key_size - shared + value_size
        rest = get_bytes(address(source), rest_size)
        if (
            source.overrun
            or not (PUT <= kind <= TOO_OLD or (kind == EXPIRED and value_size == EXPIRED_SIZE))
            or (is_stamped(kind) and value_size < STAMP_SIZE)
            or not 0 < seq < NEVER
            or sizeof(Entry) + key_size + value_size > cast(size_t, end - out)
            or out - cast(p_uchar, block) > 0xFFFF
        ):
            return False
        follows: bint = i > 0 and shared == key_size
        if follows and (stamp or seq >= newer or key_size != previous.size):
            return False
        if shared < previous.size and rest[0] <= previous.data[shared]:
            return False
        offsets[i] = out - cast(p_uchar, block)
        entry = cast(pointer[Entry], out)
        entry.seq = stamp or seq
        entry.value_size = value_size
        entry.key_size = key_size
        entry.kind = kind
        entry.follows = follows
        entry.apart = flags & IS_APART != 0
        out += sizeof(Entry)
        memcpy(out, previous.data, shared)
        memcpy(out + shared, rest, rest_size)
        if (follows or kind != PUT) and live_until(entry, follows) < handle.live_until:
            return False
        if flags & IS_APART and not (holds_value(kind) and are_parts(content_of(entry))):
            return False
        previous = Slice(out, key_size)
        out += key_size + value_size
    return source.at == source.end and out == end


def tag_placeholders(block: pointer[Block], time: cython.double, seq: uint64_t) -> cython.void:
    """See `Summary.untagged`."""
    i: size_t
    for i in range(block.count):
        entry = entry_at(block, i)
        is_empty: bint = entry.kind == EXPIRING and entry.value_size == STAMP_SIZE
        if is_empty and time_of(entry) <= time and entry.seq <= seq:
            entry.kind = EXPIRED


def measure_block(encoded: Slice, handle: pointer[Handle]) -> bint:
    """Work out the figures that `expand_block` needs, where no index gives them."""
    source = cython.declare(Input, Input(encoded.data, encoded.data + encoded.size, False))
    key_size: uint64_t = 0
    value_size: uint64_t = 0
    expanded: uint64_t = 0
    count: uint64_t = 0
    while source.at < source.end and not source.overrun:
        flags = get_varint(address(source))
        shared = get_varint(address(source))
        if not flags & SAME_KEY_SIZE:
            key_size = get_varint(address(source))
        if not flags & SAME_VALUE_SIZE:
            value_size = get_varint(address(source))
        get_varint(address(source))
        get_bytes(address(source), key_size - shared + value_size)
        expanded += sizeof(Entry) + key_size + value_size
        count += 1
    handle.count, handle.expanded_size, handle.live_until = count, expanded, -INFINITY
    return not source.overrun and is_possible(encoded.size, expanded, count)


def hash_block(block: pointer[Block]) -> cython.void:
    """Fill the hash table, which only a block that is asked for a second key repays."""
    prefetch_span(block, min(block.size, 2 * BLOCK_SIZE))
    block.hashed = True
    slots = slots_of(block)
    memset(slots, 0, 4 * (block.slot_mask + 1))
    i: size_t
    for i in range(block.count):
        entry = entry_at(block, i)
        if i == 0 or not entry.follows:
            key_hash = hash_key(key_of(entry))
            at: size_t = key_hash & block.slot_mask
            while slots[at]:
                at = (at + 1) & block.slot_mask
            slots[at] = (key_hash >> 48 << 16) | offsets_of(block)[i]


def search_block(block: pointer[Block], key: Slice, seq: uint64_t) -> size_t:
    """The position of the first entry that sorts at or after version `seq` of `key`."""
    low: size_t = 0
    high: size_t = block.count
    entry: pointer[Entry] = NULL
    i: size_t
    for i in range(1, 8):  # the keys of the first three steps, in one wait for memory
        prefetch_span(entry_at(block, high * i // 8), 128)
    while low < high:
        middle: size_t = (low + high) // 2
        prefetch(entry_at(block, (low + middle) // 2))
        prefetch(entry_at(block, (middle + high) // 2))
        entry = entry_at(block, middle)
        order = compare(key_of(entry), key)
        if order < 0 or (order == 0 and entry.seq > seq):
            low = middle + 1
        else:
            high = middle
    return low
