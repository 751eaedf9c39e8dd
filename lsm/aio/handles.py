"""The asynchronous twins of the store's handles. Each keeps the plain one as `blocking`."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, MappingView, Sequence, Set
from contextlib import nullcontext, suppress
from datetime import datetime
from functools import partial
from math import inf
from typing import Any, Generic, Self, TypeVar, overload
from weakref import WeakValueDictionary

from lsm.aio.calls import call, finish, on_thread, to_its_end, watch_loop
from lsm.aio.results import Cursor, Done, Feed, Opening, RangeScan, Scan
from lsm.aio.twins import documented_as, quick, slow
from lsm.api import commits, db, keyspace, snapshot
from lsm.api.db import Isolation
from lsm.api.keyspace import Version
from lsm.api.mapping import Bytes, K, KIn, V, VIn
from lsm.api.retries import Retries
from lsm.base.options import Duration, OnProgress, callback, seconds
from lsm.base.threads import monotonic
from lsm.base.waiting import attempt, writer_name
from lsm.codecs import Codec
from lsm.errors import ConflictError
from lsm.past.changes import Change
from lsm.past.diff import Difference

T = TypeVar("T")

MANY_KEYS = 1000  # in one call: too long a job for the loop, even if nothing waits

_REREADABLE = list, tuple, Mapping, MappingView, Sequence, Set
_REREADABLE_ITEMS = list, tuple, str, bytes, bytearray, memoryview

_favour_queues: WeakValueDictionary[object, asyncio.Lock] = WeakValueDictionary()


def _with_many(function: Callable[[Any], T], items: Any) -> Awaitable[T]:
    """A call on the loop may have to be begun again, so what may have one pass takes a thread.

    A length does not tell: a progress bar has one. A mapping, sequence or set can be read again.
    """
    is_safe = isinstance(items, _REREADABLE) and len(items) < MANY_KEYS
    if is_safe and not isinstance(items, Mapping):
        is_safe = not any(map(_may_be_used_up, set(map(type, items))))
    return call(function, items) if is_safe else on_thread(function, items)


def _may_be_used_up(kind: type) -> bool:
    """For a key or a pair."""
    return hasattr(kind, "__iter__") and not issubclass(kind, _REREADABLE_ITEMS)


class _Twin:
    def __init__(self, blocking: Any) -> None:
        self.blocking = blocking

    def __repr__(self) -> str:
        return f"<lsm.aio twin of {self.blocking!r}>"


@documented_as(db.DB)
class Reads(_Twin, Generic[K, V, KIn]):
    @overload
    async def get(self, key: KIn, default: None = None) -> V | None: ...
    @overload
    async def get(self, key: KIn, default: T) -> V | T: ...
    async def get(self, key: KIn, default: Any = None) -> Any:
        get, arguments = self.blocking.get, (key, default)
        tried = attempt(get, arguments, watch_loop)  # `call`, less one coroutine
        return tried.result if tried.is_done else await finish(tried, get, arguments)

    async def contains(self, key: KIn) -> bool:
        """What `key in db` says. Cost: the lookup of a `get`."""
        return await call(self.blocking.__contains__, key)

    async def get_many(self, keys: Iterable[KIn]) -> list[V | None]:
        return await _with_many(self.blocking.get_many, keys)

    async def get_slice(self, key: KIn, start: int, stop: int | None = None) -> bytes | None:
        return await call(self.blocking.get_slice, key, start, stop)

    async def value_size(self, key: KIn) -> int | None:
        return await call(self.blocking.value_size, key)

    async def expiry(self, key: KIn) -> float | None:
        return await call(self.blocking.expiry, key)

    async def count(
        self, start: KIn | None = None, stop: KIn | None = None, *, prefix: KIn | None = None
    ) -> int:
        return await on_thread(partial(self.blocking.count, start, stop, prefix=prefix))

    def scan(
        self,
        start: KIn | None = None,
        stop: KIn | None = None,
        *,
        prefix: KIn | None = None,
        reverse: bool = False,
    ) -> Scan[tuple[K, V]]:
        begin = partial(self.blocking._resumable_scan, start, stop, prefix, False)
        return RangeScan(begin, reverse)

    def scan_keys(
        self,
        start: KIn | None = None,
        stop: KIn | None = None,
        *,
        prefix: KIn | None = None,
        reverse: bool = False,
    ) -> Scan[K]:
        return RangeScan(partial(self.blocking._resumable_scan, start, stop, prefix, True), reverse)

    def __aiter__(self) -> Scan[K]:
        return self.scan_keys()

    def cursor(self) -> Opening[Cursor[K, V, KIn]]:
        return _opening(Cursor, self.blocking.cursor)


@documented_as(commits.Batch)
class Stages(_Twin, Generic[KIn, VIn]):
    """Writes that wait for a later commit. They take effect at the call."""

    def put(self, key: KIn, value: VIn, *, ttl: Duration | None = None) -> Done:
        self.blocking.put(key, value, ttl=ttl)
        return Done()

    def delete(self, key: KIn) -> Done:
        self.blocking.delete(key)
        return Done()

    def delete_range(self, start: KIn | None, stop: KIn | None) -> Done:
        self.blocking.delete_range(start, stop)
        return Done()

    def delete_prefix(self, prefix: KIn) -> Done:
        self.blocking.delete_prefix(prefix)
        return Done()

    def append(self, key: KIn, suffix: VIn) -> Done:
        self.blocking.append(key, suffix)
        return Done()


@documented_as(db.DB)
class Updates(Reads[K, V, KIn], Generic[K, V, KIn, VIn]):
    """Calls that read and then write, alike in a transaction and on the present."""

    async def pop(self, key: KIn, *default: Any) -> V:
        return await call(self.blocking.pop, key, *default)

    async def popitem(self) -> tuple[K, V]:
        return await call(self.blocking.popitem)

    async def setdefault(self, key: KIn, default: VIn) -> V:
        return await call(self.blocking.setdefault, key, default)

    async def clear(self) -> None:
        await call(self.blocking.clear)

    async def update(self, other: Mapping[Any, VIn] | Iterable[tuple[KIn, VIn]]) -> None:
        await _with_many(self.blocking.update, other)


@documented_as(commits.Transaction)
class Transacts(Updates[K, V, KIn, VIn], Stages[KIn, VIn]):
    async def touch(self, key: KIn, ttl: Duration | None) -> bool:
        return await call(self.blocking.touch, key, ttl)


@documented_as(db.DB)
class Collection(Updates[K, V, KIn, VIn]):
    """Writes that are each a commit."""

    async def put(
        self, key: KIn, value: VIn, *, ttl: Duration | None = None, sync: bool | None = None
    ) -> int:
        if ttl is None and sync is None:
            return await call(self.blocking.put, key, value)
        return await call(partial(self.blocking.put, key, value, ttl=ttl, sync=sync))

    async def delete(self, key: KIn, *, sync: bool | None = None) -> int:
        return await call(partial(self.blocking.delete, key, sync=sync))

    async def delete_range(
        self, start: KIn | None, stop: KIn | None, *, sync: bool | None = None
    ) -> int:
        return await call(partial(self.blocking.delete_range, start, stop, sync=sync))

    async def delete_prefix(self, prefix: KIn, *, sync: bool | None = None) -> int:
        return await call(partial(self.blocking.delete_prefix, prefix, sync=sync))

    async def append(self, key: KIn, suffix: VIn, *, sync: bool | None = None) -> int:
        return await call(partial(self.blocking.append, key, suffix, sync=sync))

    async def touch(self, key: KIn, ttl: Duration | None, *, sync: bool | None = None) -> bool:
        return await call(partial(self.blocking.touch, key, ttl, sync=sync))

    async def history(self, key: KIn) -> list[Version[V]]:
        return await on_thread(self.blocking.history, key)  # a key may have millions of versions

    def diff(
        self,
        old: State,
        new: State = None,
        start: KIn | None = None,
        stop: KIn | None = None,
        *,
        prefix: KIn | None = None,
    ) -> Scan[Difference]:
        states = _plain(old), _plain(new)
        return Scan(partial(self.blocking.diff, *states, start, stop, prefix=prefix))

    async def revert(self, to: State, *, save_as: str | None = None) -> int:
        return await on_thread(partial(self.blocking.revert, _plain(to), save_as=save_as))

    async def ingest(
        self,
        pairs: Iterable[tuple[KIn, VIn]] | Mapping[Any, VIn],
        *,
        progress: Callable[[int, int | None], object] | None = None,
    ) -> int:
        callback("progress", progress)
        is_awaited = True

        def report(done: int, total: int | None) -> None:
            """Called after each stretch of the input, and last before the commit."""
            if progress is not None:
                progress(done, total)
            if not is_awaited:
                raise asyncio.CancelledError

        try:
            return await on_thread(partial(self.blocking.ingest, pairs, progress=report))
        finally:
            is_awaited = False

    async def compact(
        self, start: KIn | None = None, stop: KIn | None = None, *, progress: OnProgress = None
    ) -> None:
        await on_thread(partial(self.blocking.compact, start, stop, progress=progress))


@documented_as(keyspace.Keyspace)
class _Named(_Twin):
    @property
    def name(self) -> str:
        return str(self.blocking.name)

    @property
    def codecs(self) -> tuple[str, str]:
        keys, values = self.blocking.codecs
        return keys, values


class Keyspace(_Named, Collection[Any, Any, Any, Any]):
    """As `lsm.Keyspace`."""

    blocking: keyspace.Keyspace


class FrozenKeyspace(_Named, Reads[Any, Any, Any]):
    """A keyspace as a snapshot sees it."""


@documented_as(db.DB)
class _HasKeyspaces(_Twin, Generic[T]):
    _keyspace_type: Callable[[Any], T]

    async def keyspace(
        self, name: str, *, keys: str | None = None, values: str | Codec | None = None
    ) -> T:
        found = await call(partial(self.blocking.keyspace, name, keys=keys, values=values))
        return self._keyspace_type(found)

    async def __aenter__(self) -> Self:
        try:
            await call(self.blocking.__enter__)
        except asyncio.CancelledError as error:  # as if it had come first thing within the block
            await self.__aexit__(type(error), error, error.__traceback__)
            raise
        return self

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        raise NotImplementedError


@documented_as(commits.Transaction)
class _CommitBlock(_HasKeyspaces[T]):
    async def commit(self) -> int:
        return await call(self.blocking.commit)

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        leave = partial(self.blocking.__exit__, kind, error, traceback)
        try:
            if kind is None:
                await call(leave)
        finally:  # also if it is cancelled before the commit has begun
            self.blocking._access.discard()


class Batch(_CommitBlock[Stages[Any, Any]], Stages[Bytes, Bytes]):
    """As `lsm.Batch`."""

    blocking: commits.Batch
    _keyspace_type = Stages


@documented_as(commits.Transaction)
class Transaction(
    _CommitBlock[Transacts[Any, Any, Any, Any]], Transacts[bytes, bytes, Bytes, Bytes]
):
    """As `lsm.Transaction`."""

    blocking: commits.Transaction
    _keyspace_type = Transacts

    def rollback(self) -> Done:
        self.blocking.rollback()
        return Done()


@documented_as(snapshot.Snapshot)
class Snapshot(_HasKeyspaces[FrozenKeyspace], Reads[bytes, bytes, Bytes]):
    """As `lsm.Snapshot`."""

    _keyspace_type = FrozenKeyspace

    @property
    def seq(self) -> int:
        return int(self.blocking.seq)

    @property
    def name(self) -> str | None:
        name: str | None = self.blocking.name
        return name

    async def keyspaces(self) -> list[str]:
        return await call(self.blocking.keyspaces)

    async def close(self) -> None:
        self.blocking.close()

    async def __aexit__(self, *exception: object) -> None:
        self.blocking.close()


@documented_as(db.DB)
class DB(_HasKeyspaces[Keyspace], Collection[bytes, bytes, Bytes, Bytes]):
    """As `lsm.DB`. Any number of tasks, loops and threads may use it."""

    blocking: db.DB
    _keyspace_type = Keyspace

    keyspaces = quick(db.DB.keyspaces)
    drop_keyspace = slow(db.DB.drop_keyspace)
    create_snapshot = slow(db.DB.create_snapshot)
    drop_snapshot = slow(db.DB.drop_snapshot)
    snapshots = quick(db.DB.snapshots)
    flush = slow(db.DB.flush)
    sync = slow(db.DB.sync)
    vacuum = slow(db.DB.vacuum)
    space = slow(db.DB.space)
    stats = slow(db.DB.stats)
    verify = slow(db.DB.verify)
    checkpoint = slow(db.DB.checkpoint)
    refresh = slow(db.DB.refresh)

    @property
    def path(self) -> str:
        return self.blocking.path

    @property
    def closed(self) -> bool:
        return self.blocking.closed

    @property
    def seq(self) -> int:
        return self.blocking.seq

    @property
    def watermark(self) -> int:
        return self.blocking.watermark

    def batch(self, *, sync: bool | None = None) -> Opening[Batch]:
        return _opening(Batch, partial(self.blocking.batch, sync=sync))

    def transaction(
        self, isolation: Isolation = "serializable", *, sync: bool | None = None
    ) -> Opening[Transaction]:
        return _opening(Transaction, partial(self.blocking.transaction, isolation, sync=sync))

    async def transact(
        self,
        fn: Callable[[Transaction], Awaitable[T]],
        isolation: Isolation = "serializable",
        *,
        sync: bool | None = None,
    ) -> T:
        """Await `fn(transaction)` and commit, again and again until it wins.

        Cost: a transaction for each attempt.
        """
        retries = Retries(await call(getattr, self.blocking, "_store"))
        is_nested = writer_name.get() is not None
        name = writer_name.set(id(retries))
        try:
            while True:
                queue = self._favour_queue() if retries.is_favoured and not is_nested else None
                async with queue or nullcontext():
                    with await call(retries.next_attempt):
                        started = monotonic()
                        transaction = await self.transaction(isolation, sync=sync)
                        try:
                            async with transaction:
                                return await fn(transaction)
                        except ConflictError:
                            if not transaction.blocking._access.lost:
                                raise
                await asyncio.sleep(retries.after_conflict(monotonic() - started))
        finally:
            with suppress(ValueError):  # the collector is closing an abandoned coroutine
                writer_name.reset(name)

    def _favour_queue(self) -> asyncio.Lock:
        """Only one transaction at a time can have the other writers wait for it."""
        key = asyncio.get_running_loop(), id(self.blocking)
        return _favour_queues.setdefault(key, asyncio.Lock())

    def snapshot(
        self, *, at: int | datetime | None = None, max_staleness: Duration | None = None
    ) -> Opening[Snapshot]:
        begin = partial(self.blocking.snapshot, at=at, max_staleness=max_staleness)
        return _opening(Snapshot, begin)

    def open_snapshot(self, name: str) -> Opening[Snapshot]:
        return _opening(Snapshot, partial(self.blocking.open_snapshot, name))

    def changes(
        self, since: int | None = None, *, follow: bool = False, timeout: Duration | None = None
    ) -> Scan[Change]:
        begin = partial(self.blocking.changes, since, follow=follow, timeout=timeout)
        return Feed(begin, inf if timeout is None else seconds("timeout", timeout))

    async def close(self) -> None:
        """As `lsm.DB.close`, and over before a cancellation is raised. Cost: a flush."""
        await to_its_end(on_thread(self.blocking.close))

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


State = Snapshot | keyspace.State


def _plain(state: State) -> Any:
    return state.blocking if isinstance(state, Snapshot) else state


def _opening(twin: Callable[[Any], Any], begin: Callable[[], Any]) -> Opening[Any]:
    async def opened() -> Any:
        return twin(await call(begin))

    return Opening(opened)


@overload
def wrap(blocking: db.DB) -> DB: ...
@overload
def wrap(blocking: keyspace.Keyspace) -> Keyspace: ...
def wrap(blocking: db.DB | keyspace.Keyspace) -> DB | Keyspace:
    """The twin of a store or a keyspace that is already open. Both may be used. Cost: constant."""
    if isinstance(blocking, db.DB):
        return DB(blocking)
    if isinstance(blocking, keyspace.Keyspace):
        return Keyspace(blocking)
    raise TypeError(f"wrap takes a store or a keyspace, not {type(blocking).__name__}")
