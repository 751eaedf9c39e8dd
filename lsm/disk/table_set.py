"""A store's open tables and files of values. Each stays open while a view or merge refers to it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from weakref import WeakValueDictionary

from compaction.tables import TableInfo, Tree
from lsm.disk.directory import Directory
from lsm.disk.listing import Numbered
from lsm.disk.manifest import Manifest
from lsm.disk.value_writer import unknown_file
from lsm.errors import CorruptionError
from lsm.values.reader import ValueReader
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.run import Run
from sstable.table import Table


class TableSet:
    """No lock guards it: two threads may open the same table, and either copy will do."""

    def __init__(self, directory: Directory, cache_size: int) -> None:
        self._directory = directory
        self.cache = BlockCache(cache_size)
        self._tables: WeakValueDictionary[int, Table] = WeakValueDictionary()
        self._value_files: WeakValueDictionary[int, TableFile] = WeakValueDictionary()

    def values(self, manifest: Manifest) -> ValueReader:
        return self.value_reader(manifest.value_files, manifest.tree.value_files)

    def value_reader(self, numbers: Iterable[int], listed: Iterable[int] = ()) -> ValueReader:
        files = {}
        for number in numbers:
            if (file := self._value_files.get(number)) is None:
                made = TableFile(self._directory.name(number, "values"), self._directory)
                file = self._value_files.setdefault(number, made)
            files[number] = file
        return ValueReader(files, listed, partial(unknown_file, self._directory))

    def get(self, info: TableInfo) -> Table:
        table = self._tables.get(info.number)
        if table is None or table.summary.checksum != info.checksum:
            file = TableFile(self._directory.name(info.number, "table"), self._directory)
            table = self._tables[info.number] = Table(file, info, self.cache)
        return table

    def runs(self, tree: Tree) -> tuple[Run, ...]:
        return tuple(Run([self.get(info) for info in run]) for run in tree.runs if run)

    def check_present(self, files: dict[Numbered, int]) -> None:
        for (number, suffix), wanted in files.items():
            path = self._directory.name(number, suffix)
            try:
                size = self._directory.size(path)
            except FileNotFoundError:
                raise CorruptionError("the file is missing", path) from None
            # Room may still have been reserved in a segment as it became a file of values.
            if size < wanted or (size > wanted and suffix == "table"):
                reason = f"the file has {size:,} bytes and should have {wanted:,}"
                raise CorruptionError(reason, path, min(size, wanted))

    # For estimates, which a damaged table must not hold up: it is reported when it is read.

    def may_contain(self, info: TableInfo, key: bytes) -> bool:
        try:
            return self.get(info).may_contain(key)
        except CorruptionError:
            return False

    def share_between(self, info: TableInfo, start: bytes, stop: bytes) -> float:
        try:
            return self.get(info).share_between(start, stop)
        except CorruptionError:
            return 0.0

    def close(self) -> None:
        for reference in self._tables.valuerefs():
            if (table := reference()) is not None:
                table.file.close()
        for each in self._value_files.valuerefs():
            if (file := each()) is not None:
                file.close()
