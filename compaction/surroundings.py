"""What lies around a merge's current key: range deletes over it, and data outside the merge."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython import bint, cast, pointer, size_t
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.sstable.entry import NEVER, Slice, compare

from compaction.horizon import RangeDelete

if TYPE_CHECKING:
    from sstable.keyindex import index_keys
    from sstable.memory import Buffer
else:
    from cython.cimports.sstable.keyindex import index_keys


def pack_seqs(seqs: Any) -> Buffer:
    packed: Buffer = Buffer()
    for seq in seqs:
        cast(pointer[uint64_t], packed.extend(8))[0] = seq
    return packed


def outline(spans: Iterable[tuple[bytes, bytes]]) -> list[bytes]:
    """The keys at which the union of closed spans starts and stops, in turn."""
    edges: list[bytes] = []
    for smallest, largest in sorted(spans):
        if edges and smallest <= edges[-1]:
            edges[-1] = max(edges[-1], largest + b"\0")
        else:
            edges += [smallest, largest + b"\0"]
    return edges


class Milestones:
    """Sorted keys that a merge passes one after another."""

    def __init__(self, keys: list[bytes]) -> None:
        self.keys = keys
        self.index = index_keys(keys)
        self.count: size_t = 0

    def passed(self, key: Slice) -> size_t:
        """How many lie at or before `key`, which never goes back."""
        while self.count < self.index.count and compare(self.index.keys[self.count], key) <= 0:
            self.count += 1
        return self.count


class Surroundings:
    """`older` and `newer_deltas` are the closed key spans, outside the merge, that may hold older
    versions and newer deltas. No delta so far is later than commit `last_delta`.

    Placeholders record that commit. So if the merge `has_placeholders`, it must not be lost.
    """

    def __init__(
        self,
        range_deletes: Iterable[RangeDelete] = (),
        older: Iterable[tuple[bytes, bytes]] = (),
        newer_deltas: Iterable[tuple[bytes, bytes]] = (),
        last_delta: uint64_t = NEVER,
    ) -> None:
        self.last_delta = last_delta
        self.has_placeholders = False
        self.older = Milestones(outline(older))
        self.newer_deltas = Milestones(outline(newer_deltas))
        edges = []
        for start, stop, seq in range_deletes:
            edges += [(start, 2 * seq), (stop, 2 * seq + 1)]
        edges.sort()
        self.edges = Milestones([edge[0] for edge in edges])
        self.edge_seqs = pack_seqs([edge[1] for edge in edges])  # odd where a range stops
        self.covering = Buffer()  # the ranges over the current key: their seqs, ascending

    def move_to(self, key: Slice) -> cython.int:
        self.key = key
        first: size_t = self.edges.count
        i: size_t
        for i in range(first, self.edges.passed(key)):
            edge = cast(pointer[uint64_t], self.edge_seqs.data)[i]
            self.covering.reserve(8)
            below = self.count_through(edge // 2)
            place = cast(pointer[uint64_t], self.covering.data) + below
            if edge & 1:
                memmove(place - 1, place, self.covering.size - 8 * below)
                self.covering.size -= 8
            else:
                memmove(place + 1, place, self.covering.size - 8 * below)
                place[0] = edge // 2
                self.covering.size += 8
        return 0

    def count_through(self, seq: uint64_t) -> size_t:
        seqs = cast(pointer[uint64_t], self.covering.data)
        return count_below(seqs, self.covering.size // 8, seq + 1)

    def hidden_at(self, seq: uint64_t) -> uint64_t:
        """The first range delete of the current key after `seq`, or NEVER."""
        below = self.count_through(seq)
        if below == self.covering.size // 8:
            return NEVER
        return cast(pointer[uint64_t], self.covering.data)[below]

    def may_have_older(self) -> bint:
        return self.older.passed(self.key) & 1

    def may_have_newer_delta(self) -> bint:
        return self.newer_deltas.passed(self.key) & 1
