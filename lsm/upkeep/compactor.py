"""Carries out flushes and merges: one of each at a time, beside readers and writers."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import accumulate, chain

from compaction.garbage import with_figures
from compaction.horizon import Horizon
from compaction.picker import BOTTOM, Job
from compaction.policy import Leveled
from compaction.surroundings import Surroundings
from compaction.tables import TableInfo, Tables, Tree, Written, span, weight
from compaction.value_files import is_incompressible, vacated_by, with_heavy_shadow
from lsm.base.locks import Rank
from lsm.base.logs import warn
from lsm.disk.run_writer import RunWriter, open_streams
from lsm.memtable.arena import Memtable
from lsm.memtable.streams import SortedStream
from lsm.state.loaded import LoadedStore, closed
from lsm.upkeep.installer import Installer, range_deletes
from lsm.upkeep.reaper import Reaper
from lsm.upkeep.space import warn_of_forgotten_snapshots

EVERYTHING = (b"", b"\xff" * 6)


class Counters:
    """For `stats` only, so no lock guards them."""

    flushes: int = 0
    compactions: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    bytes_ingested: int = 0
    keys_ingested: int = 0
    bytes_pruned: int = 0  # that flushes left out
    stalls: int = 0
    stall_seconds: float = 0.0


def bounds(tables: Iterable[TableInfo]) -> list[tuple[bytes, bytes]]:
    return [(table.smallest, table.largest) for table in tables]


class Compactor:
    def __init__(
        self, store: LoadedStore, policy: Leveled, installer: Installer, reaper: Reaper
    ) -> None:
        self._policy = policy
        self._store = store
        self._installer = installer
        self._reaper = reaper
        self.flush_lock = store.peers.lock(Rank.FLUSH)
        self.merge_lock = store.peers.lock(Rank.MERGE)
        self.merges_stopped = False
        self.counters = Counters()

    def flush_one(
        self, still_wanted: Callable[[], bool] = lambda: True, *, wait: bool = True
    ) -> bool:
        """Write the oldest frozen memtable as a run of level 0. False if there is none, or if
        another handle is flushing and we are not to `wait`.
        """
        with self.flush_lock.hold(False):
            if self._store.tip.oldest_frozen() is None or not self.flush_lock.widen(wait):
                return False
            memtable = self._store.tip.oldest_frozen()
            if memtable is None or not still_wanted():
                return False
            self._flush(memtable)
            del memtable
            self.counters.flushes += 1
            warn_of_forgotten_snapshots(self._store)
        self._reaper.sweep()
        return True

    def _flush(self, memtable: Memtable) -> None:
        store, last_seq = self._store, memtable.last_seq
        store.retention.note_later_time()
        horizon = store.retention.horizon(through=last_seq)
        view = store.tip.view
        newer = view.memtables[: view.memtables.index(memtable)]
        has_newer_deltas = any(each.has_appends for each in newer)
        around = Surroundings(
            range_deletes(view, view.manifest.flushed_seq, last_seq),
            bounds(view.manifest.tree.tables),
            [EVERYTHING] if has_newer_deltas else [],
            store.tip.seq if has_newer_deltas else last_seq,
        )
        older = view.manifest.tree.runs
        compress = self._policy.compresses_flush(memtable.data_bytes)
        with self.writer(compress=compress, settled=False) as writer:
            writer.values.known |= view.manifest.value_files
            cached = self._fits_in_cache(memtable.data_bytes)
            writer.values.offer_log(memtable, lambda: self._sync_through(last_seq), cached)
            streams = [SortedStream(memtable)]
            written = writer.write_run(list(streams), horizon, around, last_seq, self._cuts(older))
            store.retention.check_kept(horizon)
            if around.has_placeholders and has_newer_deltas:
                self._sync_through(around.last_delta)
            run = self.with_figures(written, older, last_seq)
            self._installer.install(lambda tree: tree.with_fresh_run(run), flushed=memtable)
        self.counters.bytes_pruned += max(0, memtable.data_bytes - weight(run))

    def _fits_in_cache(self, more: int = 0) -> bool:
        return weight(self._store.tree.tables) + more <= self._store.options.cache_size

    def _sync_through(self, seq: int) -> None:
        if self._store.tip.synced_seq < seq:
            self._store.tip.sync()

    def horizon(self) -> Horizon:
        """For tables, which must not depend on a commit that the log could still lose."""
        return self._store.retention.horizon(through=self._store.manifest.flushed_seq)

    def run(
        self, job: Job, *, threads: int = 0, on_read: Callable[[int], object] | None = None
    ) -> int:
        """Returns the bytes freed. The caller picks the job, and runs it, under `merge_lock`."""
        self._check_merging()
        numbers = {table.number for table in job.tables}
        made: list[TableInfo] = []
        freed = 0

        def edit(tree: Tree) -> Tree:
            nonlocal freed
            # A flush may have charged the inputs with range deletes since they were picked.
            inputs = [table for table in tree.tables if table.number in numbers]
            edited = tree.replacing(inputs, inputs if job.action == "move" else made, job.target)
            freed = tree.disk_bytes - edited.disk_bytes
            return edited

        settled = job.settles(self._store.tree)
        with self.writer(settled=settled, threads=threads, check=self._check_merging) as writer:
            if job.action == "merge":
                made += self._merge(job, writer, on_read)
            self._installer.install(edit)
        self.counters.compactions += 1
        self._reaper.sweep()
        self._installer.let_values_go()
        return freed

    def let_values_go(self) -> None:
        self._installer.let_values_go()

    def _merge(
        self, job: Job, writer: RunWriter, on_read: Callable[[int], object] | None
    ) -> list[TableInfo]:
        store = self._store
        horizon = self.horizon()
        view = store.tip.view  # after the horizon: a delta that it lacks was written later
        tree, flushed_seq = view.manifest.tree, view.manifest.flushed_seq
        smallest, largest = span(job.tables)
        inputs = {table.number for table in job.tables}
        newer = (t for t in chain(*tree.runs[: job.target]) if t.number not in inputs)
        newer_deltas = bounds(table for table in newer if table.has_appends)
        last_delta = flushed_seq
        if any(memtable.has_appends for memtable in view.memtables):
            newer_deltas, last_delta = [EVERYTHING], store.tip.seq
        older = tree.below(job.target)
        around = Surroundings(
            (r for r in view.manifest.range_deletes if r.start <= largest and smallest < r.stop),
            bounds(chain(*older)),
            newer_deltas,
            last_delta,
        )
        values = view.values
        writer.values.known |= tree.value_files
        compress = store.options.shape.compress
        if not self._fits_in_cache() and is_incompressible(job.tables, compress):
            writer.values.least = writer.values.medium
        del view  # or it would keep memtables alive for the length of the merge

        def count(size: int) -> None:
            self._check_merging()
            self.counters.bytes_read += size
            store.peers.board.beat()
            if on_read is not None:
                on_read(size)

        streams = open_streams([list(map(store.tables.get, run)) for run in job.inputs], count)
        in_place = len(job.inputs) == 1  # cutting would undo a merge of undersized tables
        cuts = [] if in_place else self._cuts(older)
        last_seq = max(table.max_seq for table in job.tables)
        vacated = vacated_by(job, writer.values.file_size)
        written = writer.write_run(
            streams, horizon, around, last_seq, cuts, source=values, vacated=vacated
        )
        store.retention.check_kept(horizon)
        for file, fault in writer.values.stuck.items():
            if all(known != file for _, known in self._policy.stuck):
                warn(store.directory.path, f"a damaged value keeps its file in use: {fault}")
            self._policy.stuck.update((table.number, file) for table in written)
        if around.has_placeholders:
            self._sync_through(last_delta)
        return self.with_figures(written, older, flushed_seq)

    def with_figures(
        self, written: list[Written], older: tuple[Tables, ...], ranges_seen: int
    ) -> list[TableInfo]:
        tables, run = self._store.tables, []
        for each in written:
            info = with_figures(each, older, tables.may_contain, ranges_seen)
            opened = tables.get(info)  # so that its filter is read at most once
            run.append(with_heavy_shadow(info, older, tables.may_contain))
            del opened
        return run

    def writer(
        self,
        *,
        compress: bool = True,
        settled: bool = True,
        threads: int = 0,
        check: Callable[[], None] | None = None,
    ) -> RunWriter:
        """A writer whose files are deleted if the block fails before a manifest lists them."""
        store = self._store

        def count(size: int) -> None:
            self.counters.bytes_written += size
            store.peers.board.beat()
            (check or store.directory.check_open)()

        return RunWriter(
            store.directory,
            store.peers.board.take_number,
            table_size=store.options.table_size,
            compress=compress and store.options.shape.compress,
            separation=store.options.separation,
            settled=settled,
            threads=threads,
            on_write=count,
            on_failure=self._reaper.discard,
            claim=store.peers.claim(),
        )

    def _cuts(self, older: tuple[Tables, ...]) -> list[bytes]:
        """Edges of the bottom level's tables, about two full tables apart."""
        bottom = older[BOTTOM] if older else ()
        stride = 2 * self._store.options.table_size
        ends = accumulate(table.data_bytes for table in bottom)
        firsts = {
            (end - 1) // stride: t.largest + b"\0" for end, t in zip(ends, bottom, strict=True)
        }
        return list(firsts.values())[:-1]

    def _check_merging(self) -> None:
        if self.merges_stopped:
            raise closed()
