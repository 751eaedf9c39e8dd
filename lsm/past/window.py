"""Picks out the keys of a memtable or a table whose value may differ between two states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import cython
from cython import NULL, bint, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.block import entry_at, live_until
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    Entry,
    compare,
    key_of,
    newest_seq,
    slice_of,
    to_bytes,
)

if TYPE_CHECKING:
    from lsm.access.direct import Access
    from lsm.memtable.arena import Memtable
    from lsm.memtable.streams import CommitStream
    from lsm.state.partition import Partition
    from sstable.table import Table
else:
    from cython.cimports.lsm.access.direct import Access
    from cython.cimports.lsm.memtable.arena import Memtable
    from cython.cimports.lsm.memtable.streams import CommitStream
    from cython.cimports.lsm.state.partition import Partition
    from cython.cimports.sstable.table import Table


class Window:
    """The versions with `start <= key < stop` and `after < seq <= through`.

    With `expired_by`, also the older ones that may have expired by that time.
    """

    def __init__(
        self, start: bytes, stop: bytes, after: uint64_t, through: uint64_t, expired_by: object
    ) -> None:
        self.start, self.stop = start, stop
        self.after, self.through = after, through
        self.sees_expiry = expired_by is not None
        self.expired_by = 0.0 if expired_by is None else expired_by

    def admits(self, entry: cython.pointer[Entry]) -> bint:
        # An append expires with its base, which is a suspect itself.
        may_expire: bint = self.sees_expiry and entry.kind != DELETE and entry.kind != APPEND
        return (
            entry.seq <= self.through
            and (
                newest_seq(entry) > self.after
                or (may_expire and live_until(entry, False) <= self.expired_by)
            )
            and compare(key_of(entry), slice_of(self.start)) >= 0
            and compare(key_of(entry), slice_of(self.stop)) < 0
        )

    def keys_in_memtable(self, memtable: Memtable) -> set[bytes]:
        """The state at `through` must be pinned."""
        keys = set()
        since: uint64_t = 0 if self.sees_expiry else self.after
        stream: CommitStream = CommitStream(memtable, since, self.through)
        stream.advance()
        while stream.entry != NULL:
            if self.admits(stream.entry):
                keys.add(to_bytes(key_of(stream.entry)))
            stream.advance()
        return keys

    def keys_in_table(self, table: Table) -> Iterator[bytes]:
        """In order, once for each version. It reads only the blocks that may have one."""
        table.load()
        first: size_t = table.index.bounds.lower_bound(slice_of(self.start))
        last: size_t = table.index.bounds.lower_bound(slice_of(self.stop))
        number: size_t
        for number in range(first, min(last + 1, table.index.count)):
            if table.index.handles[number].max_seq > self.after or (
                self.sees_expiry and table.index.handles[number].live_until <= self.expired_by
            ):
                yield from self._keys_in_block(table, number)

    def _keys_in_block(self, table: Table, number: size_t) -> list[bytes]:
        keys = []  # first: a new list may set off the collector, whose finalizers may read
        block = table.block(number)
        i: size_t
        for i in range(block.count):
            if self.admits(entry_at(block, i)):
                keys.append(to_bytes(key_of(entry_at(block, i))))
        return keys


def value_in(state: Access, partition: Partition | None, key: bytes) -> bytes | None:
    """The stored value of a keyspace's `key`. None stands for a keyspace that is not there."""
    if partition is None:
        return None
    stored: bytes = partition.prefix + key
    value: bytes | None = state.read(partition, slice_of(stored), NULL)
    return value
