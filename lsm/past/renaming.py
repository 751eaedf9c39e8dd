"""The names that a revert changes, in the manifest that is its commit."""

from __future__ import annotations

from typing import Any

from compaction.horizon import RangeDelete
from lsm.disk.manifest import SavedKeyspace
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Partition
from lsm.state.pins import Pin


class Renaming:
    """For the holder of the gate and of the installer's lock."""

    def __init__(self, store: LoadedStore) -> None:
        self._store = store
        self._seq = store.tip.seq + 1
        self.made: list[Partition] = []
        self.dropped: list[Partition] = []  # to make way for a namesake, which has keys
        self.snapshots: dict[str, Pin] = {}

    def make_like(self, earlier: Partition) -> Partition:
        number = self._store.manifest.next_keyspace + len(self.made)
        partition = Partition(number, earlier.name, earlier.keys, earlier.values)
        self.made.append(partition)
        return partition

    def manifest_fields(self) -> dict[str, Any]:
        store, seq = self._store, self._seq
        drops = {each.number: seq for each in self.dropped}
        keyspaces = [
            each._replace(dropped=drops.get(each.number, each.dropped))
            for each in store.catalog.saved(seq)
        ]
        keyspaces += [SavedKeyspace(p.number, str(p.name), p.keys, p.values, 0) for p in self.made]
        fields = {
            "keyspaces": tuple(keyspaces),
            "next_keyspace": store.manifest.next_keyspace + len(self.made),
            "named": {**store.retention.named, **self.snapshots},
        }
        if self.dropped:
            cleared = [RangeDelete(each.prefix, each.end, seq) for each in self.dropped]
            fields["range_deletes"] = (*store.manifest.range_deletes, *cleared)
        return fields
