"""Reads every byte of a store from its files, past every cache of ours, and checks it."""

from __future__ import annotations

from collections.abc import Callable

from compaction.tables import TableInfo
from lsm.base.logs import warn
from lsm.base.options import OnProgress
from lsm.disk.directory import Directory
from lsm.disk.manifest import read_manifest
from lsm.disk.run_writer import Progress
from lsm.errors import CorruptionError
from lsm.state.loaded import LoadedStore, survey
from lsm.state.recovery import LogFiles, open_segments
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.stream import TableStream
from sstable.table import Table
from wal.reader import SegmentReader


def verify(store: LoadedStore, progress: OnProgress) -> None:
    view, seq = store.tip.capture(False)
    tree = view.manifest.tree
    _verify_manifest_and_log(store.directory, seq)
    store.tables.check_present(tree)
    reading = Progress(progress, tree.tables, store.tip.check_open)
    for info in tree.tables:
        _verify_table(store.directory, info, reading.add)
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


def _verify_table(directory: Directory, info: TableInfo, on_read: Callable[[int], None]) -> None:
    file = TableFile(directory.name(info.number, "table"), directory)
    table = Table(file, info, BlockCache(0))
    entries, key = 0, b""
    for key, seq, _, _ in TableStream([table], on_read=on_read):
        entries += 1
        if not info.min_seq <= seq <= info.max_seq or not table.may_contain(key):
            raise CorruptionError("an entry is not what the table says of it", file.path)
    if (entries, key) != (info.entries, info.largest):
        raise CorruptionError("the table is not what the manifest says of it", file.path)
