"""Copies a store as it is at one commit: links to its files, and its memtables as new ones."""

from __future__ import annotations

from collections.abc import Callable

from compaction.garbage import charge, with_figures
from compaction.surroundings import Surroundings
from compaction.tables import TableInfo
from lsm.base.options import OnProgress, Path
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.draft import drafting
from lsm.disk.listing import Numbered
from lsm.disk.manifest import Manifest, SavedKeyspace, new_store_id
from lsm.disk.run_writer import Progress, RunWriter
from lsm.errors import CorruptionError
from lsm.memtable.streams import SortedStream
from lsm.rescue.verify import verify_table
from lsm.state.loaded import LoadedStore
from lsm.state.pinning import pin_present
from lsm.state.retention import saved_snapshots
from lsm.upkeep.compactor import bounds
from lsm.upkeep.installer import range_deletes
from sstable.record import replace

COPY_CHUNK = 4 << 20


def checkpoint(
    store: LoadedStore, path: Path, progress: OnProgress, *, link: bool = True, check: bool = False
) -> int:
    """Returns how many files are hard links. With `check`, it reads back each one it took over."""
    tip, retention = store.tip, store.retention
    pin = pin_present(tip)  # so that no keyspace of the view is dropped and forgotten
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
    files = old.data_files
    in_files = sum(size for (_, suffix), size in files.items() if suffix != "table")
    copying = Progress(progress, old.tree.tables, tip.check_open, in_files)

    with drafting(path, store.directory.path, old.next_file) as draft:
        links = 0
        for file, size in files.items():
            if link and _link(file, store.directory, draft.directory):
                links += 1
            else:
                _copy(file, size, store.directory, draft.directory)
            if not check:
                copying.add(size)
        writer = RunWriter(
            draft.directory,
            draft.next_number,
            table_size=store.options.table_size,
            compress=store.options.shape.compress,
            separation=store.options.separation,
        )
        writer.values.known |= old.value_files
        streams = [SortedStream(memtable) for memtable in view.memtables]
        around = Surroundings(ranges, bounds(old.tree.tables), last_delta=seq)
        written = writer.write_run(list(streams), horizon, around, seq)
        run = [with_figures(each, old.tree.runs, store.tables.may_contain, seq) for each in written]
        tree = old.tree.mapped(lambda table: charge(table, ranges, store.tables.share_between))
        tree = tree.with_fresh_run(run)
        for number in old.value_files.keys() - tree.value_files.keys():
            draft.directory.remove(draft.directory.name(number, "values"))
        if check:
            for table in old.tree.tables:
                _check(table, store.directory, draft.directory, copying.add)
            for table in run:  # a touch may refer to what none of those does
                verify_table(draft.directory, table, lambda size: tip.check_open())
        numbers = [keyspace.number + 1 for keyspace in keyspaces]
        manifest = Manifest(
            store_id=new_store_id(),
            flushed_seq=seq,
            synced_seq=seq,
            watermark=watermark,
            watermark_time=tip.pins.watermark_time,
            settings=replace(retention.settings),
            tree=tree,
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


def _link(file: Numbered, source: Directory, target: Directory) -> bool:
    try:
        target.system.link(source.name(*file), target.name(*file))
    except OSError:  # another file system, one without links, or a file that is not ours
        return False
    return True


def _copy(file: Numbered, size: int, source: Directory, target: Directory) -> None:
    old, new = source.name(*file), target.name(*file)
    with Descriptor(source.open_table(old)) as reading, Descriptor(target.create(new)) as writing:
        offset = 0
        while offset < size:
            chunk = source.read_at(reading, min(COPY_CHUNK, size - offset), offset)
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
