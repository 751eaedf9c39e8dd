"""A zarr 3 store. Each of zarr's keys is a key of the store itself, in UTF-8."""

from __future__ import annotations

import builtins
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any, Self
from weakref import ref

try:
    from zarr.abc.store import (
        ByteRequest,
        OffsetByteRequest,
        RangeByteRequest,
        Store,
        SuffixByteRequest,
    )
    from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
except ImportError as error:
    raise ImportError("lsm.contrib.zarr needs zarr 3: pip install 'snaplsm[zarr]'") from error

from lsm.aio.calls import call
from lsm.api.db import DB
from lsm.api.snapshot import Snapshot, reopen_snapshot
from lsm.base.options import MIB, Path
from lsm.contrib import handles
from lsm.contrib.handles import SAVED_OPTIONS, Handle

__all__ = ["LsmStore"]

MAX_VALUE = 256 * MIB
PAGE = 1000  # names that a listing reads at a time

View = DB | Snapshot
Version = str | int | datetime


class LsmStore(Store):
    """A zarr hierarchy in the store at `path`, which any number of processes may write at once.

    `snapshot` names a version to read in place of the present. `options` go to `lsm.open`, but
    unless they say otherwise `shared` is on where it can be, `compression` is off, and a new store
    gets `gc="interval"`, so that a version keeps no chunk but its own.

    Cost: that of `lsm.open`. Equal stores in one process share a handle.
    """

    supports_writes = True
    supports_deletes = True
    supports_listing = True
    _maker = 0  # its process. In any other, this may be the copy for one task of many

    def __init__(
        self, path: Path, *, read_only: bool = False, snapshot: str | None = None, **options: Any
    ) -> None:
        super().__init__(read_only=read_only or snapshot is not None)
        self.path = os.path.abspath(os.fsdecode(path))
        self.snapshot = snapshot
        self._seq: int | None = None  # of the snapshot, which no copy may find moved
        self._options = options
        self._maker = os.getpid()
        self._attached: tuple[Handle, View] | None = None
        # zarr lets a read-only store be made before what it will read.
        if snapshot is not None or not read_only:
            self._attach()

    @property
    def db(self) -> DB:
        """The open store, for upkeep. Close this object, and not the store."""
        return self._attach()[0].db

    def with_read_only(self, read_only: bool = False) -> Self:
        """A copy in that mode. Cost: constant."""
        if self.snapshot is not None and not read_only:
            raise ValueError(f"snapshot {self.snapshot!r} cannot be written: open it with mode='r'")
        copy = object.__new__(type(self))
        vars(copy).update(self.__getstate__(), _read_only=read_only)
        return copy

    def close(self) -> None:
        """Make every write durable, and close the handle unless an equal store still uses it.

        Cost: a flush, or a sync if it stays open.
        """
        super().close()
        handles.stop_keeping(self.path)
        if self._attached:
            db, handle = self._attached[0].db, ref(self._attached[0])
            self._attached = None
            if handle() is None:
                db.close()
            elif not db.closed:
                db.sync()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_attached": None, "_is_open": False}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LsmStore) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __str__(self) -> str:
        return f"lsm://{self.path}" + ("" if self.snapshot is None else f"@{self.snapshot}")

    def __repr__(self) -> str:
        return f"LsmStore({str(self)!r})"

    # Versions.

    def create_snapshot(self, name: str, *, replace: bool = False) -> None:
        """Keep the hierarchy as it is now, under this name. Cost: a sync; nothing is copied."""
        self._writable().create_snapshot(name, replace=replace)

    def drop_snapshot(self, name: str) -> None:
        """Remove a version, and free the chunks that only it has. Cost: a sync."""
        self._writable().drop_snapshot(name)

    def snapshots(self) -> builtins.list[str]:
        """The names of the versions, oldest first. Cost: their number."""
        return [each.name for each in self.db.snapshots() if each.name is not None]

    def diff(self, old: Version, new: Version | None = None) -> dict[str, str]:
        """Each key that differs: "added", "removed" or "changed". `new` defaults to this store.

        Cost: it reads the chunks that were written between the two.
        """
        found = self.db.diff(old, _one_state(self._view()) if new is None else new)
        return {each.key.decode(): each.kind for each in found if each.keyspace is None}

    def revert(self, to: Version, *, save_as: str | None = None) -> None:
        """Go back to a version, in one commit. `save_as` keeps the present as another.

        Cost: it writes the chunks that differ again.
        """
        self._writable().revert(to, save_as=save_as)

    # Reading.

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """The value or a part of it, or None. Cost: the bytes that it returns."""
        return _read(self._view(), key, prototype, byte_range)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """Cost: that of `get_sync`."""
        return await call(_read, self._view(), key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> builtins.list[Buffer | None]:
        """Several reads of one state. Cost: the bytes that it returns."""
        return await call(_read_all, self._view(), prototype, [*key_ranges])

    def get_ranges_sync(
        self,
        key: str,
        byte_ranges: Sequence[ByteRequest | None],
        *,
        prototype: BufferPrototype,
        **coalescing: Any,
    ) -> Sequence[tuple[int, Buffer | None]]:
        """Numbered parts of one value. Cost: their bytes, and not those between them."""
        return _read_parts(self._view(), key, prototype, byte_ranges)

    async def get_ranges(
        self,
        key: str,
        byte_ranges: Sequence[ByteRequest | None],
        *,
        prototype: BufferPrototype,
        **coalescing: Any,
    ) -> AsyncIterator[Sequence[tuple[int, Buffer | None]]]:
        """Cost: that of `get_ranges_sync`."""
        yield await call(_read_parts, self._view(), key, prototype, byte_ranges)

    async def exists(self, key: str) -> bool:
        """Cost: a lookup that reads no chunk."""
        return await call(self._view().value_size, key.encode()) is not None

    async def getsize(self, key: str) -> int:
        """Cost: a lookup that reads no chunk."""
        size: int | None = await call(self._view().value_size, key.encode())
        if size is None:
            raise FileNotFoundError(key)
        return size

    async def getsize_prefix(self, prefix: str) -> int:
        """The bytes in a directory. Cost: a lookup for each key."""
        size = 0
        async for key in self.list_prefix(prefix):
            with suppress(FileNotFoundError):  # it has been deleted since
                size += await self.getsize(key)
        return size

    # Listing. As in zarr's LocalStore, a prefix names a directory: "a" does not cover "ab".

    def list(self) -> AsyncIterator[str]:
        """Every key, in order. Cost: their number."""
        return self._listing(_keys, b"")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """The keys at any depth in a directory. Cost: their number."""
        return self._listing(_keys, _directory(prefix))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """The names in a directory. Cost: their number, whatever lies below them."""
        directory, seen = _directory(prefix), set()
        async for key in self._listing(_first_of_each_child, directory):
            name = key.removeprefix(directory.decode()).partition("/")[0]
            if name not in seen:  # it may be both a key and a directory
                seen.add(name)
                yield name

    # Writing.

    def set_sync(self, key: str, value: Buffer) -> None:
        """Cost: the size of the value."""
        self._writable().put(key.encode(), _bytes_of(key, value))

    async def set(self, key: str, value: Buffer) -> None:
        """Cost: the size of the value."""
        await call(self._writable().put, key.encode(), _bytes_of(key, value))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Atomic among processes. Cost: a `get` and a `set`."""
        await call(self._writable().setdefault, key.encode(), _bytes_of(key, value))

    def delete_sync(self, key: str) -> None:
        """Cost: constant."""
        _delete(self._writable(), key.encode())

    async def delete(self, key: str) -> None:
        """Cost: constant."""
        await call(_delete, self._writable(), key.encode())

    async def delete_dir(self, prefix: str) -> None:
        """Remove a directory in one commit. Cost: constant."""
        await call(_delete_directory, self._writable(), _directory(prefix))

    def _identity(self) -> tuple[object, ...]:
        return self.path, self.snapshot, self._seq

    def _attach(self) -> tuple[Handle, View]:
        attached = self._attached
        if attached is None or attached[0].db.closed:
            options = {"compression": None, **self._options, "read_only": self.read_only}
            handle = handles.find(self.path, options, if_new={"gc": "interval"})
            if self._maker != os.getpid():
                handles.keep_awhile(handle)
            # The store has these now, and may be given others that a copy must not undo.
            self._options = {k: v for k, v in self._options.items() if k not in SAVED_OPTIONS}
            self._options["create"] = False
            attached = self._attached = handle, self._view_of(handle.db)
        return attached

    def _view(self) -> View:
        return self._attach()[1]

    def _view_of(self, db: DB) -> View:
        if self.snapshot is None:
            return db
        if self._seq is None:
            self._seq = db.open_snapshot(self.snapshot).seq
        return reopen_snapshot(db, self.snapshot, self._seq)

    def _writable(self) -> DB:
        self._check_writable()
        return self.db

    async def _listing(
        self, keys: Callable[[View, bytes, bytes], Iterator[bytes]], prefix: bytes
    ) -> AsyncIterator[str]:
        state = await call(_one_state, self._view())

        def page_from(start: bytes) -> builtins.list[bytes]:
            return [*islice(keys(state, start, prefix), PAGE + 1)]

        rest = [prefix]
        while rest:
            page = await call(page_from, rest[0])
            rest = page[PAGE:]
            for key in page[:PAGE]:
                yield key.decode()


def _read(
    view: View, key: str, prototype: BufferPrototype | None, byte_range: ByteRequest | None
) -> Buffer | None:
    stored = key.encode()
    match byte_range:
        case None:
            value = view.get(stored)
        case RangeByteRequest(start=start, end=end):
            value = view.get_slice(stored, start, end)
        case OffsetByteRequest(offset=offset):
            value = view.get_slice(stored, offset)
        case SuffixByteRequest(suffix=suffix):
            value = view.get_slice(stored, -suffix, None if suffix else 0)
        case _:
            raise TypeError(f"Unexpected byte_range, got {byte_range!r}")
    if value is None:
        return None
    return (prototype or default_buffer_prototype()).buffer.from_bytes(value)


def _one_state(view: View) -> Snapshot:
    return view.snapshot() if isinstance(view, DB) else view


def _read_all(
    view: View, prototype: BufferPrototype, requests: Sequence[tuple[str, ByteRequest | None]]
) -> list[Buffer | None]:
    state = _one_state(view)
    return [_read(state, key, prototype, byte_range) for key, byte_range in requests]


def _read_parts(
    view: View, key: str, prototype: BufferPrototype, byte_ranges: Sequence[ByteRequest | None]
) -> list[tuple[int, Buffer | None]]:
    parts = _read_all(view, prototype, [(key, each) for each in byte_ranges])
    if parts and parts[0] is None:
        raise ExceptionGroup("there is no such shard", [FileNotFoundError(key)])
    return list(enumerate(parts))


def _bytes_of(key: str, value: Buffer) -> memoryview:
    if not isinstance(value, Buffer):
        raise TypeError(f"the value must be a zarr Buffer, not {type(value).__name__}")
    if len(value) > MAX_VALUE:
        raise ValueError(
            f"{key!r} takes {len(value):,} bytes, and a value holds at most 256 MiB: "
            "make the array with smaller chunks or shards"
        )
    return value.as_numpy_array().data


def _delete(db: DB, key: bytes) -> None:
    # zarr deletes each chunk that it finds empty, and most of those were never stored.
    if db.value_size(key) is not None:
        db.delete(key)


def _delete_directory(db: DB, prefix: bytes) -> None:
    if next(db.scan_keys(prefix=prefix), None) is not None:
        db.delete_prefix(prefix)


def _directory(prefix: str) -> bytes:
    return (prefix if not prefix or prefix.endswith("/") else prefix + "/").encode()


def _keys(view: View, start: bytes, prefix: bytes) -> Iterator[bytes]:
    return view.scan_keys(start, prefix=prefix)


def _first_of_each_child(view: View, start: bytes, prefix: bytes) -> Iterator[bytes]:
    keys = view.scan_keys(start, prefix=prefix)
    while (key := next(keys, None)) is not None:
        yield key
        if (slash := key.find(b"/", len(prefix))) >= 0:
            keys = view.scan_keys(key[:slash] + b"0", prefix=prefix)  # "0" comes after "/"
