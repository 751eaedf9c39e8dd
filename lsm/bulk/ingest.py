"""Bulk loads: sort into tables beside the store, then adopt them in one commit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from compaction.horizon import NEWEST_ONLY
from compaction.surroundings import Surroundings
from compaction.tables import Debt, Garbage, Written, weight
from lsm.bulk.loader import Loader
from lsm.disk.directory import Directory
from lsm.disk.run_writer import RunWriter, open_streams, threads_to_spare
from lsm.engine.writer import Writer
from lsm.errors import Error
from lsm.memtable.streams import SortedStream
from lsm.state.partition import Lens, Partition
from lsm.upkeep.mappings import leave_mappings_if_short
from lsm.upkeep.priority import yield_to_favoured
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.record import replace
from sstable.salvage import Row, RowStream
from sstable.stream import Stream
from sstable.table import Table

SMALLEST_SORT = 1 << 20


def ingest(
    writer: Writer, lens: Lens, pairs: Any, progress: Callable[[int, int | None], object] | None
) -> int:
    writer.store.tip.check_writable()
    lens.partition.check_live()
    with run_writer(writer) as output:
        sort_size = max(writer.store.options.memtable_size, SMALLEST_SORT)
        written = sort_into_tables(pairs, lens, output, sort_size, progress)
        return adopt(writer, [lens.partition], written)


def ingest_rows(writer: Writer, partitions: Sequence[Partition], rows: Iterable[Row]) -> int:
    """Load several keyspaces as one commit. `rows` are as stored, in order, and each key once."""
    with run_writer(writer) as output:
        written = output.write_run([RowStream(rows)], NEWEST_ONLY, Surroundings(), 0)
        return adopt(writer, partitions, written)


def run_writer(writer: Writer) -> RunWriter:
    threads = threads_to_spare() if writer.store.options.background else 0
    return writer.compactor.writer(threads=threads, check=writer.store.tip.check_writable)


def sort_into_tables(
    pairs: Iterable[Any],
    lens: Lens,
    output: RunWriter,
    sort_size: int,
    progress: Callable[[int, int | None], object] | None = None,
) -> list[Written]:
    """One run with the last value of each key. `progress` hears of pairs read, and their total."""
    loader = Loader(iter(pairs.items() if hasattr(pairs, "items") else pairs), lens, sort_size)
    spiller = output.for_scratch()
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
        runs = [[open_unlisted(output.directory, each) for each in spill] for spill in spills]
        written = output.write_run(streams + open_streams(runs), NEWEST_ONLY, Surroundings(), 0)
        used = {file.number for table in written for file in table.files}
        spiller.begun += [(n, "values") for n in output.values.known.keys() - used]
    finally:
        for file in spiller.begun:
            with suppress(OSError, Error):  # the next open or close deletes it
                output.directory.remove(output.directory.name(*file))
    if progress is not None:
        progress(loader.count, loader.count)
    return written


def open_unlisted(directory: Directory, written: Written) -> Table:
    """A table that no manifest lists, to be streamed."""
    file = TableFile(directory.name(written.number, "table"), directory)
    return Table(file, written.summary, BlockCache(0))


def adopt(writer: Writer, partitions: Sequence[Partition], written: Sequence[Written]) -> int:
    """Commit a run of synced tables in the store's directory, each key in them once."""
    tip, scheduler = writer.store.tip, writer.scheduler
    if not written:
        return tip.seq
    await_room(writer)
    with scheduler.gate.hold():
        tip.check_writable()
        scheduler.flush()
        for partition in partitions:
            partition.check_live()
        with writer.installer.lock.hold():
            seq = install_run(writer, written)
    writer.reaper.sweep()
    scheduler.follow_up()
    return seq


def await_room(writer: Writer) -> None:
    """Older versions must lie in older runs, so the memtables go first: most of them here, before
    writers are held back, and the rest under the gate.
    """
    writer.scheduler.flush()
    writer.scheduler.run_epoch_if_due()
    leave_mappings_if_short(writer.store)
    writer.admission.wait_for_upkeep()
    yield_to_favoured(writer.store)


def install_run(writer: Writer, written: Sequence[Written], **changes: Any) -> int:
    """Make the tables the next commit, with what else `Installer.amend` is to change.

    The caller has flushed under the gate, and holds that and the installer's lock.
    """
    store = writer.store
    seq = store.tip.seq + 1
    stamped = [
        each._replace(
            summary=replace(each.summary, stamp=seq, min_seq=seq, max_seq=seq),
            garbage=Garbage(
                debts=tuple(Debt(seq, seq, debt.size) for debt in each.garbage.debts),  # deletes
                expiries=each.garbage.expiries,
            ),
            samples=[(key, seq) for key, _ in each.samples],
        )
        for each in written
    ]
    run = writer.compactor.with_figures(stamped, store.tree.runs, seq)
    store.retention.note_later_time()
    writer.installer.amend(run, **changes)
    writer.compactor.counters.keys_ingested += sum(table.keys for table in run)
    writer.compactor.counters.bytes_ingested += weight(run)
    return seq
