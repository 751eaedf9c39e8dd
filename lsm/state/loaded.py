"""A loaded store: a manifest with its log replayed. Writers and read-only handles share this."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable

from compaction.tables import Tree
from lsm.base.options import Options
from lsm.disk.directory import INCOMPLETE, Directory, Listing
from lsm.disk.lock_file import LOCK
from lsm.disk.manifest import Manifest
from lsm.disk.table_set import TableSet
from lsm.errors import ClosedError, CorruptionError, Error, FormatError
from lsm.state.catalog import Catalog
from lsm.state.clock import Clock
from lsm.state.pins import Pins
from lsm.state.range_deletes import RangeDeletes, Tombstone
from lsm.state.retention import Retention
from lsm.state.tip import Tip
from lsm.state.view import View
from lsm.values.reader import ValueReader
from sstable.record import replace


class NoStoreError(FormatError, FileNotFoundError):
    """There is nothing at the path, or only an empty directory."""


def closed() -> Error:
    return ClosedError("the store is closed")


def survey(directory: Directory) -> Listing:
    """List a directory that holds a store. Raises NoStoreError where one could be made."""
    nothing = errno.ENOENT, "there is no store here", directory.path
    try:
        listing = directory.listing()
    except FileNotFoundError:
        raise NoStoreError(*nothing) from None
    except NotADirectoryError:
        raise FormatError(f"{directory.path} is not a directory, so not a store") from None
    if INCOMPLETE in listing.others:
        raise FormatError(f"{directory.path} is a copy of a store that was never finished")
    if listing.numbers["manifest"]:
        return listing
    foreign = sorted(listing.others - {LOCK})
    has_data = any(listing.numbers[suffix] for suffix in ("table", "values", "held"))
    if has_data or (not foreign and (listing.numbers["log"] or directory.notes().created)):
        raise CorruptionError("the manifest is missing", os.path.join(directory.path, "*.manifest"))
    if foreign or listing.numbers["staging"]:
        example = foreign[0] if foreign else "*.staging"
        raise FormatError(
            f"{directory.path} is not a store: it holds other files, like {example!r}"
        )
    raise NoStoreError(*nothing)


class LoadedStore:
    """Starts at the manifest's last commit; `recovery.replay_log` brings it up to date."""

    def __init__(
        self,
        directory: Directory,
        options: Options,
        manifest: Manifest,
        tables: TableSet,
        clock: Clock,
    ) -> None:
        self.directory = directory
        self.options = options
        self.tables = tables
        self.first_new_log = manifest.first_log  # earlier segments are from before this open
        tables.check_present(manifest.data_files)
        ranges = RangeDeletes([Tombstone(*each) for each in manifest.range_deletes])
        view = View(
            (), tables.runs(manifest.tree), tables.values(manifest), ranges, manifest, clock
        )
        pins = Pins(manifest.watermark, manifest.watermark_time)
        self.tip = Tip(view, manifest.flushed_seq, pins)
        self.tip.synced_seq = manifest.synced_seq
        self.tip.sync_default = options.sync
        self.tip.large_value_size = options.separation.medium
        self.retention = Retention(self.tip, manifest)
        self.catalog = Catalog(self.tip.partitions, {})
        self.catalog.add_saved(manifest.keyspaces, manifest.flushed_seq)

    @property
    def manifest(self) -> Manifest:
        return self.tip.view.manifest

    @property
    def tree(self) -> Tree:
        return self.tip.view.manifest.tree


def shut(tip: Tip, refusal: Callable[[], Exception] = closed) -> None:
    """Refuse every use of `tip`, and let go of its memory and files."""
    manifest = replace(tip.view.manifest, tree=Tree())
    values = ValueReader({}, (), lambda number: refusal())
    tip.shut(refusal, View((), (), values, RangeDeletes(), manifest, tip.clock))
