"""Fills a memtable that belongs to no store, to sort pairs for a bulk load."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import cython
from cython import address, cast, pointer, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.memtable.arena import arena_needed, home_slot
from cython.cimports.lsm.memtable.ops import Op, Write, encode_op, encoded_size, next_op, op_key
from cython.cimports.sstable.entry import PUT, hash_key, prefetch, slice_of

if TYPE_CHECKING:
    from lsm.memtable.arena import Memtable
    from lsm.state.partition import Lens
    from sstable.memory import Buffer
else:
    from cython.cimports.lsm.memtable.arena import Memtable

GROUP_BYTES = cython.declare(size_t, 64 << 10)


class Loader:
    """Turns `pairs` into memtables of about `size` bytes. In each, the last duplicate wins."""

    if TYPE_CHECKING:
        hashes: pointer[uint64_t]

    def __init__(self, pairs: Iterator[Any], lens: Lens, size: size_t) -> None:
        self.pairs = pairs
        self.lens = lens
        self.size = size
        self.group = Buffer()  # pairs that are encoded but in no memtable yet
        self.grouped: size_t = 0
        self.count: size_t = 0

    def fill(self, seq: uint64_t) -> Memtable | None:
        """The next memtable, as commit `seq`, or None at the end."""
        if not self.grouped:
            self.read_group()
        if not self.grouped:
            return None
        capacity = self.size + arena_needed(self.group.size, self.grouped)
        memtable: Memtable = Memtable(capacity, self.count // seq if seq > 1 else 0)
        memtable.begin_commit(seq)
        i: size_t
        while self.grouped:
            used: size_t = memtable.used + 8 * memtable.mask + 16 * memtable.count
            if memtable.count and used + arena_needed(self.group.size, self.grouped) > self.size:
                break
            memtable.reserve(self.grouped)
            for i in range(self.grouped):
                prefetch(home_slot(memtable, self.hashes[i]))
            op = cast(pointer[Op], self.group.data)
            for i in range(self.grouped):
                memtable.insert(op, self.hashes[i], 0)
                op = next_op(op)
            self.read_group()
        return memtable

    @property
    def exhausted(self) -> bool:
        return self.grouped == 0

    def read_group(self) -> cython.int:
        self.group.size = self.grouped = 0
        write = cython.declare(Write)
        write.kind = PUT
        write.prefix = slice_of(self.lens.partition.prefix)
        for pair in self.pairs:
            try:
                key, value = pair
            except (TypeError, ValueError):
                raise TypeError(f"ingest takes (key, value) pairs, not {pair!r:.80}") from None
            stored_key, stored_value = self.lens.key_in(key), self.lens.value_in(value)
            write.key, write.value = slice_of(stored_key), slice_of(stored_value)
            out = self.group.extend(encoded_size(address(write)))
            encode_op(address(write), out)
            self.hashes[self.grouped] = hash_key(op_key(cast(pointer[Op], out)))
            self.grouped += 1
            self.count += 1
            if self.grouped == 32 or self.group.size >= GROUP_BYTES:
                break
        return 0
