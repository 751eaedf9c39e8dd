"""Two states of a store, side by side, and the keys at which they may differ.

A read depends on a key's versions, on the range deletes over it, and on the time. So a key is
suspect if it has a version between the states, lies under a range delete between them, or may
have expired between them. Both states are pinned, so no merge removes the last such trace.

A read-only handle pins files instead, and each state may have its own. There every key is suspect
that lies in a table or a memtable which only one of them has.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import chain, groupby
from typing import cast

from compaction.tables import TableInfo, Tables, overlapping
from lsm.access.direct import PastAccess
from lsm.past.window import Window
from lsm.state.catalog import DEFAULT
from lsm.state.kinds import KEYS
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Lens, Partition
from lsm.state.pinning import pin_present, pin_twin
from lsm.state.spans import Spans
from lsm.state.view import View
from lsm.upkeep.compactor import EVERYTHING
from lsm.upkeep.installer import range_deletes

Bounds = tuple[bytes, bytes]  # of stored keys


def pin_state(store: LoadedStore, state: object) -> PastAccess:
    """A hold of our own on a snapshot's access, a name, a sequence number, a time, or None."""
    tip = store.tip
    if state is None:
        pin = pin_present(tip)
    elif isinstance(state, PastAccess):
        held = state.pin
        state.check_open()
        if state.tip is not tip:
            raise ValueError("that snapshot is another handle's: give its name or its seq")
        pin = pin_twin(tip, held)
    elif isinstance(state, str):
        pin = store.retention.view_of(state)
    elif isinstance(state, datetime) or (hasattr(state, "__index__") and type(state) is not bool):
        pin = store.retention.pin_at(state)
    else:
        raise TypeError(
            "a state is a Snapshot, a snapshot's name, a sequence number or a datetime,"
            f" not {state!r:.60}"
        )
    return PastAccess(tip, pin)


def whole(partition: Partition) -> Bounds:
    return partition.prefix, partition.end


def keys_of(state: PastAccess, partition: Partition, bounds: Bounds) -> Iterator[bytes]:
    """As stored, less the keyspace's prefix."""
    keys = state.scan(Lens(partition, None, None), *bounds, False, KEYS, None)
    return cast(Iterator[bytes], keys)


def union(ascending: Iterable[Iterable[bytes]]) -> Iterator[bytes]:
    return (key for key, _ in groupby(heapq.merge(*ascending)))


class StatePair:
    """With `every_keyspace`, the memtables are searched once for all of them."""

    def __init__(
        self, store: LoadedStore, old: PastAccess, new: PastAccess, *, every_keyspace: bool
    ) -> None:
        self.old, self.new = old, new
        self._store = store
        self._every_keyspace = every_keyspace
        self._earlier, self._later = sorted((old, new), key=lambda state: state.pin.seq)
        self._after, self._through = self._earlier.pin.seq, self._later.pin.seq
        self._first_time, self._last_time = sorted((old.pin.time, new.pin.time))
        present = store.tip.capture(False)[0]
        self._views: list[View] = [each.pin.view or present for each in (old, new)]
        self._runs = [run for view in set(self._views) for run in view.manifest.tree.runs if run]
        ours, theirs = ({t.number for t in view.manifest.tree.tables} for view in self._views)
        self._common_tables = ours & theirs
        ranges = range_deletes(self._views[self._later is new], self._after, self._through)
        self._range_deletes = [(each.start, each.stop) for each in ranges]
        self._all_in_memory: list[bytes] | None = None

    def names(self) -> list[str | None]:
        """Of the keyspaces that either state has: one that is made later counts as empty before."""
        return [None, *self._store.catalog.names(self._after)]

    def partitions(self, name: str | None) -> tuple[Partition | None, Partition | None]:
        """What has this name in the old state, and in the new."""
        if name is None:
            return DEFAULT.partition, DEFAULT.partition
        find = self._store.catalog.find
        return find(name, self.old.pin.seq), find(name, self.new.pin.seq)

    def suspects(self, partition: Partition, bounds: Bounds) -> Iterator[bytes]:
        """In order, and less its prefix, the keys of a keyspace that both states have."""
        start, stop = bounds
        if start >= stop:
            return iter(())
        if self._every_keyspace and self._all_in_memory is None:
            self._all_in_memory = self._in_memory(EVERYTHING)
        recent = self._in_memory(bounds) if self._all_in_memory is None else self._all_in_memory
        written: list[Iterable[bytes]] = [
            recent[bisect_left(recent, start) : bisect_left(recent, stop)],
            *(self._in_run(overlapping(run, start, stop), bounds) for run in self._runs),
        ]
        skipped = len(partition.prefix)
        unprefixed = (key[skipped:] for key in heapq.merge(*written))
        cleared = Spans(
            [
                (max(low, start), min(high, stop))
                for low, high in self._range_deletes
                if low < stop and start < high
            ]
        )
        hidden = chain.from_iterable(keys_of(self._earlier, partition, each) for each in cleared)
        return union((unprefixed, hidden))

    def _window(self, bounds: Bounds, *, in_both: bool, may_expire: bool) -> Window:
        time_passes = may_expire and self._first_time < self._last_time
        after = self._after if in_both else 0
        return Window(*bounds, after, self._through, self._last_time if time_passes else None)

    def _in_memory(self, bounds: Bounds) -> list[bytes]:
        ours, theirs = (set(view.memtables) for view in self._views)
        keys: set[bytes] = set()
        for memtable in ours | theirs:
            in_both = memtable in ours and memtable in theirs
            window = self._window(bounds, in_both=in_both, may_expire=True)
            keys |= window.keys_in_memtable(memtable)
        return sorted(keys)

    def _in_run(self, run: Tables, bounds: Bounds) -> Iterator[bytes]:
        for table in run:
            in_both, may_expire = table.number in self._common_tables, self._may_expire(table)
            is_suspect = table.max_seq > self._after or may_expire or not in_both
            if is_suspect and table.min_seq <= self._through:
                window = self._window(bounds, in_both=in_both, may_expire=may_expire)
                yield from window.keys_in_table(self._store.tables.get(table))

    def _may_expire(self, table: TableInfo) -> bool:
        """Its figures have the expiries of newest versions, and of no others that we may read."""
        garbage = table.garbage
        return (
            any(time > self._first_time for time, _ in garbage.expiries)
            or any(debt.until > self._through for debt in garbage.debts)
            or table.has_appends
        )
