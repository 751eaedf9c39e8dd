"""The store's range deletes, indexed so that a read asks once, whatever table its key is in.

Sorted bounds divide the keys into stretches, and each stretch has the layer of the newest range
delete over it, or None. A layer keeps the bounds and layers that it buried, for readers from
before it. So adding one is a search and a splice, and n of them take O(n) space however they nest.

So that a splice moves little, the bounds are cut into pages. A fence is the bound between two.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import cython
from cython import NULL, Py_ssize_t, bint, pointer, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.state.range_deletes import Stretch
from cython.cimports.sstable.entry import Slice, compare, slice_of

if TYPE_CHECKING:
    from sstable.keyindex import KeyIndex, index_keys
else:
    from cython.cimports.sstable.keyindex import index_keys

PAGE_SIZE = cython.declare(Py_ssize_t, 512)  # bounds


class Tombstone:
    def __init__(self, start: bytes, stop: bytes, seq: uint64_t) -> None:
        self.start = start
        self.stop = stop
        self.seq = seq
        self.overwritten = False  # its memtable has taken a later write within it


class Layer:
    def __init__(self, tombstone: Tombstone, bounds: list[bytes], layers: list[object]) -> None:
        self.tombstone = tombstone
        self.bounds = bounds
        self.layers = layers


class Page:
    def __init__(self, bounds: list[bytes], layers: list[object]) -> None:
        self.bounds = bounds
        self.layers = layers  # one more than the bounds
        self.index: KeyIndex = index_keys(bounds)

    def add(self, tombstone: Tombstone) -> cython.int:
        ends = cython.declare(Slice[2], [slice_of(tombstone.start), slice_of(tombstone.stop)])
        first = self.index.upper_bound(ends[0])
        last = self.index.lower_bound(ends[1])
        layer = Layer(tombstone, self.bounds[first:last], self.layers[first : last + 1])
        first = self.index.lower_bound(ends[0])
        last = self.index.upper_bound(ends[1])
        self.layers[first + 1 : last + 1] = [layer, self.layers[last]]
        self.bounds[first:last] = [tombstone.start, tombstone.stop]
        return self.index.splice(first, last, ends, 2)


class RangeDeletes:
    def __init__(self, tombstones: Iterable[Tombstone] = ()) -> None:
        self.tombstones: list[Tombstone] = []  # in commit order
        self.count: size_t = 0
        self.pages: list[Page] = [Page([], [None])]
        self.fences: list[bytes] = []
        self.index: KeyIndex = index_keys(self.fences)
        for tombstone in tombstones:
            self.add(tombstone)

    def add(self, tombstone: Tombstone) -> cython.int:
        first = self.index.lower_bound(slice_of(tombstone.start))
        last = self.index.upper_bound(slice_of(tombstone.stop))
        if first != last:
            self.join_pages(first, last)
        self.tombstones.append(tombstone)
        self.count += 1
        page: Page = self.pages[first]
        page.add(tombstone)
        return self.split_page(first) if len(page.bounds) > PAGE_SIZE else 0

    def join_pages(self, first: size_t, last: size_t) -> cython.int:
        page: Page = self.pages[first]
        bounds, layers = page.bounds[:], page.layers[:]
        at: size_t
        for at in range(first, last):
            page = self.pages[at + 1]
            bounds.append(self.fences[at])
            bounds += page.bounds
            layers += page.layers
        self.pages[first : last + 1] = [Page(bounds, layers)]
        del self.fences[first:last]
        return self.index.splice(first, last, self.index.keys, 0)

    def split_page(self, at: size_t) -> cython.int:
        page: Page = self.pages[at]
        middle = len(page.bounds) // 2
        fence = slice_of(page.bounds[middle])
        self.pages[at : at + 1] = [
            Page(page.bounds[:middle], page.layers[: middle + 1]),
            Page(page.bounds[middle + 1 :], page.layers[middle + 1 :]),
        ]
        self.fences.insert(at, page.bounds[middle])
        return self.index.splice(at, at, cython.address(fence), 1)

    def cover(self, key: Slice, seq: uint64_t, stretch: pointer[Stretch]) -> Tombstone:
        """The newest range delete over `key` at or below `seq`, or None.

        If asked, also finds a stretch around `key` that has the same answer.
        """
        return self.cover_from(key, False, seq, stretch)

    def cover_from(
        self, key: Slice, before: bint, seq: uint64_t, stretch: pointer[Stretch]
    ) -> Tombstone:
        """Like `cover`, but with `before` it is about the keys just before `key`."""
        at = self.index.lower_bound(key) if before else self.index.upper_bound(key)
        page: Page = self.pages[at]
        slot = page.index.lower_bound(key) if before else page.index.upper_bound(key)
        if stretch != NULL:
            stretch.start.data = stretch.stop.data = NULL
            narrow(stretch, self.fences, at)
            narrow(stretch, page.bounds, slot)
        layer: Layer = cython.cast(Layer, page.layers[slot])
        while layer is not None and layer.tombstone.seq > seq:
            at = count_before(layer.bounds, key, not before)
            if stretch != NULL:
                narrow(stretch, layer.bounds, at)
            layer = cython.cast(Layer, layer.layers[at])
        return cython.cast(Tombstone, None) if layer is None else layer.tombstone

    def hidden_below(self, key: Slice, seq: uint64_t) -> uint64_t:
        """A reader at `seq` sees no version of `key` older than this."""
        if self.count == 0:
            return 0
        tombstone = self.cover(key, seq, NULL)
        return 0 if tombstone is None else tombstone.seq


def narrow(stretch: pointer[Stretch], bounds: list[bytes], at: size_t) -> cython.void:
    if at > 0:
        bound = slice_of(bounds[at - 1])
        if stretch.start.data == NULL or compare(bound, stretch.start) > 0:
            stretch.start = bound
    if at < cython.cast(size_t, len(bounds)):
        bound = slice_of(bounds[at])
        if stretch.stop.data == NULL or compare(bound, stretch.stop) < 0:
            stretch.stop = bound


def count_before(bounds: list[bytes], key: Slice, inclusive: bint) -> size_t:
    low: size_t = 0
    high: size_t = len(bounds)
    while low < high:
        middle: size_t = (low + high) // 2
        if compare(slice_of(bounds[middle]), key) < inclusive:
            low = middle + 1
        else:
            high = middle
    return low
