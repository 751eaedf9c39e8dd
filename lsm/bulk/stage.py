"""A bulk load that other processes build: sort each part, merge each key range, adopt it all.

Workers write only below the store's `N.staging/`, each attempt at a task in a directory of its
own, and the writer takes only the files that a finished attempt reported. So an attempt that dies,
runs twice or runs late does no harm.
"""

from __future__ import annotations

import errno
import itertools
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from compaction.surroundings import Surroundings
from compaction.tables import Written
from lsm.bulk.clipped_stream import ClippedStream
from lsm.bulk.ingest import NEWEST_ONLY, SMALLEST_SORT, adopt, open_unlisted, sort_into_tables
from lsm.bulk.marks import Mark, thinned
from lsm.disk.directory import Directory
from lsm.disk.run_writer import READ_AHEAD, RunWriter
from lsm.engine.writer import Writer
from lsm.errors import Error
from lsm.state.catalog import Catalog
from lsm.state.partition import Lens, Partition, restored_codec
from sstable.stream import Stream

# Every merge that touches a sorted part's table reads that table's whole index.
SORTED_TABLE_SIZE = 8 << 20


@dataclass(frozen=True)
class StagedRun:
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
        directory = Directory(f"{self._path}/{uuid.uuid4().hex}")
        try:
            directory.system.mkdir(directory.path)  # not its parents: the load may be over
        except FileNotFoundError:
            reason = "the load has ended, or this worker does not share the store's file system"
            raise FileNotFoundError(errno.ENOENT, reason, self._path) from None
        return RunWriter(
            directory,
            itertools.count(1).__next__,
            table_size=table_size,
            compress=self._compress,
            durable=durable,
        )


@contextmanager
def staging(writer: Writer, lens: Lens) -> Iterator[Stage]:
    directory = writer.store.directory
    with writer.installer.claim():
        path = directory.name(writer.installer.next_number(), "staging")
        directory.make_folder(path)
        try:
            yield Stage(str(path), writer, lens)
        finally:
            with suppress(Error):  # closing has deleted it
                directory.remove_folder(path)


def adopt_staged(writer: Writer, partition: Partition, merged: Sequence[StagedRun]) -> int:
    """Move the merged ranges, given in key order, into the store as one commit."""
    directory = writer.store.directory
    writer.store.tip.check_writable()
    with writer.compactor.writer() as output:  # which deletes its `numbers` on failure
        moved = []
        for run in merged:
            folder = "/".join(run.path.split("/")[-2:])  # N.staging and the attempt
            for table in run.tables:
                old = directory.place(f"{folder}/{table.number:06}.table")
                if (size := directory.size(old)) != table.summary.size:
                    raise directory.damaged(old, size, "this is not all that the worker wrote")
                output.numbers.append(writer.installer.next_number())
                directory.rename(old, directory.name(output.numbers[-1], "table"))
                moved.append(table._replace(number=output.numbers[-1]))
        directory.sync_directory()
        return adopt(writer, [partition], moved)
