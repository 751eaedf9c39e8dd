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

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from compaction.garbage import charge, still_needed
from compaction.horizon import RangeDelete
from compaction.tables import TableInfo, Tree
from lsm import invariants
from lsm.base.locks import Rank
from lsm.disk.manifest import Leaving, Manifest, write_manifest
from lsm.errors import Error
from lsm.memtable.arena import Memtable
from lsm.state.loaded import LoadedStore
from lsm.state.pinning import pin_twin
from lsm.state.pins import Pin
from lsm.state.retention import saved_snapshots
from lsm.state.view import View
from lsm.upkeep.reaper import Reaper
from sstable.record import replace


def range_deletes(view: View, after: int, through: int) -> tuple[RangeDelete, ...]:
    tombstones = view.ranges.tombstones[:]
    return tuple(
        RangeDelete(t.start, t.stop, t.seq) for t in tombstones if after < t.seq <= through
    )


class Installer:
    """A manifest that has appeared is never taken back: see `Peers.settle`."""

    def __init__(self, store: LoadedStore, reaper: Reaper) -> None:
        self._store = store
        self._reaper = reaper
        self.lock = store.peers.lock(Rank.INSTALL)
        # Guarded by `lock`. They keep the new snapshots of a manifest until the tip has adopted it
        # or it is known to be absent, which after a failure may be long after the call.
        self._stand_ins: list[Pin] = []

    def install(
        self, edit: Callable[[Tree], Tree] | None = None, *, flushed: Memtable | None = None
    ) -> None:
        """Apply `edit` to the tree, and save the rest of the store's state as it is."""
        with self.lock.hold():
            self._write(self._next_manifest(edit, flushed, False))

    def amend(
        self,
        ingested: Sequence[TableInfo] = (),
        named: dict[str, Pin] | None = None,
        **changes: Any,
    ) -> None:
        """Change fields of the manifest, or its `named` snapshots. An `ingested` run is the next
        commit. The caller holds `lock`, from before it looked at what it changes.
        """
        store = self._store
        if named is not None:
            changes["snapshots"] = saved_snapshots(named)
        manifest = self._next_manifest(lambda t: t.with_fresh_run(ingested), None, bool(ingested))
        if ingested:
            store.peers.board.note_commit(store.tip.clock.now())
        self._write(replace(manifest, **changes), (named or {}).values())

    def let_values_go(self) -> None:
        """Take the second step, for the files of values that are leaving."""
        view = self._store.tip.view
        if leaving := view.manifest.leaving:
            is_needed = any(memtable.has_references for memtable in view.memtables)
            del view
            if not is_needed or not all(each.last_seq for each in leaving):
                self.install()
                self._reaper.sweep()

    def _leaving(
        self, old: Manifest, tree: Tree, flushed: Memtable | None, flushed_seq: int
    ) -> tuple[Leaving, ...]:
        leaving = [Leaving(file, 0) for file in old.tree.value_files.values()]
        if old.leaving:
            self._store.peers.await_commit()
            self._store.tip.catch_up()
            seq, view = self._store.tip.seq, self._store.tip.view
            if any(each.has_references and each is not flushed for each in view.memtables):
                dated = (Leaving(file, last_seq or seq) for file, last_seq in old.leaving)
                leaving += (each for each in dated if each.last_seq > flushed_seq)
        return tuple(each for each in leaving if each.file.number not in tree.value_files)

    def _write(self, manifest: Manifest, pins: Iterable[Pin] = ()) -> None:
        store, peers = self._store, self._store.peers
        if invariants.enabled:
            is_newest = store.tip.view.lease.number >= peers.board.manifest
            invariants.require(is_newest, "a manifest edits the newest")
        with peers.claim():
            number = peers.board.take_number()
            manifest = replace(manifest, next_file=number + 1)
            store.leases.expect(number, manifest)
            try:
                self._stand_ins = [pin_twin(store.tip, p, True) for p in pins if p.name is None]
                before_rename = partial(peers.board.expect_manifest, number)
                write_manifest(store.directory, number, manifest, before_rename)
                peers.announce(number)
                store.tip.catch_up()
                self._stand_ins = []
            except BaseException:
                # If it has appeared, it holds from now, and not from some later job's `settle`.
                with suppress(OSError, Error):
                    peers.settle()
                    self._stand_ins = []
                raise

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
            tree=tree,
            range_deletes=still_needed(ranges, tree, watermark),
            keyspaces=store.catalog.saved(flushed_seq),
            epochs=retention.timeline.between(watermark, synced_seq),
            leaving=self._leaving(old, tree, flushed, flushed_seq),
        )
