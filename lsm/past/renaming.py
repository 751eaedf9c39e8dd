"""The names that a revert changes: in its manifest, and then in memory with its commit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from compaction.horizon import RangeDelete
from lsm.disk.manifest import SavedKeyspace
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Partition
from lsm.state.pins import Pin, rename_pins
from lsm.state.retention import saved_snapshots

if TYPE_CHECKING:
    from lsm.base.process import Uninterrupted
    from lsm.state.range_deletes import Tombstone
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.base.process import Uninterrupted
    from cython.cimports.lsm.state.range_deletes import Tombstone
    from cython.cimports.lsm.state.tip import Tip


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
            "snapshots": saved_snapshots({**store.retention.named, **self.snapshots}),
        }
        if self.dropped:
            cleared = [RangeDelete(each.prefix, each.end, seq) for each in self.dropped]
            fields["range_deletes"] = (*store.manifest.range_deletes, *cleared)
        return fields

    def publish(self) -> None:
        """The end of the step that installs the manifest, so it runs no Python code."""
        store = self._store
        tip: Tip = store.tip
        with Uninterrupted():
            for partition in self.dropped:
                partition.dropped = tip.last_drop = tip.seq
                ranges = tip.view.ranges
                ranges.add(Tombstone(partition.prefix, partition.end, tip.seq))
                if tip.recent.watchers:
                    tip.recent.last.is_gap = True  # the commit is more than its run
            for partition in self.made:
                store.catalog.add(partition)
            rename_pins(store.retention, {**store.retention.named, **self.snapshots})
