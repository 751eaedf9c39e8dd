"""A store's open tables. Each stays open for as long as a view or a merge refers to it."""

from __future__ import annotations

from weakref import WeakValueDictionary

from compaction.tables import TableInfo, Tree
from lsm.disk.directory import Directory
from lsm.errors import CorruptionError
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.run import Run
from sstable.table import Table


class TableSet:
    def __init__(self, directory: Directory, cache_size: int) -> None:
        self._directory = directory
        self.cache = BlockCache(cache_size)
        self.in_use: WeakValueDictionary[int, Table] = WeakValueDictionary()

    def get(self, info: TableInfo) -> Table:
        table = self.in_use.get(info.number)
        if table is None or table.summary.checksum != info.checksum:
            file = TableFile(self._directory.name(info.number, "table"), self._directory)
            table = self.in_use[info.number] = Table(file, info, self.cache)
        return table

    def runs(self, tree: Tree) -> tuple[Run, ...]:
        return tuple(Run([self.get(info) for info in run]) for run in tree.runs if run)

    def check_present(self, tree: Tree) -> None:
        for info in tree.tables:
            path = self._directory.name(info.number, "table")
            try:
                size = self._directory.size(path)
            except FileNotFoundError:
                raise CorruptionError("the file is missing", path) from None
            if size != info.size:
                reason = f"the file has {size:,} bytes and should have {info.size:,}"
                raise CorruptionError(reason, path, min(size, info.size))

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
        for reference in self.in_use.valuerefs():
            if (table := reference()) is not None:
                table.file.close()
