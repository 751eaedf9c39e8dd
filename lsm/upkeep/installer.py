"""Makes changes durable in a new manifest, and only then shows them to readers.

A manifest describes the store as of its last flushed commit, and never gets ahead of the log:
what it says of later commits (the watermark, noted times, named snapshots) stops at one that is
known to be synced. So a flush or a merge never has to wait for the log.

A touch logs a reference to a file of values, which a merge may be leaving at that very moment. A
commit can refer only to a file that the newest manifest's tables do. So such a file leaves in two
steps. The manifest whose tables first lack it still lists it as leaving, which stops new
references. The next one knows every commit that could have one, and keeps the file only until
those are in tables.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from compaction.garbage import charge, still_needed
from compaction.horizon import RangeDelete
from compaction.tables import Tree
from lsm import invariants
from lsm.base.locks import Lock, Rank
from lsm.disk.manifest import Leaving, Manifest, write_manifest
from lsm.memtable.arena import Memtable
from lsm.state.loaded import LoadedStore
from lsm.state.retention import saved_snapshots
from lsm.state.view import View
from lsm.upkeep.reaper import Reaper
from sstable.record import replace
from sstable.run import Run


def range_deletes(view: View, after: int, through: int) -> tuple[RangeDelete, ...]:
    tombstones = view.ranges.tombstones[:]
    return tuple(
        RangeDelete(t.start, t.stop, t.seq) for t in tombstones if after < t.seq <= through
    )


class Installer:
    def __init__(self, store: LoadedStore, reaper: Reaper, next_file: int) -> None:
        self._store = store
        self._reaper = reaper
        self._numbers = iter(range(next_file, 1 << 62))
        self.lock = Lock(Rank.INSTALL)
        # The disk may have a manifest that memory does not: an install failed, or was interrupted,
        # near its end. The next install takes it back.
        self.in_doubt = False
        self._ingest_in_doubt = False  # then that manifest has taken the next commit's number

    def next_number(self) -> int:
        return next(self._numbers)

    def claim(self) -> AbstractContextManager[None]:
        """Keeps files that are numbered within the block, though no manifest lists them yet."""
        return nullcontext()

    def show_progress(self) -> None:
        """Tells those who wait for this work that it is getting on."""

    def install(
        self, edit: Callable[[Tree], Tree] | None = None, *, flushed: Memtable | None = None
    ) -> None:
        """Apply `edit` to the tree, and save the rest of the store's state as it is."""
        with self.lock.hold():
            self._install(self._next_manifest(edit, flushed, False), flushed)

    def amend(
        self,
        publish: Callable[[], None],
        edit: Callable[[Tree], Tree] | None = None,
        ingested: Run | None = None,
        **changes: Any,
    ) -> None:
        """Change fields of the manifest, and then have `publish` change them in memory.

        The caller holds `lock`, from before it looked at those fields.
        """
        manifest = replace(self._next_manifest(edit, None, ingested is not None), **changes)
        self._install(manifest, None, ingested, publish)

    def let_values_go(self) -> None:
        """Take the second step, for the files of values that are leaving."""
        view = self._store.tip.view
        if leaving := view.manifest.leaving:
            is_needed = any(memtable.has_references for memtable in view.memtables)
            del view
            if not is_needed or not all(each.last_seq for each in leaving):
                self.install()
                self._reaper.sweep()

    def _hear_all_commits(self) -> None:
        """Those of other handles."""

    def _leaving(
        self, old: Manifest, tree: Tree, flushed: Memtable | None, flushed_seq: int
    ) -> tuple[Leaving, ...]:
        leaving = [Leaving(file, 0) for file in old.tree.value_files.values()]
        if old.leaving:
            self._hear_all_commits()
            seq, view = self._store.tip.seq, self._store.tip.view
            if any(each.has_references and each is not flushed for each in view.memtables):
                dated = (Leaving(file, last_seq or seq) for file, last_seq in old.leaving)
                leaving += (each for each in dated if each.last_seq > flushed_seq)
        return tuple(each for each in leaving if each.file.number not in tree.value_files)

    def settle(self) -> None:
        """Take back an ingest that a failed install may have left on disk. Needs the gate."""
        if self._ingest_in_doubt:
            self.install()

    def _install(
        self,
        manifest: Manifest,
        flushed: Memtable | None = None,
        ingested: Run | None = None,
        publish: Callable[[], None] = lambda: None,
    ) -> None:
        tip = self._store.tip
        number = self.next_number()
        manifest = replace(manifest, next_file=number + 1)
        runs = self._store.tables.runs(manifest.tree)
        values = self._store.tables.values(manifest)
        retired = {r.seq for r in range_deletes(tip.view, 0, manifest.flushed_seq)}
        retired -= {r.seq for r in manifest.range_deletes}

        def before_rename() -> None:
            self.in_doubt = True
            self._ingest_in_doubt |= ingested is not None
            self._reaper.expect(number, manifest)

        try:
            write_manifest(self._store.directory, number, manifest, before_rename)
        finally:
            if (board := tip.board) is not None:
                board.announce_manifest(number)
        tip.install(manifest, runs, values, flushed, retired, ingested, publish)
        self.in_doubt = self._ingest_in_doubt = False
        self._reaper.confirm(number, manifest)
        tip.log.retire(manifest.first_log)

    def _next_manifest(
        self, edit: Callable[[Tree], Tree] | None, flushed: Memtable | None, ingest: bool
    ) -> Manifest:
        store, tip, retention = self._store, self._store.tip, self._store.retention
        old = store.manifest
        flushed_seq = tip.seq + 1 if ingest else old.flushed_seq
        if flushed is not None:
            flushed_seq = max(flushed_seq, flushed.last_seq)
        synced_seq = max(flushed_seq, tip.synced_seq)
        watermark = min(retention.watermark(), synced_seq)
        if invariants.enabled:
            invariants.require(watermark >= old.watermark, "the watermark never falls")
            invariants.require(
                flushed is None or flushed is tip.oldest_frozen(), "flushes in order"
            )
        ranges = old.range_deletes + range_deletes(tip.view, old.flushed_seq, flushed_seq)
        tree = edit(old.tree) if edit else old.tree
        if ranges:
            tree = tree.mapped(lambda table: charge(table, ranges, store.tables.share_between))
        if any(partition.dropped for partition in store.catalog.all()):
            oldest = retention.seqs(retention.others())[:1]
            store.catalog.forget_dropped(min(old.flushed_seq, watermark, *oldest))
        return replace(
            old,
            first_log=flushed.next_log if flushed is not None else old.first_log,
            flushed_seq=flushed_seq,
            synced_seq=synced_seq,
            watermark=watermark,
            watermark_time=tip.pins.watermark_time,
            settings=retention.settings,
            tree=tree,
            range_deletes=still_needed(ranges, tree, watermark),
            snapshots=saved_snapshots(retention.named),
            keyspaces=store.catalog.saved(flushed_seq),
            epochs=retention.timeline.between(watermark, synced_seq),
            leaving=self._leaving(old, tree, flushed, flushed_seq),
        )
