"""Bulk loads: sort into tables beside the store, then adopt them in one commit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from compaction.horizon import Horizon
from compaction.surroundings import Surroundings
from compaction.tables import Garbage, Written
from lsm.bulk.loader import Loader
from lsm.disk.directory import Directory
from lsm.disk.run_writer import RunWriter, open_streams, threads_to_spare
from lsm.engine.writer import Engine
from lsm.errors import Error
from lsm.memtable.streams import SortedStream
from lsm.state.partition import Lens, Partition
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.run import Run
from sstable.stream import Stream
from sstable.table import Table

SMALLEST_SORT = 1 << 20
NEWEST_ONLY = Horizon(watermark=1 << 62)


def ingest(
    engine: Engine, lens: Lens, pairs: Any, progress: Callable[[int, int | None], object] | None
) -> int:
    store = engine.store
    store.core.check_writable()
    lens.partition.check_live()
    threads = threads_to_spare() if store.options.background else 0
    with engine.compactor.writer(threads=threads, check=store.core.check_writable) as writer:
        sort_size = max(store.options.memtable_size, SMALLEST_SORT)
        written = sort_into_tables(pairs, lens, writer, sort_size, progress)
        return adopt(engine, lens.partition, written)


def sort_into_tables(
    pairs: Iterable[Any],
    lens: Lens,
    writer: RunWriter,
    sort_size: int,
    progress: Callable[[int, int | None], object] | None = None,
) -> list[Written]:
    """One run with the last value of each key. `progress` hears of pairs read, and their total."""
    loader = Loader(iter(pairs.items() if hasattr(pairs, "items") else pairs), lens, sort_size)
    spiller = writer.for_scratch()
    spills: list[list[Written]] = []
    streams: list[Stream] = []
    try:
        # Each spill is a later commit than the one before, so the rule keeps the last duplicate.
        while memtable := loader.fill(len(spills) + 1):
            streams = [SortedStream(memtable)]
            del memtable
            if not loader.exhausted:
                spills.append(spiller.write_run(streams, NEWEST_ONLY, Surroundings(), 0))
                streams = []
                if progress is not None:
                    progress(loader.count, None)
        runs = [[open_unlisted(writer.directory, each) for each in spill] for spill in spills]
        written = writer.write_run(streams + open_streams(runs), NEWEST_ONLY, Surroundings(), 0)
    finally:
        for number in spiller.numbers:
            with suppress(OSError, Error):  # the next open or close deletes it
                writer.directory.remove(writer.directory.name(number, "table"))
    if progress is not None:
        progress(loader.count, loader.count)
    return written


def open_unlisted(directory: Directory, written: Written) -> Table:
    """A table that no manifest lists, to be streamed."""
    file = TableFile(directory.name(written.number, "table"), directory)
    return Table(file, written.summary, BlockCache(0))


def adopt(engine: Engine, partition: Partition, written: Sequence[Written]) -> int:
    """Commit a run of synced tables in the store's directory, each key in them once."""
    store, core, upkeep = engine.store, engine.store.core, engine.upkeep
    if not written:
        return core.seq
    # Older versions must lie in older runs, so the memtables go first: most of them before
    # writers are held back, and the rest after.
    upkeep.flush()
    upkeep.run_epoch_if_due()
    engine.admission.wait_for_upkeep()
    engine.admission.yield_to_favoured()
    with upkeep.gate.hold():
        core.check_writable()
        upkeep.flush()
        partition.check_live()
        seq = core.seq + 1
        stamped = [
            Written(
                each.number,
                replace(each.summary, stamp=seq, min_seq=seq, max_seq=seq),
                Garbage(),
                [(key, seq) for key, _ in each.samples],
            )
            for each in written
        ]
        run = engine.compactor.enqueue(stamped, store.tree.runs, seq)
        store.retention.note_later_time()
        ingested = Run([store.tables.get(table) for table in run])
        try:
            engine.installer.install(lambda tree: tree.with_fresh_run(run), ingested=ingested)
        finally:
            del ingested  # or a traceback would keep the files from being deleted
    engine.compactor.counters.bytes_ingested += sum(table.data_bytes for table in run)
    engine.reaper.sweep()
    upkeep.follow_up()
    return seq
