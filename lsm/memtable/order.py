"""A memtable's keys in order, kept up only when scans ask, and the cursor over them.

The order is a directory of leaves, each a short sorted array. Many new keys are sorted in bulk;
a few are inserted one by one, so a scan after each write costs one insertion.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.lsm.memtable.arena import version_at
from cython.cimports.lsm.memtable.order import LEAF_SIZE, Leaf, Place
from cython.cimports.lsm.memtable.streams import Item
from cython.cimports.sstable.entry import Slice, compare, key_of, prefetch, prefetch_entry

if TYPE_CHECKING:
    from lsm.base.process import Uninterrupted
    from lsm.memtable.arena import Memtable
    from lsm.memtable.streams import sorted_items
    from sstable.cursor import Cursor
    from sstable.memory import Buffer, Region
else:
    from cython.cimports.lsm.base.process import Uninterrupted
    from cython.cimports.lsm.memtable.streams import sorted_items
    from cython.cimports.sstable.memory import Region

LOOKAHEAD = cython.declare(Py_ssize_t, 5)  # keys
MANY_TOO_NEW = cython.declare(Py_ssize_t, 8)


class KeyOrder:
    def __init__(self) -> None:
        self.leaf_memory = Buffer()
        self.directory = Buffer()  # numbers of leaves, in key order
        self.leaf_count: Py_ssize_t = 0
        self.count: size_t = 0  # of the memtable's keys that are in order

    def leaf(self, number: Py_ssize_t) -> pointer[Leaf]:
        stored = cast(pointer[uint32_t], self.directory.data)[number]
        return cast(pointer[Leaf], self.leaf_memory.data) + stored

    def add_leaf(self, number: Py_ssize_t) -> pointer[Leaf]:
        self.directory.reserve(4)
        leaf = cast(pointer[Leaf], self.leaf_memory.extend(sizeof(Leaf)))
        place = cast(pointer[uint32_t], self.directory.data) + number
        memmove(place + 1, place, 4 * (self.leaf_count - number))
        place[0] = self.leaf_count
        self.directory.size += 4
        self.leaf_count += 1
        leaf.count = 0
        return leaf

    def take_in_new_keys(self, memtable: Memtable) -> cython.int:
        if memtable.count - self.count > self.count // 8:
            with Uninterrupted():  # a finalizer's write would overrun what is sized for the keys
                return self.rebuild(memtable)
        while self.count < memtable.count:
            self.insert(memtable, cast(pointer[uint32_t], memtable.keys.data)[self.count])
            self.count += 1
        return 0

    def rebuild(self, memtable: Memtable) -> cython.int:
        items: Region = sorted_items(memtable, False)
        filled: size_t = LEAF_SIZE * 3 // 4
        leaves: size_t = memtable.count // filled + 1
        self.leaf_memory.reserve(leaves * sizeof(Leaf))  # so that nothing below can fail
        self.directory.reserve(4 * leaves)
        self.leaf_memory.size = self.directory.size = self.leaf_count = 0
        leaf: pointer[Leaf] = NULL
        i: size_t
        for i in range(memtable.count):
            if i % filled == 0:
                leaf = self.add_leaf(self.leaf_count)
            first = cast(p_uchar, cast(pointer[Item], items.data)[i].first)
            leaf.refs[leaf.count] = (first - memtable.arena.data) // 8
            leaf.count += 1
        self.count = memtable.count
        return 0

    def insert(self, memtable: Memtable, ref: uint32_t) -> cython.int:
        key = key_of(address(version_at(memtable, ref).entry))
        leaf = self.leaf(self.leaf_count - 1)
        place = cython.declare(Place, Place(self.leaf_count - 1, leaf.count))
        last = version_at(memtable, leaf.refs[leaf.count - 1])
        if compare(key, key_of(address(last.entry))) < 0:  # keys often arrive in order
            place = self.lower_bound(memtable, key)
            leaf = self.leaf(place.leaf)
        if leaf.count == LEAF_SIZE:
            right = self.add_leaf(place.leaf + 1)
            leaf = self.leaf(place.leaf)
            right.count = LEAF_SIZE // 2
            leaf.count -= right.count
            memcpy(right.refs, address(leaf.refs[leaf.count]), 4 * right.count)
            if place.slot > leaf.count:
                place.slot -= leaf.count
                leaf = right
        refs = address(leaf.refs[place.slot])
        memmove(refs + 1, refs, 4 * (leaf.count - place.slot))
        refs[0] = ref
        leaf.count += 1
        return 0

    def lower_bound(self, memtable: Memtable, key: Slice) -> Place:
        """The place of the first key at or after `key`. It may be just past its leaf."""
        low: Py_ssize_t = 0
        high: Py_ssize_t = self.leaf_count - 1
        middle: Py_ssize_t
        while low < high:
            middle = (low + high + 1) // 2
            version = version_at(memtable, self.leaf(middle).refs[0])
            if compare(key_of(address(version.entry)), key) <= 0:
                low = middle
            else:
                high = middle - 1
        place = cython.declare(Place, Place(low, 0))
        leaf = self.leaf(low)
        high = leaf.count
        while place.slot < high:
            middle = (place.slot + high) // 2
            prefetch(version_at(memtable, leaf.refs[(place.slot + middle) // 2]) + 1)
            prefetch(version_at(memtable, leaf.refs[(middle + high) // 2 % leaf.count]) + 1)
            if compare(key_of(address(version_at(memtable, leaf.refs[middle]).entry)), key) < 0:
                place.slot = middle + 1
            else:
                high = middle
        return place


@cython.no_gc
@cython.cclass
class MemtableCursor(Cursor):
    """For a memtable with a key. Its reader must be registered, or versions change under it."""

    if TYPE_CHECKING:
        memtable: Memtable

    def seek(self, key: Slice) -> cython.int:
        if self.memtable.order is None:
            self.memtable.order = KeyOrder()
        order: KeyOrder = self.memtable.order
        order.take_in_new_keys(self.memtable)
        self.order = order
        self.order_count = self.order.count
        self.place = self.order.lower_bound(self.memtable, key)
        self.place.slot -= self.reverse
        return self.settle(True)

    def advance(self) -> cython.int:
        if self.order_count != self.order.count:  # another scan has moved the keys about
            self.order_count = self.order.count
            self.place = self.order.lower_bound(self.memtable, key_of(self.entry))
        self.place.slot += -1 if self.reverse else 1
        return self.settle(False)

    def skip_older(self, seq: uint64_t, bound: Slice, overwritten: bint) -> cython.int:
        if self.memtable.last_seq < seq or (self.memtable.first_seq <= seq and not overwritten):
            self.seek(bound)
        return 0

    def settle(self, arrived: bint) -> cython.int:
        """`arrived` says that the cursor did not come from a neighbouring key of this leaf."""
        ahead: Py_ssize_t
        too_new: Py_ssize_t = 0
        step: Py_ssize_t = -1 if self.reverse else 1
        leaf = self.order.leaf(self.place.leaf)
        while True:
            if not 0 <= self.place.slot < leaf.count:
                self.place.leaf += step
                if not 0 <= self.place.leaf < self.order.leaf_count:
                    self.entry = NULL
                    return 0
                leaf = self.order.leaf(self.place.leaf)
                self.place.slot = leaf.count - 1 if self.reverse else 0
                arrived = True
            # In key order, versions lie all over the arena.
            for ahead in range(1 if arrived else LOOKAHEAD, LOOKAHEAD + 1):
                if 0 <= self.place.slot + ahead * step < leaf.count:
                    coming = version_at(self.memtable, leaf.refs[self.place.slot + ahead * step])
                    prefetch_entry(coming)
            arrived = False
            first = version_at(self.memtable, leaf.refs[self.place.slot])
            self.entry = self.memtable.visible(first, self.seq)
            if self.entry != NULL or compare(key_of(address(first.entry)), self.limit) * step > 0:
                return 0
            too_new += 1
            if too_new == MANY_TOO_NEW:
                return self.pause_at(key_of(address(first.entry)))
            self.place.slot += step
