"""A bulk load that other processes build: sort each part, merge each key range, adopt it all.

Workers write only below the store's `N.staging/`, each attempt at a task in a directory of its
own, and the writer takes only the files that a finished attempt reported. So an attempt that dies,
runs twice or runs late does no harm.
"""

from __future__ import annotations

import errno
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from compaction.horizon import NEWEST_ONLY
from compaction.surroundings import Surroundings
from compaction.tables import Written
from compaction.value_files import Separation
from lsm.bulk.clipped_stream import ClippedStream
from lsm.bulk.ingest import SMALLEST_SORT, adopt, open_unlisted, sort_into_tables
from lsm.bulk.marks import Mark, thinned
from lsm.disk.directory import Directory
from lsm.disk.run_writer import READ_AHEAD, RunWriter
from lsm.engine.writer import Writer
from lsm.errors import Error
from lsm.state.catalog import Catalog
from lsm.state.kinds import APART, split_parts
from lsm.state.partition import Lens, Partition, restored_codec
from lsm.values.reader import renumbered
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.record import Record, replace
from sstable.salvage import Row, RowStream
from sstable.stream import Stream, TableStream
from sstable.table import Table

# Every merge that touches a sorted part's table reads that table's whole index.
SORTED_TABLE_SIZE = 8 << 20


class StagedRun(Record):
    """What one attempt built. `path` is its directory."""

    path: str
    tables: list[Written]

    def clipped(self, start: bytes, stop: bytes) -> StagedRun:
        tables = [
            t for t in self.tables if start <= t.summary.largest and t.summary.smallest < stop
        ]
        return StagedRun(self.path, tables)


class Stage:
    """The workers' half of a load. It can be pickled."""

    def __init__(self, path: str, writer: Writer, lens: Lens) -> None:
        options, partition = writer.store.options, lens.partition
        self._path = path
        self._keyspace = partition.number, partition.name, partition.keys, partition.values
        self._codec = lens.portable_codec()
        self._sort_size = max(options.memtable_size, SMALLEST_SORT)
        self._table_size = options.table_size
        self._compress = options.shape.compress
        self._separation = options.separation

    def sort(self, rank: int, pairs: Iterable[Any]) -> tuple[StagedRun, list[Mark]]:
        """Sort one part. Where parts share a key, the one of highest `rank`, from 1 up, wins."""
        lens = Catalog({}, {}).lens(Partition(*self._keyspace), None, restored_codec(self._codec))
        output = self._attempt(SORTED_TABLE_SIZE, durable=False)
        written = sort_into_tables(pairs, lens, output, self._sort_size)
        blocks = (open_unlisted(output.directory, each).blocks() for each in written)
        marks = thinned(itertools.chain.from_iterable(blocks))
        ranked = [
            each._replace(
                summary=replace(each.summary, stamp=rank, min_seq=rank, max_seq=rank), samples=[]
            )
            for each in written
        ]
        return StagedRun(output.directory.path, ranked), marks

    def merge(self, runs: Sequence[StagedRun], start: bytes, stop: bytes) -> StagedRun:
        """Merge one key range of the sorted parts into synced tables."""
        chunk_size = min(max(READ_AHEAD // max(len(runs), 1), 32 << 10), 1 << 20)
        streams: list[Stream] = []
        for run in runs:
            directory = Directory(run.path)
            if tables := [open_unlisted(directory, each) for each in run.tables]:
                streams.append(ClippedStream(tables, start, stop, chunk_size))
        output = self._attempt(self._table_size, durable=True)
        written = output.write_run(streams, NEWEST_ONLY, Surroundings(), 0)
        return StagedRun(output.directory.path, written)

    def _attempt(self, table_size: int, *, durable: bool) -> RunWriter:
        staging, name = Directory(self._path), os.urandom(16).hex()
        try:
            staging.make_folder(staging.place(name))  # not its parents: the load may be over
        except FileNotFoundError:
            reason = "the load has ended, or this worker does not share the store's file system"
            raise FileNotFoundError(errno.ENOENT, reason, self._path) from None
        return RunWriter(
            Directory(f"{self._path}/{name}"),
            itertools.count(1).__next__,
            table_size=table_size,
            compress=self._compress,
            separation=self._separation if durable else Separation(),
            durable=durable,
        )


@contextmanager
def staging(writer: Writer, lens: Lens) -> Iterator[Stage]:
    directory = writer.store.directory
    with writer.store.peers.claim():
        path = directory.name(writer.store.peers.board.take_number(), "staging")
        directory.make_folder(path)
        try:
            yield Stage(str(path), writer, lens)
        finally:
            with suppress(Error):  # closing has deleted it
                directory.remove_folder(path)


def adopt_staged(writer: Writer, partition: Partition, merged: Sequence[StagedRun]) -> int:
    """Move the merged ranges, given in key order, into the store as one commit."""
    writer.store.tip.check_writable()
    with writer.compactor.writer() as output:  # which deletes what it has `begun` on failure
        moved = [table for run in merged for table in _move_in(writer, output, run)]
        writer.store.directory.sync_directory()
        return adopt(writer, [partition], moved)


def _move_in(writer: Writer, output: RunWriter, run: StagedRun) -> Iterator[Written]:
    """Files take new numbers, so a table that refers to files of values is written again."""
    directory = writer.store.directory
    folder = "/".join(run.path.split("/")[-2:])  # N.staging and the attempt

    def staged(number: int, suffix: str, size: int) -> str:
        place = directory.place(f"{folder}/{number:06}.{suffix}")
        if (found := directory.size(place)) != size:
            raise directory.damaged(place, found, "this is not all that the worker wrote")
        return place

    def move(number: int, suffix: str, size: int) -> int:
        old, new = staged(number, suffix, size), writer.store.peers.board.take_number()
        output.begun.append((new, suffix))
        directory.rename(old, directory.name(new, suffix))
        with directory.opened(directory.name(new, suffix), os.O_RDONLY | os.O_NOFOLLOW) as fd:
            directory.hand_over(fd)
        return new

    numbers = {}
    for file in sorted({file for table in run.tables for file in table.files}):
        new = numbers[file.number] = move(file.number, "values", file.size)
        output.values.known[new] = file._replace(number=new)
    for table in run.tables:
        if table.files:
            source = TableFile(staged(table.number, "table", table.summary.size), directory)
            rows = _renumbered(TableStream([Table(source, table.summary, BlockCache(0))]), numbers)
            yield from output.write_run([RowStream(rows)], NEWEST_ONLY, Surroundings(), 0)
        else:
            yield table._replace(number=move(table.number, "table", table.summary.size))


def _renumbered(rows: Iterable[Row], numbers: dict[int, int]) -> Iterator[Row]:
    for key, seq, kind, value in rows:
        if kind < APART:
            yield key, seq, kind, value
        else:
            _, stamp, parts = split_parts(kind, value)
            yield key, seq, kind, stamp + renumbered(parts, numbers)
