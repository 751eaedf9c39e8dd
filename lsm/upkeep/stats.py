"""Figures that cost no more than a look at the directory."""

from __future__ import annotations

from compaction.garbage import queue_length
from compaction.tables import LEVELS, Tables, data_bytes
from lsm.base.results import dataclass
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Counters
from lsm.upkeep.reaper import held_bytes


@dataclass(frozen=True)
class Level:
    level: int
    runs: int
    tables: int
    entries: int
    data_bytes: int  # before compression
    disk_bytes: int


@dataclass(frozen=True)
class Stats:
    """Counts of events run from when this handle was opened."""

    seq: int
    watermark: int
    gc: str
    keep_history: float
    max_versions: int | None
    snapshots: int
    levels: list[Level]
    disk_bytes: int  # of every file in the directory
    log_bytes: int
    held_bytes: int  # of replaced files that readers in other processes still hold
    memtable_bytes: int
    range_deletes: int
    gc_queue_length: int  # tables with something to shed, now or when its readers go
    cache_bytes: int
    cache_hits: int
    cache_misses: int
    write_amplification: float  # bytes written to the log and to tables, over bytes committed
    table_bytes_read: int  # by merges
    table_bytes_written: int
    keys_ingested: int  # distinct within each ingest
    flushes: int
    compactions: int
    syncs: int
    stalls: int
    stall_seconds: float
    value_files: int = 0  # which hold large values, apart from the tables
    value_file_bytes: int = 0
    value_bytes_in_use: int = 0  # of those, what tables still refer to


def _level(number: int, runs: tuple[Tables, ...]) -> Level:
    tables = [table for run in runs for table in run]
    return Level(
        level=number,
        runs=sum(map(bool, runs)),
        tables=len(tables),
        entries=sum(table.entries for table in tables),
        data_bytes=data_bytes(tables),
        disk_bytes=sum(table.size for table in tables),
    )


def gather(store: LoadedStore, counters: Counters) -> Stats:
    tip, cache = store.tip, store.tables.cache
    view, seq = tip.capture(False)
    tree = view.manifest.tree
    levels = [tree.fresh, *((run,) for run in tree.runs[-LEVELS:])]
    on_disk = store.directory.disk_bytes()
    committed = tip.bytes_committed + counters.bytes_ingested
    written = tip.bytes_committed + counters.bytes_written
    return Stats(
        seq=seq,
        watermark=store.retention.watermark(),
        **vars(store.retention.settings),
        snapshots=len(store.retention.registered()),
        levels=[_level(number, runs) for number, runs in enumerate(levels)],
        disk_bytes=sum(on_disk.values()),
        log_bytes=on_disk["log"],
        held_bytes=held_bytes(store.directory, view.manifest) if on_disk["held"] else 0,
        memtable_bytes=sum(memtable.size for memtable in view.memtables),
        range_deletes=len(view.ranges.tombstones),
        gc_queue_length=queue_length(tree),
        cache_bytes=cache.size,
        cache_hits=cache.hits,
        cache_misses=cache.misses,
        write_amplification=written / committed if committed else 0.0,
        table_bytes_read=counters.bytes_read,
        table_bytes_written=counters.bytes_written,
        keys_ingested=counters.keys_ingested,
        flushes=counters.flushes,
        compactions=counters.compactions,
        syncs=tip.log.syncs,
        stalls=counters.stalls,
        stall_seconds=counters.stall_seconds,
        value_files=len(tree.value_files),
        value_file_bytes=sum(file.size for file in tree.value_files.values()),
        value_bytes_in_use=sum(min(tree.held_in[n], f.size) for n, f in tree.value_files.items()),
    )
