"""Salvages a damaged store into a new one, in one merge of all that can still be read."""

from __future__ import annotations

import heapq
import os
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from compaction.garbage import still_needed, with_figures
from compaction.horizon import Horizon, RangeDelete
from compaction.picker import BOTTOM
from compaction.surroundings import Surroundings
from compaction.tables import TableInfo, Tables, Tree, overlapping
from lsm.base.options import OnProgress, Options, Path, callback
from lsm.disk.directory import Directory
from lsm.disk.draft import Draft, drafting
from lsm.disk.listing import Listing
from lsm.disk.locking import without_writer
from lsm.disk.manifest import Manifest, SavedKeyspace, new_store_id, read_manifest
from lsm.disk.mixtures import check_unmixed
from lsm.disk.run_writer import RunWriter
from lsm.disk.table_set import TableSet
from lsm.errors import CorruptionError, Error
from lsm.rescue.losses import Gap, LostCommits, RepairReport
from lsm.rescue.salvage import Damage, LogSalvage, TableSalvage, table_order
from lsm.state.kinds import APART, APPEND, DELETE, TOO_OLD, split_parts
from lsm.state.loaded import survey
from lsm.state.partition import Partition
from lsm.values.reader import pieces_of
from sstable.salvage import Row, RowStream

__all__ = ["RepairReport", "repair"]


def repair(path: Path, into: Path, *, progress: OnProgress = None) -> RepairReport:
    """Copy all that is readable of the store at `path` to the empty or missing directory `into`.

    Never changes `path`, which must not be open for writing. `progress(done, total)` hears of the
    bytes of tables read.

    Cost: it reads and rewrites the whole store.
    """
    callback("progress", progress)
    source = Directory(path)
    # Locked, or the files that a writer replaced meanwhile would be reported as lost.
    with without_writer(source):
        try:
            listing = survey(source)
        except CorruptionError:
            listing = source.listing()
        check_unmixed(source, listing)
        with drafting(into, source.path) as draft:
            return _Repair(source, listing, progress).write(draft)


class _Repair:
    def __init__(self, source: Directory, listing: Listing, progress: OnProgress) -> None:
        self._source = source
        self._numbers = listing.numbers
        self._damage = Damage()
        self._manifest = self._read_manifest()
        self._tables = TableSalvage(source, self._damage)
        self._progress = progress or (lambda done, total: None)
        self._done = 0
        self._total = self._table_bytes()

    def write(self, draft: Draft) -> RepairReport:
        log = self._read_log()
        old = self._manifest or self._guess_manifest(log)
        seq = max(log.seq, old.flushed_seq)
        ranges = (*old.range_deletes, *log.range_deletes)
        snapshots = tuple(sorted(saved.seq for saved in old.snapshots))
        # Expiry and the cap on versions can wait for the new store's own merges.
        horizon = Horizon(old.watermark, snapshots)
        run = self._merge(draft, log, horizon, ranges, seq)
        tree = Tree().replacing((), run, BOTTOM)
        keyspaces = tuple(
            each._replace(dropped=each.dropped or log.drops.get(_prefix(each.number), 0))
            for each in old.keyspaces
        )
        self._progress(self._total, self._total)
        draft.finish(
            Manifest(
                store_id=new_store_id(),
                flushed_seq=seq,
                synced_seq=seq,
                watermark=old.watermark,
                watermark_time=old.watermark_time,
                settings=old.settings,
                tree=tree,
                range_deletes=still_needed(ranges, tree, old.watermark),
                snapshots=old.snapshots,
                keyspaces=keyspaces,
                next_keyspace=old.next_keyspace,
                epochs=old.epochs,
            )
        )
        appended = [row[0] for row in log.rows if row[2] == APPEND]
        gaps = [
            gap._replace(older_values=True) if _any_within(appended, gap) else gap
            for gap in sorted(self._tables.gaps)
        ]
        return RepairReport(
            path=self._source.path,
            into=draft.directory.path,
            seq=seq,
            versions=sum(table.entries for table in run),
            damage=tuple(self._damage.faults),
            lost_ranges=tuple(lost for gap in gaps for lost in gap.by_keyspace(keyspaces)),
            lost_commits=tuple(log.lost),
            manifest_lost=self._manifest is None,
        )

    def _read_manifest(self) -> Manifest | None:
        """Only the newest will do: an older one would pass a shorter history off as whole."""
        if not self._numbers["manifest"]:
            pattern = f"{self._source.path}/*.manifest"
            self._damage.note(CorruptionError("the manifest is missing", pattern))
            return None
        path = self._source.name(self._numbers["manifest"][-1], "manifest")
        with self._damage.noted(path):
            return read_manifest(self._source, path)
        return None

    def _read_log(self) -> LogSalvage:
        manifest, numbers = self._manifest, self._numbers["log"]
        log = LogSalvage(self._source, self._damage, manifest.flushed_seq if manifest else 0)
        if manifest:
            live = [number for number in numbers if number >= manifest.first_log]
            log.read(manifest.store_id, manifest.first_log, live, manifest.synced_seq)
        elif numbers:
            log.read(None, numbers[0], numbers, 0)
        return log

    def _guess_manifest(self, log: LogSalvage) -> Manifest:
        """The last commit and the keyspaces, from a first pass over the tables."""
        scout = TableSalvage(self._source, self._damage)
        flushed, numbers = 0, {_keyspace_number(row[0]) for row in log.rows}
        for number in self._numbers["table"]:
            for key, seq, _, _ in scout.rows(number, None, _always, self._count):
                flushed = max(flushed, seq)
                numbers.add(_keyspace_number(key))
        log.lost = [
            LostCommits(max(lost.first, flushed + 1), lost.last)
            for lost in log.lost
            if lost.last is None or lost.last > flushed
        ]
        seq, now = max(flushed, log.seq), time.time()
        keyspaces = self._guess_keyspaces(sorted(n for n in numbers if 0 < n < 1 << 30))
        return Manifest(
            store_id=new_store_id(),
            flushed_seq=seq,
            watermark=seq,
            watermark_time=now,
            keyspaces=keyspaces,
            next_keyspace=keyspaces[-1].number + 1 if keyspaces else 1,
            epochs=((now, seq),),
        )

    def _guess_keyspaces(self, numbers: list[int]) -> tuple[SavedKeyspace, ...]:
        """A number is never used twice, so any older manifest has the right name for it."""
        known: dict[str, SavedKeyspace] = {}
        older = sorted((n, kind) for kind in ("held", "manifest") for n in self._numbers[kind])
        for number, kind in older:
            with suppress(Error, OSError):
                manifest = read_manifest(self._source, self._source.name(number, kind))
                known |= {each.name: each._replace(dropped=0) for each in manifest.keyspaces}
        named = {each.number: each for each in known.values()}
        return tuple(
            named.get(n) or SavedKeyspace(n, f"recovered-{n}", "bytes", "bytes", 0) for n in numbers
        )

    def _merge(
        self,
        draft: Draft,
        log: LogSalvage,
        horizon: Horizon,
        ranges: tuple[RangeDelete, ...],
        seq: int,
    ) -> list[TableInfo]:
        if self._manifest:
            runs = self._manifest.tree.runs
            sources = [self._run_rows(run, runs[:i] + runs[i + 1 :]) for i, run in enumerate(runs)]
        else:
            numbers = reversed(self._numbers["table"])
            sources = [self._tables.rows(n, None, _always, self._count) for n in numbers]
        rows = self._mended(self._with_values(heapq.merge(log.rows, *sources, key=table_order)))
        writer = RunWriter(
            draft.directory,
            draft.next_number,
            table_size=Options.table_size,
            compress=True,
            separation=Options().separation,
        )
        around = Surroundings(ranges, last_delta=seq)
        written = writer.write_run([RowStream(rows)], horizon, around, seq)
        return [with_figures(each, (), lambda table, key: False, seq) for each in written]

    def _run_rows(self, run: Tables, others: tuple[Tables, ...]) -> Iterator[Row]:
        for table in run:
            has_older = partial(self._has_other_versions, table, others)
            yield from self._tables.rows(table.number, table, has_older, self._count)

    def _has_other_versions(
        self, table: TableInfo, others: tuple[Tables, ...], first: bytes, last: bytes
    ) -> bool:
        """Older ones may come back, and newer appends may have lost their base."""
        return table.entries > table.keys or any(
            other.min_seq < table.max_seq or other.has_appends
            for run in others
            for other in overlapping(run, first, last)
        )

    def _with_values(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Read each large value. A version whose value is damaged is lost, and no other."""
        source = self._source
        listed = self._manifest.value_files if self._manifest else ()
        values = TableSet(source, 0).value_reader({*self._numbers["values"], *listed})
        for key, seq, kind, value in rows:
            if kind < APART:
                yield key, seq, kind, value
                continue
            plain, stamp, parts = split_parts(kind, value)
            path = source.name(next((piece[0] for piece in pieces_of(parts)), 0), "values")
            content = None
            with self._damage.noted(path):
                content = values.read(parts)
            if content is None:
                self._tables.gaps.append(Gap(key, key, True, os.path.basename(path)))
            else:
                yield key, seq, plain, stamp + content

    def _mended(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Each version once, and no `max_versions` marker that a loss has brought to the top."""
        last_key, last_seq, covered = None, 0, False
        for key, seq, kind, value in rows:
            if key != last_key:
                covered = False
            elif seq == last_seq:
                continue
            last_key, last_seq = key, seq
            if kind == TOO_OLD and not covered and self._is_in_doubt(key):
                kind, value = DELETE, b""
            covered |= kind != APPEND
            yield key, seq, kind, value

    def _is_in_doubt(self, key: bytes) -> bool:
        return not self._manifest or any(gap.first <= key <= gap.last for gap in self._tables.gaps)

    def _table_bytes(self) -> int:
        if self._manifest:
            return sum(table.size for table in self._manifest.tree.tables)
        return 2 * self._source.disk_bytes()["table"]

    def _count(self, size: int) -> None:
        self._done += size
        self._progress(self._done, self._total)


def _any_within(keys: list[bytes], gap: Gap) -> bool:
    return bisect_left(keys, gap.first) < bisect_right(keys, gap.last)


def _always(first: bytes, last: bytes) -> bool:
    return True


def _prefix(number: int) -> bytes:
    return Partition(number, None, "bytes", "bytes").prefix


def _keyspace_number(key: bytes) -> int:
    return int.from_bytes(key[1:5], "big") if key[0] == 0xFF else key[0]
