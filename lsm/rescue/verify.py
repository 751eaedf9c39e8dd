"""Reads every byte of a store from its files, past every cache of ours, and checks it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING

from compaction.tables import TableInfo
from lsm.base.logs import warn
from lsm.base.options import OnProgress
from lsm.disk.directory import Directory
from lsm.disk.log_files import LogFiles, open_segments
from lsm.disk.manifest import read_manifest
from lsm.disk.mixtures import check_unmixed
from lsm.disk.run_writer import Progress
from lsm.disk.table_set import TableSet
from lsm.errors import CorruptionError
from lsm.memtable.streams import CommitStream
from lsm.state.kinds import APART, split_parts
from lsm.state.loaded import LoadedStore, survey
from lsm.values.reader import pieces_of
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.stream import TableStream
from sstable.table import Table
from wal.reader import SegmentReader

if TYPE_CHECKING:
    from lsm.rescue.salvage import Damage


def verify(store: LoadedStore, progress: OnProgress) -> None:
    view, seq = store.tip.capture(False)
    tree = view.manifest.tree
    _verify_manifest_and_log(store.directory, seq)
    store.tables.check_present(view.manifest.data_files)
    reading = Progress(progress, tree.tables, store.tip.check_open, sum(tree.held_in.values()))
    for info in tree.tables:
        verify_table(store.directory, info, reading.add)
    values = _ValueCheck(store.directory, view.manifest.value_files, lambda size: None)
    for memtable in view.memtables:
        if memtable.has_references:
            for _, _, kind, value in CommitStream(memtable, 0, seq):
                values.check(kind, value)
    reading.finish()


def _verify_manifest_and_log(directory: Directory, seq: int) -> None:
    """Files that a writer replaces while we look are no longer the store's, so we look again."""
    for _ in range(100):
        before = directory.listing().numbers["manifest"]
        try:
            return _verify_log(directory, seq)
        except (CorruptionError, FileNotFoundError):
            if directory.listing().numbers["manifest"] == before:
                raise


def _verify_log(directory: Directory, seq: int) -> None:
    noted = directory.noted_log()
    listing = survey(directory)
    check_unmixed(directory, listing)
    manifest = read_manifest(directory, directory.name(listing.numbers["manifest"][-1], "manifest"))
    reached = manifest.flushed_seq

    def consume(reader: SegmentReader) -> None:
        nonlocal reached
        for record in reader:
            reached = max(reached, int.from_bytes(record[:8], "little"))

    numbers = [number for number in listing.numbers["log"] if number >= manifest.first_log]
    with open_segments(directory, numbers) as segments:
        files = LogFiles(directory, manifest.store_id, segments)
        number, offset = files.walk(manifest.first_log, noted, consume)
    if reached < seq:
        reason = f"the log ends with commit {reached}, but {seq} was made"
        raise CorruptionError(reason, files.path(number), offset)
    if number in numbers and not directory.has_writer():
        warn(
            files.path(number),
            f"the store was not closed, and its log stops at offset {offset}, after commit"
            f" {reached}. If the file was cut short, later commits are lost",
        )


class _ValueCheck:
    """Reads the large values of rows. With `damage`, it notes each fault there and goes on."""

    def __init__(
        self,
        directory: Directory,
        numbers: Iterable[int],
        on_read: Callable[[int], None],
        damage: Damage | None = None,
    ) -> None:
        self._directory = directory
        self._reader = TableSet(directory, 0).value_reader(numbers)
        self._on_read = on_read
        self._damage = damage
        self._of_key: set[tuple[int, int, int]] = set()
        self.held: Counter[int] = Counter()

    def start_key(self) -> None:
        self._of_key.clear()

    def check(self, kind: int, value: bytes) -> None:
        if kind < APART:
            return
        parts = split_parts(kind, value)[2]
        fresh = set(pieces_of(parts)) - self._of_key  # versions of a key may share pieces
        self._of_key |= fresh
        for file, _, size in fresh:
            self.held[file] += size
        path = self._directory.name(min(fresh)[0] if fresh else 0, "values")
        with self._damage.noted(path) if self._damage else nullcontext():
            self._reader.check(parts)
        self._on_read(sum(piece[2] for piece in fresh))


def verify_table(
    directory: Directory,
    info: TableInfo,
    on_read: Callable[[int], None],
    damage: Damage | None = None,
) -> None:
    """And the large values that it refers to. Their faults go to `damage`, if that is given."""
    file = TableFile(directory.name(info.number, "table"), directory)
    table = Table(file, info, BlockCache(0))
    entries, key = 0, b""
    values = _ValueCheck(directory, (each.number for each in info.files), on_read, damage)
    for found, seq, kind, value in TableStream([table], on_read=on_read):
        if kind >= APART or values.held:
            if found != key:
                values.start_key()
            values.check(kind, value)
        entries, key = entries + 1, found
        if not info.min_seq <= seq <= info.max_seq or not table.may_contain(key):
            raise CorruptionError("an entry is not what the table says of it", file.path)
    if (entries, key, values.held) != (info.entries, info.largest, dict(info.holdings.held)):
        raise CorruptionError("the table is not what the manifest says of it", file.path)
