"""Finds every damaged file of a store, even of one that does not open."""

from __future__ import annotations

from contextlib import ExitStack, suppress

from lsm.base.options import OnProgress, Path
from lsm.disk.directory import Directory
from lsm.disk.log_files import LogFiles
from lsm.disk.manifest import Manifest, read_manifest
from lsm.disk.mixtures import check_unmixed
from lsm.disk.run_writer import Progress
from lsm.disk.table_set import TableSet
from lsm.errors import CorruptionError
from lsm.rescue.salvage import Damage, TableSalvage
from lsm.rescue.verify import verify_table
from lsm.state.loaded import survey


class _DamageByFile(Damage):
    def __init__(self) -> None:
        super().__init__()
        self.first_faults: dict[str, CorruptionError] = {}

    def note(self, error: Exception) -> None:
        if isinstance(error, CorruptionError):
            self.first_faults.setdefault(error.path, error)


def damaged_files(path: Path, progress: OnProgress = None) -> list[CorruptionError]:
    """The first fault of each damaged file. Unlike `verify`, it needs no store that opens."""
    directory, damage = Directory(path), _DamageByFile()
    with ExitStack() as held:
        held.callback(directory.close)
        manifest = _hold_manifest(directory, damage, held)
        _check_segments(directory, manifest, damage)
        if manifest is None:  # each table has only its own checksums to go by
            salvage = TableSalvage(directory, damage)
            for number in directory.listing().numbers["table"]:
                for _ in salvage.rows(number, None, lambda first, last: False, lambda size: None):
                    pass
        else:
            tree = manifest.tree
            reading = Progress(progress, tree.tables, more=sum(tree.held_in.values()))
            for file, size in manifest.data_files.items():
                with damage.noted(directory.name(*file)):
                    TableSet(directory, 0).check_present({file: size})
            for info in tree.tables:
                with damage.noted(directory.name(info.number, "table")):
                    verify_table(directory, info, reading.add, damage)
    return [damage.first_faults[file] for file in sorted(damage.first_faults)]


def _hold_manifest(directory: Directory, damage: _DamageByFile, held: ExitStack) -> Manifest | None:
    """Locked as a reader locks it, so that a writer keeps its tables."""
    for _ in range(100):
        with damage.noted(directory.path):
            listing = survey(directory)
            check_unmixed(directory, listing)
            path = directory.name(listing.numbers["manifest"][-1], "manifest")
            with damage.noted(path), suppress(FileNotFoundError):
                fd = held.enter_context(directory.opened(path))
                if directory.try_lock(fd, exclusive=False):
                    return read_manifest(directory, path)
        if damage.first_faults:
            break
    return None


def _check_segments(directory: Directory, manifest: Manifest | None, damage: Damage) -> None:
    noted, numbers = directory.noted_log(), directory.listing().numbers["log"]
    first = manifest.first_log if manifest else min(numbers, default=noted + 1)
    found = _DamageByFile()
    with ExitStack() as opened:
        files = LogFiles(directory, manifest.store_id if manifest else None, {})
        for number in numbers:
            if number >= first:
                with found.noted(path := files.path(number)):
                    files.segments[number] = opened.enter_context(directory.opened(path))
        # A walk stops at the first damage, so each segment starts one.
        for number in range(first, max([noted, *files.segments]) + 1):
            with found.noted(files.path(number)):
                files.walk(number, min(number, noted), lambda reader: reader.skip_records())
    if _is_newest(directory, manifest):
        for fault in found.first_faults.values():
            damage.note(fault)


def _is_newest(directory: Directory, manifest: Manifest | None) -> bool:
    """If not, a writer may have deleted the segments that it names."""
    numbers = directory.listing().numbers["manifest"]
    return manifest is None or max(numbers, default=0) < manifest.next_file
