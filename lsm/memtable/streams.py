"""Streams over a memtable's versions: in key order for a flush, in commit order for a feed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, address, bint, cast, p_const_void, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.stdlib import qsort
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.lsm.memtable.arena import Version, version_at, version_size
from cython.cimports.lsm.memtable.streams import Item
from cython.cimports.sstable.entry import (
    compare,
    head_of,
    key_of,
    prefetch,
    prefetch_entry,
    shared_size,
)

if TYPE_CHECKING:
    from lsm.memtable.arena import Memtable
    from sstable.memory import Region
    from sstable.stream import Stream

FEW_KEYS = cython.declare(size_t, 64)
MAX_DEPTH = cython.declare(cython.int, 8)


def sorted_items(memtable: Memtable, frozen: bint) -> Region:
    """An Item for each key, in order."""
    items: Region = Region(memtable.count * sizeof(Item))
    spare: Region = Region(memtable.count * sizeof(Item))
    if frozen and memtable.count > 4096:
        with cython.nogil:
            sort_keys(memtable, cast(pointer[Item], items.data), cast(pointer[Item], spare.data))
    else:
        sort_keys(memtable, cast(pointer[Item], items.data), cast(pointer[Item], spare.data))
    return items


def sort_keys(memtable: Memtable, items: pointer[Item], spare: pointer[Item]) -> cython.void:
    i: size_t
    for i in range(memtable.count):
        items[i].first = version_at(memtable, cast(pointer[uint32_t], memtable.keys.data)[i])
    sort_items(items, spare, memtable.count, 0)


def sort_items(
    items: pointer[Item], spare: pointer[Item], count: size_t, depth: cython.int
) -> cython.void:
    """Radix sort by the eight bytes after the common prefix, then the same for each tie."""
    if count <= FEW_KEYS or depth == MAX_DEPTH:
        qsort(items, count, sizeof(Item), compare_items)
        return
    common = key_of(address(items[0].first.entry))
    i: size_t
    for i in range(count):
        prefetch(items[min(i + 16, count - 1)].first + 1)
        common.size = shared_size(common, key_of(address(items[i].first.entry)))
        if common.size == 0:
            break
    for i in range(count):
        prefetch(items[min(i + 16, count - 1)].first + 1)
        items[i].head = head_of(key_of(address(items[i].first.entry)), common.size)
    sort_by_head(items, spare, count)
    start: size_t = 0
    for i in range(1, count + 1):
        if i == count or items[i].head != items[start].head:
            if i - start > 1:
                sort_items(items + start, spare, i - start, depth + 1)
            start = i


def sort_by_head(items: pointer[Item], spare: pointer[Item], count: size_t) -> cython.void:
    places = cython.declare(uint32_t[2048])
    memset(places, 0, 2048 * 4)
    i: size_t
    digit: size_t
    for i in range(count):
        for digit in range(8):
            places[256 * digit + (items[i].head >> 8 * digit & 255)] += 1
    source, target = items, spare
    for digit in range(8):
        place = address(places[256 * digit])
        if place[source[0].head >> 8 * digit & 255] == count:
            continue
        total: uint32_t = 0
        for i in range(256):
            place[i], total = total, total + place[i]
        for i in range(count):
            byte: size_t = source[i].head >> 8 * digit & 255
            target[place[byte]] = source[i]
            place[byte] += 1
        source, target = target, source
    if source != items:
        memcpy(items, source, count * sizeof(Item))


def compare_items(a: p_const_void, b: p_const_void) -> cython.int:
    left, right = cast(pointer[Item], a).first, cast(pointer[Item], b).first
    return compare(key_of(address(left.entry)), key_of(address(right.entry)))


class SortedStream(Stream):
    """Every version in a frozen memtable, in table order."""

    def __init__(self, memtable: Memtable) -> None:
        self.memtable = memtable
        self.items = sorted_items(memtable, True)
        self.version: pointer[Version] = NULL
        self.position: size_t = 0

    def advance(self) -> cython.int:
        if self.version != NULL and self.version.older:
            self.version = version_at(self.memtable, self.version.older)
        elif self.position < self.memtable.count:
            items = cast(pointer[Item], self.items.data)
            prefetch_entry(items[min(self.position + 8, self.memtable.count - 1)].first)
            self.version = version_at(self.memtable, items[self.position].first.newest)
            self.position += 1
        else:
            self.version = NULL
        self.entry = address(self.version.entry) if self.version else NULL
        return 0


class CommitStream(Stream):
    """The versions after `since`, up to `through`, oldest first.

    The watermark must stay at or below `since`: then none of them has been, or will be, replaced.
    """

    def __init__(self, memtable: Memtable, since: uint64_t, through: uint64_t) -> None:
        self.memtable = memtable
        self.since = since
        self.through = through
        self.offset: size_t = 8
        i: size_t
        for i in range(memtable.waypoint_count):
            if memtable.waypoints[i].seq <= since + 1:
                self.offset = memtable.waypoints[i].offset

    def advance(self) -> cython.int:
        self.entry = NULL
        while self.entry == NULL and self.offset < self.memtable.used:
            version = cast(pointer[Version], self.memtable.arena.data + self.offset)
            if version.entry.seq > self.through:
                break
            self.offset += version_size(version.entry.key_size, version.room)
            if version.entry.seq > self.since:
                self.entry = address(version.entry)
        return 0
