"""Copies a store as it is at one commit: links to its tables, and its memtables as new ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from compaction.garbage import charge, enqueue
from compaction.surroundings import Surroundings
from compaction.tables import TableInfo
from lsm.base.options import OnProgress, Path
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.draft import drafting
from lsm.disk.manifest import Manifest, SavedKeyspace
from lsm.disk.run_writer import Progress, RunWriter
from lsm.errors import CorruptionError
from lsm.memtable.streams import SortedStream
from lsm.rescue.verify import verify_table
from lsm.state.loaded import LoadedStore
from lsm.state.retention import saved_snapshots
from lsm.upkeep.compactor import bounds
from lsm.upkeep.installer import range_deletes

COPY_CHUNK = 4 << 20


def checkpoint(
    store: LoadedStore, path: Path, progress: OnProgress, *, link: bool = True, check: bool = False
) -> int:
    """Returns how many tables are hard links. With `check`, it reads back each one it took over."""
    tip, retention = store.tip, store.retention
    pin = tip.pin_present()  # so that no keyspace of the view is dropped and forgotten
    named = None
    while named is not retention.named:  # registered throughout, so the view has all they see
        named = retention.named
        view, seq = tip.capture(True)  # which keeps the writer from deleting its tables
    keyspaces = _without_successors(store.catalog.saved(seq))
    del pin
    horizon = retention.horizon(through=seq)
    # A shared horizon may keep more than is left, such as behind a snapshot from another rule.
    watermark = max(horizon.watermark, min(tip.pins.watermark, seq))
    snapshots = saved_snapshots(named)
    del named
    old = view.manifest
    ranges = range_deletes(view, 0, seq)
    copying = Progress(progress, old.tree.tables, tip.check_open)

    with drafting(path, store.directory.path, old.next_file) as draft:
        links = 0
        for table in old.tree.tables:
            if link and _link(table, store.directory, draft.directory):
                links += 1
            else:
                _copy(table, store.directory, draft.directory)
            if check:
                _check(table, store.directory, draft.directory, copying.add)
            else:
                copying.add(table.size)
        writer = RunWriter(
            draft.directory,
            draft.next_number,
            table_size=store.options.table_size,
            compress=store.options.shape.compress,
        )
        streams = [SortedStream(memtable) for memtable in view.memtables]
        around = Surroundings(ranges, bounds(old.tree.tables))
        written = writer.write_run(list(streams), horizon, around, seq)
        run = [enqueue(each, old.tree.runs, store.tables.may_contain, seq) for each in written]
        tree = old.tree.mapped(lambda table: charge(table, ranges, store.tables.share_between))
        numbers = [keyspace.number + 1 for keyspace in keyspaces]
        manifest = Manifest(
            flushed_seq=seq,
            synced_seq=seq,
            watermark=watermark,
            watermark_time=tip.pins.watermark_time,
            settings=replace(retention.settings),
            tree=tree.with_fresh_run(run),
            range_deletes=ranges,
            snapshots=snapshots,
            keyspaces=keyspaces,
            next_keyspace=max([old.next_keyspace, *numbers]),
            epochs=retention.timeline.between(watermark, seq),
        )
        draft.finish(manifest)
    copying.finish()
    return links


def _without_successors(keyspaces: tuple[SavedKeyspace, ...]) -> tuple[SavedKeyspace, ...]:
    """Leave out those that took the name of one whose drop is too late for the copy."""
    live = {each.name: each.number for each in reversed(keyspaces) if not each.dropped}
    return tuple(each for each in keyspaces if each.dropped or live[each.name] == each.number)


def _link(table: TableInfo, source: Directory, target: Directory) -> bool:
    try:
        target.system.link(source.name(table.number, "table"), target.name(table.number, "table"))
    except OSError:  # another file system, one without links, or a file that is not ours
        return False
    return True


def _copy(table: TableInfo, source: Directory, target: Directory) -> None:
    old, new = source.name(table.number, "table"), target.name(table.number, "table")
    with Descriptor(source.open_table(old)) as reading, Descriptor(target.create(new)) as writing:
        offset = 0
        while offset < table.size:
            chunk = source.read_at(reading, min(COPY_CHUNK, table.size - offset), offset)
            if not chunk:
                raise source.damaged(old, offset, "the file is cut short")
            offset += target.write_all(writing, chunk, offset)
        target.sync_file(writing)


def _check(
    table: TableInfo, source: Directory, target: Directory, on_read: Callable[[int], None]
) -> None:
    try:
        verify_table(target, table, on_read)
    except CorruptionError:
        verify_table(source, table, lambda size: None)  # to blame the original, if it is at fault
        raise
