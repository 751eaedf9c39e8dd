"""`open`, and the handle that it returns: a thin front over the store's parts."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from lsm.access.batch import BatchAccess
from lsm.access.direct import PresentAccess
from lsm.api.commits import Batch, Transaction
from lsm.api.keyspace import Collection, Keyspace
from lsm.api.mapping import Bytes
from lsm.api.snapshot import Snapshot
from lsm.api.with_blocks import BlockOpener
from lsm.base.options import (
    MIB,
    Duration,
    OnProgress,
    Options,
    Path,
    Settings,
    callback,
    flag,
    seconds,
    whole,
)
from lsm.base.waiting import before_wait
from lsm.codecs import Codec, KeyCodecName, ValueCodecName
from lsm.disk.directory import Directory
from lsm.disk.locking import CannotShareError
from lsm.engine import names
from lsm.engine.checkpoint import checkpoint
from lsm.engine.lifetime import Lifetime
from lsm.engine.reader import Reader
from lsm.engine.writer import Writer
from lsm.errors import Error
from lsm.past.feed import Feed
from lsm.rescue.verify import verify
from lsm.state.catalog import DEFAULT
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Counters
from lsm.upkeep.space import SnapshotInfo, Space, describe, measure, oldest_first
from lsm.upkeep.stats import Stats, gather
from sstable.record import replace

T = TypeVar("T")
Isolation = Literal["serializable", "snapshot"]


class _AsSaved:
    def __repr__(self) -> str:
        return "<as saved>"


_AS_SAVED: Any = _AsSaved()


def open(
    path: Path,
    *,
    create: bool = True,
    read_only: bool = False,
    shared: bool = False,
    timeout: Duration | None = None,
    sync: bool = False,
    compression: Literal["zstd"] | None = "zstd",
    memtable_size: int = 64 * MIB,
    table_size: int = 64 * MIB,
    cache_size: int = 256 * MIB,
    large_value_size: int | None = None,
    background: bool = True,
    epoch: Duration = 1.0,
    clock: Callable[[], float] = time.time,
    gc: Literal["watermark", "interval"] = _AS_SAVED,
    keep_history: Duration = _AS_SAVED,
    max_versions: int | None = _AS_SAVED,
) -> DB:
    """Open the store in the directory `path`, making it if the directory is missing or empty.

    With `shared`, any number of such handles may write the store at once, from any processes on
    this machine. `timeout` is how long to wait for another handle's lock before LockedError.

    `gc`, `keep_history` and `max_versions` are saved in the store, and hold until they are given
    again. A new store has `gc="watermark"`, no history and no cap.

    Cost: it reads the manifest, and the log if the last writer did not close the store.
    """
    options = Options(
        create=create,
        read_only=read_only,
        shared=shared,
        timeout=None if timeout is None else seconds("timeout", timeout),
        sync=sync,
        compression=compression,
        memtable_size=memtable_size,
        table_size=table_size,
        cache_size=cache_size,
        large_value_size=large_value_size,
        background=background,
        epoch=seconds("epoch", epoch),
        clock=clock,
    )
    saved: dict[str, Any] = {"gc": gc, "keep_history": keep_history, "max_versions": max_versions}
    given = {name: value for name, value in saved.items() if value is not _AS_SAVED}
    Settings(**given)  # checked before anything is touched
    return DB(path, options, given)


def open_shared_if_possible(path: Path, **options: Any) -> DB:
    """Plain where the system cannot share a store, unless `options` say which it is to be."""
    if "shared" not in options:
        with suppress(CannotShareError):
            return open(path, shared=True, **options)
    return open(path, **options)


class DB(BlockOpener, Collection[bytes, bytes, Bytes, Bytes]):
    """An open store, made by `lsm.open`. Safe to share between threads."""

    __slots__ = ("__weakref__", "_closer", "_lifetime")

    _snapshot_type, _transaction_type = Snapshot, Transaction

    if TYPE_CHECKING:  # the methods are compiled
        _access: PresentAccess
        _backend: Reader | Writer

        def snapshot(
            self, *, at: int | datetime | None = None, max_staleness: Duration | None = None
        ) -> Snapshot: ...

        def transaction(
            self, isolation: Isolation = "serializable", *, sync: bool | None = None
        ) -> Transaction: ...

        def transact(
            self,
            fn: Callable[[Transaction], T],
            isolation: Isolation = "serializable",
            *,
            sync: bool | None = None,
        ) -> T: ...
    else:
        _backend = property(attrgetter("_lifetime.backend"))

    def __init__(self, path: Path, options: Options, settings: dict[str, Any]) -> None:
        if hasattr(self, "_lifetime"):
            raise TypeError("a store is opened with lsm.open()")
        directory, renew = Directory(path), None
        try:
            lifetime = self._lifetime = Lifetime(directory, options, settings)
            if not options.read_only:
                self._closer = lifetime.closer()
                renew = lifetime.renew if options.shared else None
            super().__init__(PresentAccess(lifetime.backend.store.tip, renew), DEFAULT, None)
        except BaseException:  # now, since the traceback may keep the handle for a long time
            if hasattr(self, "_lifetime"):
                self._lifetime.close()
            directory.close()
            raise

    @property
    def _store(self) -> LoadedStore:
        self._access.current().look()
        return self._backend.store

    @property
    def _writer(self) -> Writer:
        """For a call that changes files."""
        before_wait()
        self._access.current().check_writable()
        assert isinstance(self._backend, Writer)
        return self._backend

    @property
    def path(self) -> str:
        """The store's directory, as an absolute path."""
        return self._backend.store.directory.path

    @property
    def closed(self) -> bool:
        """Whether the handle can no longer be used."""
        try:
            self._access.current().check_open()
        except Error:
            return True
        return False

    @property
    def seq(self) -> int:
        """The sequence number of the last commit."""
        return self._store.tip.seq

    @property
    def watermark(self) -> int:
        """Every state from this sequence number on is readable."""
        return self._store.retention.watermark()

    # Commits of several writes.

    def batch(self, *, sync: bool | None = None) -> Batch:
        """Writes that commit together: at the end of a `with` block, or on `commit()`.

        Cost: constant.
        """
        return Batch(BatchAccess(self._access.current(), sync), DEFAULT, self)

    # Keyspaces.

    def keyspace(
        self,
        name: str,
        *,
        keys: KeyCodecName | None = None,
        values: ValueCodecName | Codec | None = None,
    ) -> Keyspace:
        """The keyspace of this name, made if there is none. Named codecs are saved with it.

        Cost: constant, and a new manifest if it is made.
        """
        store = self._store
        partition = store.catalog.find(name)
        if partition is None:
            if store.options.read_only:
                raise names.NoKeyspaceError(name)
            partition = names.create_keyspace(self._writer, name, keys, values)
        return Keyspace(self._access, store.catalog.lens(partition, keys, values), self)

    def keyspaces(self) -> list[str]:
        """The names of the keyspaces, in order. Cost: their number."""
        return self._store.catalog.names()

    def drop_keyspace(self, name: str) -> int:
        """Remove a keyspace in one commit. Older snapshots still read it. Cost: constant."""
        catalog = self._writer.store.catalog
        partition = catalog.find(name)
        if partition is None:
            raise KeyError(name)
        seq: int = Keyspace(self._access, catalog.lens(partition), self)._drop()
        return seq

    # Snapshots and history.

    def create_snapshot(
        self, name: str, *, at: int | datetime | None = None, replace: bool = False
    ) -> None:
        """A snapshot that lasts, across crashes too, until `drop_snapshot`.

        Cost: a sync of the log and a new manifest.
        """
        names.create_snapshot(self._writer, name, at, replace)

    def drop_snapshot(self, name: str) -> None:
        """Remove a named snapshot. Views of it that are open stay readable.

        Cost: a new manifest.
        """
        names.drop_snapshot(self._writer, name)

    def open_snapshot(self, name: str) -> Snapshot:
        """A view of the named snapshot. KeyError if there is none. Cost: constant."""
        store = self._store
        snapshot: Snapshot = self._view(store, store.retention.view_of(name), name)
        return snapshot

    def snapshots(self) -> list[SnapshotInfo]:
        """Every registered snapshot, oldest first: those of scans, transactions and writers in
        other processes too.

        Cost: their number.
        """
        store = self._store
        now = store.tip.clock.now()
        return [describe(pin, now) for pin in oldest_first(store.retention.registered())]

    def changes(
        self, since: int | None = None, *, follow: bool = False, timeout: Duration | None = None
    ) -> Feed:
        """What was committed after sequence number `since`, in commit order.

        With `follow` it then waits for more, and ends after `timeout` with none, or when it or
        the store is closed. It refreshes a read-only handle as it goes. With no `since`, it
        follows from this moment.

        Cost: it reads each table that has a later commit, and sorts the changes.
        """
        if not flag("follow", follow) and timeout is not None:
            raise ValueError("timeout is how long a feed waits for more: it needs follow=True")
        patience = None if timeout is None else seconds("timeout", timeout)
        store, backend = self._store, self._backend
        refresh = None
        if isinstance(backend, Reader) and not store.options.shared:
            refresh = backend.refresh
        return Feed(store, since, self, follow=follow, timeout=patience, refresh=refresh)

    # Upkeep.

    def flush(self) -> None:
        """Write the memtable to a table. Cost: the memtable's size, and a new manifest."""
        self._writer.flush()

    def sync(self) -> None:
        """Put every commit so far on the device. A read-only handle has nothing to do.

        Cost: one sync, which concurrent callers share.
        """
        if not self._store.options.read_only:
            self._writer.sync()

    def vacuum(self, max_bytes: int | None = None) -> int:
        """Collect the garbage that is known of, rewriting about `max_bytes` at most.

        Returns the bytes freed.

        Cost: it rewrites the tables that hold garbage.
        """
        limit = None if max_bytes is None else whole("max_bytes", max_bytes, 0, 1 << 63)
        return self._writer.vacuum(limit)

    def space(self, *, progress: OnProgress = None) -> Space:
        """Who holds the space. Cost: it reads the whole store."""
        callback("progress", progress)
        return measure(self._store, progress)

    def stats(self) -> Stats:
        """Sizes and counters. Cost: the number of files."""
        store, backend = self._store, self._backend
        if isinstance(backend, Reader):
            return gather(store, Counters())
        backend.reaper.sweep()
        return gather(store, backend.compactor.counters)

    def verify(self, *, progress: OnProgress = None) -> None:
        """Check every file. Raises CorruptionError. Cost: it reads the whole store."""
        callback("progress", progress)
        verify(self._store, progress)

    def checkpoint(self, path: Path, *, progress: OnProgress = None) -> None:
        """Copy the store to an empty or missing directory, while writes go on.

        Cost: a link to each table, or a copy on another file system, and a flush.
        """
        callback("progress", progress)
        checkpoint(self._store, path, progress)

    def refresh(self) -> None:
        """Bring a read-only handle up to date. Its snapshots and scans stay as they were.

        Cost: what has been committed since, and a look at the directory.
        """
        self._store.tip.check_open()
        if isinstance(self._backend, Reader):
            self._backend.refresh()

    def close(self) -> None:
        """Stop background work, make every commit durable, and unlock. Twice is fine.

        Cost: a flush.
        """
        self._lifetime.close()

    def __enter__(self) -> Self:
        self._store.tip.check_open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<lsm.DB {self.path!r}{' (closed)' if self.closed else ''}>"

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._store.options
        if not (options.read_only or options.shared):
            raise Error(
                "a writable store cannot be pickled: open it with shared=True or read_only=True"
            )
        return DB, (self.path, replace(options, create=False), {})
