"""Copies a store as it is at one commit: links to its tables, and its memtables as new ones."""

from __future__ import annotations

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
from lsm.memtable.streams import SortedStream
from lsm.state.loaded import LoadedStore
from lsm.state.retention import saved_snapshots
from lsm.upkeep.compactor import bounds
from lsm.upkeep.installer import range_deletes

COPY_CHUNK = 4 << 20


def checkpoint(store: LoadedStore, path: Path, progress: OnProgress) -> None:
    tip, retention = store.tip, store.retention
    named = retention.named  # registered from before the view is taken, so it has all they see
    pin = tip.pin_present()  # so that no keyspace of the view is dropped and forgotten
    view, seq = tip.capture(True)  # which keeps the writer from deleting its tables
    keyspaces = _without_successors(store.catalog.saved(seq))
    del pin
    horizon = retention.horizon(through=seq)
    snapshots = saved_snapshots(named)
    del named
    old = view.manifest
    ranges = range_deletes(view, 0, seq)
    copying = Progress(progress, old.tree.tables, tip.check_open)

    with drafting(path, store.directory.path, old.next_file) as draft:
        for table in old.tree.tables:
            _link_or_copy(table, store.directory, draft.directory)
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
            watermark=horizon.watermark,
            watermark_time=tip.pins.watermark_time,
            settings=replace(retention.settings),
            tree=tree.with_fresh_run(run),
            range_deletes=ranges,
            snapshots=snapshots,
            keyspaces=keyspaces,
            next_keyspace=max([old.next_keyspace, *numbers]),
            epochs=retention.timeline.between(horizon.watermark, seq),
        )
        draft.finish(manifest)
    copying.finish()


def _without_successors(keyspaces: tuple[SavedKeyspace, ...]) -> tuple[SavedKeyspace, ...]:
    """Leave out those that took the name of one whose drop is too late for the copy."""
    live = {each.name: each.number for each in reversed(keyspaces) if not each.dropped}
    return tuple(each for each in keyspaces if each.dropped or live[each.name] == each.number)


def _link_or_copy(table: TableInfo, source: Directory, target: Directory) -> None:
    old, new = source.name(table.number, "table"), target.name(table.number, "table")
    try:
        target.system.link(old, new)
        return
    except OSError:  # another file system, one without links, or a file that is not ours
        pass
    with Descriptor(source.open_table(old)) as reading, Descriptor(target.create(new)) as writing:
        offset = 0
        while offset < table.size:
            chunk = source.read_at(reading, min(COPY_CHUNK, table.size - offset), offset)
            if not chunk:
                raise source.damaged(old, offset, "the file is cut short")
            offset += target.write_all(writing, chunk, offset)
        target.sync_file(writing)
