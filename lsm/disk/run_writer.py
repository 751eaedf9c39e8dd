"""Runs a merge into new tables, and files for their large values."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

from compaction.horizon import Horizon
from compaction.merge import merge
from compaction.output import Output
from compaction.rule import Rule
from compaction.surroundings import Surroundings
from compaction.tables import TableInfo, Written
from compaction.value_files import Separation
from lsm.base.options import OnProgress
from lsm.base.process import Descriptor
from lsm.base.threads import is_green
from lsm.base.waiting import serves_a_loop
from lsm.disk.directory import Directory
from lsm.disk.listing import Numbered
from lsm.disk.value_writer import ValueWriter
from lsm.values.reader import ValueReader
from lsm.values.separator import Separator
from sstable.builder import TableBuilder
from sstable.stream import Stream, TableStream
from sstable.table import Table

READ_AHEAD = 12 << 20  # for all the inputs of a merge together
NO_SEPARATION = Separation()


def threads_to_spare() -> int:
    """For compressing while the caller waits."""
    if is_green():  # they would be greenlets
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    reserved = 2 if serves_a_loop.get() else 0  # for the loop and the merge
    return min(max((cores or 1) - reserved, 0), 4)


def open_streams(
    runs: Sequence[Iterable[Table]], on_read: Callable[[int], object] | None = None
) -> list[Stream]:
    chunk_size = min(max(READ_AHEAD // max(len(runs), 1), 32 << 10), 4 << 20)
    return [TableStream(run, chunk_size, on_read) for run in runs]


class Progress:
    """Tells a caller's `report(done, total)` of the bytes read: of `tables`, and `more`."""

    def __init__(
        self,
        report: OnProgress,
        tables: Iterable[TableInfo],
        check: Callable[[], object] = lambda: None,
        more: int = 0,
    ) -> None:
        self._report = report or (lambda done, total: None)
        self._check = check
        self._total = sum(table.size for table in tables) + more
        self._done = 0

    def add(self, size: int) -> None:
        self._check()
        self._done += size
        self._report(min(self._done, self._total), self._total)

    def finish(self) -> None:
        self._report(self._total, self._total)


class RunWriter:
    """`on_write` hears of each chunk, and may raise to stop the work.

    If a `with` block over it fails, `on_failure` is given the files that it began.
    The block holds `claim`.
    """

    def __init__(
        self,
        directory: Directory,
        next_number: Callable[[], int],
        *,
        table_size: int,
        compress: bool,
        separation: Separation = NO_SEPARATION,
        durable: bool = True,
        settled: bool = True,
        threads: int = 0,
        on_write: Callable[[int], object] = lambda size: None,
        on_failure: Callable[[list[Numbered]], object] = lambda files: None,
        claim: AbstractContextManager[None] | None = None,
    ) -> None:
        self._claim = claim or nullcontext()
        self.directory = directory
        self._next_number = next_number
        self._table_size = table_size
        self._compress = compress
        self._durable = durable
        self._settled = settled and durable  # the tables will be read for a long time
        self._threads = threads
        self._on_write = on_write
        self._on_failure = on_failure
        self._file = Descriptor(-1)
        self._number = self._offset = 0
        self.begun: list[Numbered] = []
        self.values = ValueWriter(
            directory, next_number, separation, table_size, self.begun, on_write
        )

    def __enter__(self) -> Self:
        self._claim.__enter__()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._claim.__exit__(None, None, None)
        if kind is not None:
            self._on_failure(self.begun)

    def for_scratch(self) -> RunWriter:
        """A writer of tables that will be read back once, and never listed in a manifest.

        Their large values go straight to this writer's files.
        """
        scratch = RunWriter(
            self.directory,
            self._next_number,
            table_size=1 << 40,
            compress=False,
            durable=False,
            on_write=self._on_write,
        )
        scratch.values = self.values
        return scratch

    def write_run(
        self,
        streams: list[Stream],
        horizon: Horizon,
        around: Surroundings,
        last_seq: int,
        cuts: list[bytes] | None = None,
        *,
        source: ValueReader | None = None,
        vacated: Iterable[int] = (),
    ) -> list[Written]:
        """Write what the rule keeps of `streams`. Values in the `vacated` files move too."""
        output = Output(self, horizon, last_seq, self._table_size, cuts or [])
        separator = Separator(output, self.values, source, vacated)
        try:
            merge(streams, around, [Rule(horizon, around, separator)])
            separator.finish()
            self.values.finish()
        finally:
            self.values.close()
            self._file.close()
        if output.written and self._durable:
            self.directory.sync_directory()
        return self.values.with_files(output.written)

    def begin(self) -> TableBuilder:
        self._number = self._next_number()
        self.begun.append((self._number, "table"))
        place = self.directory.name(self._number, "table")
        self._file = Descriptor(self.directory.create(place))
        self._offset = 0
        return TableBuilder(self._write, self._compress, self._threads, self._settled)

    def end(self) -> int:
        if self._durable:
            self.directory.sync_file(self._file.fileno())
        self._file.close()
        return self._number

    def _write(self, data: Any) -> None:
        size = self.directory.write_all(self._file.fileno(), data, self._offset)
        if self._durable:
            self.directory.system.start_writing(self._file.fileno(), self._offset, size)
        self._offset += size
        self._on_write(size)
