"""A loaded store: the parts that every kind of handle has."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable

from compaction.tables import Tree
from lsm.base.options import Options
from lsm.disk.board import Board
from lsm.disk.directory import Directory
from lsm.disk.leases import Lease, Leases
from lsm.disk.listing import INCOMPLETE, Listing
from lsm.disk.lock_file import LOCK
from lsm.disk.manifest import Manifest
from lsm.disk.posts import Posts
from lsm.disk.table_set import TableSet
from lsm.errors import ClosedError, CorruptionError, Error, FormatError
from lsm.state.catalog import Catalog, load_codecs
from lsm.state.clock import Clock
from lsm.state.peers import Peers
from lsm.state.pins import Pins
from lsm.state.range_deletes import RangeDeletes, Tombstone
from lsm.state.retention import Retention
from lsm.state.tip import Link, Tip, Upkeep
from lsm.state.view import View
from lsm.values.reader import ValueReader
from sstable.record import NamedTuple, replace
from wal.log import Log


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


class Boards(NamedTuple):
    board: Board  # on which it agrees with other writers: a private one, if there can be none
    beacon: Board | None = None  # on which a plain writer shows readers its progress
    posts: Posts | None = None  # where either kind of writer shows its snapshots


class LoadedStore:
    """Starts at the last commit of the lease's manifest. A `Follower` brings it up to date."""

    def __init__(
        self,
        directory: Directory,
        options: Options,
        leases: Leases,
        lease: Lease,
        boards: Boards,
        link: Link,
        upkeep: Upkeep,
        clock: Clock,
    ) -> None:
        self.directory = directory
        self.options = options
        self.leases = leases
        self.tables = TableSet(directory, options.cache_size)
        manifest = leases.read(lease)
        self.tables.check_present(manifest.data_files)
        ranges = RangeDeletes([Tombstone(*each) for each in manifest.range_deletes])
        pins = Pins(manifest.watermark, manifest.watermark_time, boards.posts, options)
        view = self.view_under(lease, ranges, clock)
        self.tip = Tip(view, pins, link, Log(directory), upkeep, options)
        self.peers = Peers(directory, options, self.tip, boards.beacon)
        self.retention = Retention(self.tip, self.peers, manifest)
        self.catalog = Catalog(self.tip.partitions, {})
        self.catalog.add_saved(manifest.keyspaces, manifest.flushed_seq)

    def view_under(self, lease: Lease, ranges: RangeDeletes, clock: Clock) -> View:
        """Of its manifest's tables, and no memtable."""
        manifest = self.leases.read(lease)
        load_codecs(manifest.keyspaces)
        runs, values = self.tables.runs(manifest.tree), self.tables.values(manifest)
        return View((), runs, values, ranges, manifest, lease, clock)

    def shut(self, refusal: Callable[[], Exception]) -> None:
        """Refuse every use, and let go of the memory and the files."""
        tip = self.tip
        manifest = replace(self.manifest, tree=Tree())
        values = ValueReader({}, (), lambda number: refusal())
        tip.shut(refusal, View((), (), values, RangeDeletes(), manifest, None, tip.clock))
        self.leases.end()
        self.tables.close()

    @property
    def manifest(self) -> Manifest:
        return self.tip.view.manifest

    @property
    def tree(self) -> Tree:
        return self.tip.view.manifest.tree
