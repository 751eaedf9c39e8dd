"""Makes changes durable in a new manifest, and only then shows them to readers.

A manifest describes the store as of its last flushed commit, and never gets ahead of the log:
what it says of later commits (the watermark, noted times, named snapshots) stops at one that is
known to be synced. So a flush or a merge never has to wait for the log.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from compaction.garbage import charge, still_needed
from compaction.horizon import RangeDelete
from compaction.tables import Tree
from lsm.manifest import Manifest, write_manifest
from lsm.memtable import Memtable
from lsm.reaper import Reaper
from lsm.retention import saved_snapshots
from lsm.store import Store
from lsm.view import View
from sstable.run import Run


def range_deletes(view: View, after: int, through: int) -> tuple[RangeDelete, ...]:
    tombstones = view.ranges.tombstones[:]
    return tuple(
        RangeDelete(t.start, t.stop, t.seq) for t in tombstones if after < t.seq <= through
    )


class Installer:
    def __init__(self, store: Store, reaper: Reaper, next_file: int) -> None:
        self._store = store
        self._reaper = reaper
        self._numbers = iter(range(next_file, 1 << 62))
        self.lock = threading.RLock()
        self._installing = False
        # The disk may have a manifest that memory does not: an install failed, or was interrupted,
        # near its end. The next install takes it back.
        self.in_doubt = False
        self._routine = False  # an install is under way that commits need not wait for

    def next_number(self) -> int:
        return next(self._numbers)

    def install(
        self,
        edit: Callable[[Tree], Tree] | None = None,
        *,
        flushed: Memtable | None = None,
        ingested: Run | None = None,
        publish: Callable[[], None] | None = None,
        **changes: Any,
    ) -> None:
        """Apply `edit` to the tree and `changes` to the manifest's other fields.

        `publish` makes `changes` in memory, once they are durable.
        """
        core = self._store.core
        with self._turn(ingested is not None):
            old = self._store.manifest
            manifest = self._next_manifest(old, edit, flushed, ingested is not None, changes)
            number = self.next_number()
            manifest = replace(manifest, next_file=number + 1)
            runs = self._store.tables.runs(manifest.tree)
            retired = {r.seq for r in range_deletes(core.view, 0, manifest.flushed_seq)}
            retired -= {r.seq for r in manifest.range_deletes}

            def before_rename() -> None:
                self.in_doubt = True
                self._reaper.expect(number, manifest)

            write_manifest(self._store.directory, number, manifest, before_rename)
            core.install(manifest, runs, flushed, retired, ingested)
            if publish is not None:
                publish()
            self.in_doubt = False
            self._reaper.confirm(number, manifest)
            core.synced_seq = max(core.synced_seq, manifest.synced_seq)
        core.log.retire(manifest.first_log)

    def settle(self) -> None:
        """Take back a manifest that a failed install may have left."""
        if self.in_doubt and not self._routine:
            with self.lock:
                if self.in_doubt:
                    self.install()

    @contextmanager
    def _turn(self, takes_seq: bool) -> Iterator[None]:
        with self.lock:
            if self._installing:
                raise RuntimeError("a signal handler or finalizer re-entered the store's upkeep")
            try:
                self._installing = True
                self._routine = not (self.in_doubt or takes_seq)
                yield
            finally:
                self._routine = self._installing = False

    def _next_manifest(
        self,
        old: Manifest,
        edit: Callable[[Tree], Tree] | None,
        flushed: Memtable | None,
        ingest: bool,
        changes: dict[str, Any],
    ) -> Manifest:
        store, core, retention = self._store, self._store.core, self._store.retention
        flushed_seq = core.seq + 1 if ingest else old.flushed_seq
        if flushed is not None:
            flushed_seq = max(flushed_seq, flushed.last_seq)
        synced_seq = max(flushed_seq, core.synced_seq)
        watermark = min(retention.watermark(), synced_seq)
        ranges = old.range_deletes + range_deletes(core.view, old.flushed_seq, flushed_seq)
        tree = edit(old.tree) if edit else old.tree
        if ranges:
            tree = tree.mapped(lambda table: charge(table, ranges, store.tables.share_between))
        if any(partition.dropped for partition in store.catalog.all()):
            store.catalog.forget_dropped(min(old.flushed_seq, watermark, *core.pins.seqs()[:1]))
        manifest = replace(
            old,
            first_log=flushed.next_log if flushed is not None else old.first_log,
            flushed_seq=flushed_seq,
            synced_seq=synced_seq,
            watermark=watermark,
            watermark_time=core.pins.watermark_time,
            settings=retention.settings,
            tree=tree,
            range_deletes=still_needed(ranges, tree, watermark),
            snapshots=saved_snapshots(retention.named),
            keyspaces=store.catalog.saved(flushed_seq),
            epochs=retention.timeline.between(watermark, synced_seq),
        )
        return replace(manifest, **changes)
