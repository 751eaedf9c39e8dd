"""What a feed delivers: every version above a sequence number, back in commit order.

Memtables have their versions in that order already. Those in tables are sorted first, on disk if
they are many.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, Literal

from lsm.base.results import dataclass
from lsm.codecs.successors import after_prefix
from lsm.errors import SnapshotTooOldError
from lsm.memtable.streams import CommitStream
from lsm.past.spill import Row, sorted_rows
from lsm.state.kinds import (
    APART,
    APPEND,
    DELETE,
    EXPIRED,
    EXPIRING,
    TOO_OLD,
    newest_dropped,
    split_parts,
    split_time,
)
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Lens, prefix_end
from lsm.state.view import View
from lsm.upkeep.installer import range_deletes
from sstable.stream import TableStream

_RANGE = 0  # as a kind


@dataclass(frozen=True)
class Change:
    """Keys and values are decoded as their keyspace decodes them.

    A range delete runs from `key` up to `stop`, which is also its `value`. None is an open end.
    """

    seq: int
    keyspace: str | None
    kind: Literal["put", "delete", "append", "delete_range"]
    key: Any
    value: Any
    time: float | None = None  # of an append: if its key had expired by then, it starts afresh
    expires: float | None = None  # of a put with a ttl
    dropped: bool = False  # of a range delete: the keyspace was dropped

    @property
    def stop(self) -> Any:
        return self.value if self.kind == "delete_range" else None


def rows_between(view: View, since: int, through: int) -> Iterator[Row]:
    def points() -> Iterator[Row]:
        if since < view.manifest.flushed_seq:
            yield from sorted_rows(_from_tables(view, since))
        for memtable in reversed(view.memtables):
            for key, seq, kind, value in CommitStream(memtable, since, through):
                yield seq, key, kind, value

    def loaded(row: Row) -> Row:
        """Only now is a large value read, so that it is never sorted."""
        seq, key, kind, value = row
        if kind < APART:
            return row
        kind, time, parts = split_parts(kind, value)
        return seq, key, kind, time + view.values.read(parts)

    ranges = ((r.seq, r.start, _RANGE, r.stop) for r in range_deletes(view, since, through))
    # In a tie, ranges come first.
    yield from map(loaded, heapq.merge(ranges, points(), key=itemgetter(0)))


def _from_tables(view: View, since: int) -> Iterator[Row]:
    for run in view.runs:
        for key, seq, kind, value in TableStream(run.tables, since=since):
            if kind == TOO_OLD and newest_dropped(value) > since:
                raise SnapshotTooOldError(
                    f"max_versions has dropped a change made by commit {newest_dropped(value)}"
                )
            if seq > since:
                yield seq, key, kind, value


def _bounds(lens: Lens, start: bytes, stored_stop: bytes) -> tuple[Any, Any]:
    partition = lens.partition
    first = lens.key_out(start) if start else None
    if stored_stop == partition.end:
        return first, None
    if isinstance(first, str | tuple) and stored_stop == prefix_end(partition.prefix + start):
        return first, after_prefix(first)  # the end of a prefix need not be any key's bytes
    return first, lens.key_out(stored_stop[len(partition.prefix) :])


def decoded(store: LoadedStore, rows: Iterator[Row]) -> Iterator[Change]:
    lens: Lens | None = None
    for seq, key, kind, value in rows:
        if lens is None or not key.startswith(lens.partition.prefix):
            owner = store.catalog.owner_of(key)
            if owner is None:
                raise SnapshotTooOldError(f"commit {seq} wrote to a keyspace that is gone")
            lens = store.catalog.lens(owner)
        partition = lens.partition
        name, key = partition.name, key[len(partition.prefix) :]
        if kind == _RANGE:
            start, stop = _bounds(lens, key, value)
            yield Change(seq, name, "delete_range", start, stop, dropped=partition.dropped == seq)
        elif kind in (DELETE, EXPIRED):
            yield Change(seq, name, "delete", lens.key_out(key), None)
        elif kind == APPEND:
            time, suffix = split_time(value)
            yield Change(seq, name, "append", lens.key_out(key), lens.value_out(suffix), time=time)
        else:
            expires, value = split_time(value) if kind == EXPIRING else (None, value)
            yield Change(seq, name, "put", lens.key_out(key), lens.value_out(value), None, expires)
