"""The calls that LangGraph makes. Each reads one state, or changes a thread in one commit."""

from __future__ import annotations

import builtins
import os
import random
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from math import inf
from typing import Any, Self

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import (
    BaseCheckpointSaver,
    ChannelVersions,
    Checkpoint,
    CheckpointMetadata,
    CheckpointTuple,
    DeltaChannelHistory,
    get_checkpoint_id,
)
from langgraph.checkpoint.serde.base import SerializerProtocol

from lsm.aio.calls import call, on_thread, to_its_end
from lsm.api.commits import Transaction
from lsm.api.db import DB, open_shared_if_possible
from lsm.base.options import Duration, Path, seconds
from lsm.contrib.langgraph import checkpoints, pruning, transcripts
from lsm.contrib.langgraph.checkpoints import NewCheckpoint, address_of, config_of
from lsm.contrib.langgraph.thread import (
    CHECKPOINT,
    KEYSPACE,
    Rows,
    Thread,
    WritableThread,
    thread_names,
    threads_of_run,
)
from lsm.contrib.langgraph.writes import NewWrites

Found = tuple[Thread, str, str]  # with a namespace and a checkpoint's id

_branches = random.Random()  # our own, since processes that seed theirs alike would collide
os.register_at_fork(after_in_child=_branches.seed)


class LsmSaver(BaseCheckpointSaver[str]):
    """A checkpointer for sync and async graphs, in any number of threads and processes.

    Given a path, it opens that store with `options`, shared where that is possible, and closes it
    at `close()`. Given an open store, it uses the keyspace "langgraph" there. With a `ttl`, a
    thread is gone once nothing has been saved to it for that long.

    Cost: that of `lsm.open`.
    """

    def __init__(
        self,
        path_or_db: Path | DB,
        *,
        serde: SerializerProtocol | None = None,
        ttl: Duration | None = None,
        **options: Any,
    ) -> None:
        super().__init__(serde=serde)
        self._ttl = inf if ttl is None else seconds("ttl", ttl)
        if self._ttl <= 0:
            raise ValueError(f"ttl must be more than zero, or None, not {ttl!r}")
        self._owns_db = not isinstance(path_or_db, DB)
        if not isinstance(path_or_db, DB):
            path_or_db = open_shared_if_possible(path_or_db, **options)
        elif options:
            raise TypeError(f"the store is open already, so it cannot take {', '.join(options)}")
        self.db = path_or_db
        try:
            self.db.keyspace(KEYSPACE, keys="tuple", values="msgpack")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the store, if this saver opened it. Cost: a flush."""
        if self._owns_db:
            self.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await to_its_end(on_thread(self.close))

    def __repr__(self) -> str:
        return f"<LsmSaver {self.db.path!r}>"

    # Reading.

    def get_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        """The checkpoint that `config` names, or its thread's latest. Cost: its size."""
        name, ns, id = address_of(config)
        return checkpoints.load(self._thread(name), ns, id, self.serde)

    def list(
        self,
        config: RunnableConfig | None,
        *,
        filter: dict[str, Any] | None = None,
        before: RunnableConfig | None = None,
        limit: int | None = None,
    ) -> Iterator[CheckpointTuple]:
        """The checkpoints of a thread, or of all, newest first, from one state of the store.

        Cost: their size. Unless `config` names a namespace, also a sort of all their ids.
        """
        for found in self._search(config, filter, before, limit):
            yield self._load(found)

    def get_delta_channel_history(
        self, *, config: RunnableConfig, channels: Sequence[str]
    ) -> Mapping[str, DeltaChannelHistory]:
        """What rebuilds these DeltaChannels. Cost: the steps since each had a stored value."""
        name, ns, id = address_of(config)
        return checkpoints.delta_history(self._thread(name), ns, id, channels, self.serde)

    def get_transcript(
        self, *, config: RunnableConfig, ref: transcripts.Pointer
    ) -> transcripts.Transcript:
        """The messages of a TranscriptChannel. Cost: their size."""
        name, ns, _ = address_of(config)
        return transcripts.load(self._thread(name), ns, ref, self.serde)

    def get_next_version(self, current: str | None, channel: None) -> str:
        """A later version, which no other branch of the thread shares. Cost: constant."""
        number = 0 if current is None else int(str(current).partition(".")[0])
        return f"{number + 1:032}.{_branches.getrandbits(64):016x}"

    # Writing.

    def put(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        """Save a checkpoint.

        Cost: the size of the channels that changed. Once in each `ttl`, that of the thread.
        """
        new = NewCheckpoint(self.serde, config, checkpoint, metadata, new_versions)
        self._add(new.thread, new.store)
        return config_of(new.thread, new.ns, new.id)

    def put_writes(
        self,
        config: RunnableConfig,
        writes: Sequence[tuple[str, Any]],
        task_id: str,
        task_path: str = "",
    ) -> None:
        """Save a task's results. Cost: as for `put`."""
        new = NewWrites(self.serde, config, address_of(config), writes, task_id, task_path)
        self._add(new.thread, new.store)

    def copy_thread(self, source_thread_id: str, target_thread_id: str) -> None:
        """Copy a thread to a name that is not in use. Cost: its size, of 1 GiB at most."""

        def copy(transaction: Transaction) -> None:
            source = self._writable(transaction, str(source_thread_id))
            target = self._writable(transaction, str(target_thread_id))
            if target.life:
                raise ValueError(f"thread {target.name!r} exists: delete it before copying to it")
            if source.life:
                target.keep_for(self._ttl)
                for key, row in source.items():
                    if key:
                        target.put(key, row)

        self.db.transact(copy)

    def delete_thread(self, thread_id: str) -> None:
        """Remove a thread. Cost: the number of its runs."""
        self._remove([thread_id], WritableThread.clear)

    def delete_for_runs(self, run_ids: Sequence[str]) -> None:
        """Remove these runs' checkpoints and writes. Cost: that of pruning their threads."""
        runs, rows = set(_names("run_ids", run_ids)), self.db.keyspace(KEYSPACE)
        names = {name for run in runs for name in threads_of_run(rows, run)}
        self._remove(names, partial(pruning.drop_runs, runs))

    def prune(self, thread_ids: Sequence[str], *, strategy: str = "keep_latest") -> None:
        """Keep the latest checkpoint in each namespace of these threads, or with "delete" none.

        Cost: the threads' checkpoints and writes, without the channels' values.
        """
        steps = {"keep_latest": pruning.keep_latest, "delete": WritableThread.clear}
        if strategy not in steps:
            raise ValueError(f'strategy must be "keep_latest" or "delete", not {strategy!r}')
        self._remove(thread_ids, steps[strategy])

    # The same on an event loop. Calls whose cost grows with a thread's history get a thread.

    async def aget_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        """Cost: that of `get_tuple`."""
        return await call(self.get_tuple, config)

    async def alist(
        self,
        config: RunnableConfig | None,
        *,
        filter: dict[str, Any] | None = None,
        before: RunnableConfig | None = None,
        limit: int | None = None,
    ) -> AsyncIterator[CheckpointTuple]:
        """Cost: that of `list`."""
        for found in await on_thread(self._search, config, filter, before, limit):
            yield await call(self._load, found)

    async def aget_delta_channel_history(
        self, *, config: RunnableConfig, channels: Sequence[str]
    ) -> Mapping[str, DeltaChannelHistory]:
        """Cost: that of `get_delta_channel_history`."""
        return await call(partial(self.get_delta_channel_history, config=config, channels=channels))

    async def aget_transcript(
        self, *, config: RunnableConfig, ref: transcripts.Pointer
    ) -> transcripts.Transcript:
        """Cost: that of `get_transcript`."""
        return await call(partial(self.get_transcript, config=config, ref=ref))

    async def aput(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        """Cost: that of `put`."""
        new = NewCheckpoint(self.serde, config, checkpoint, metadata, new_versions)
        await self._aadd(new.thread, new.store)
        return config_of(new.thread, new.ns, new.id)

    async def aput_writes(
        self,
        config: RunnableConfig,
        writes: Sequence[tuple[str, Any]],
        task_id: str,
        task_path: str = "",
    ) -> None:
        """Cost: that of `put_writes`."""
        new = NewWrites(self.serde, config, address_of(config), writes, task_id, task_path)
        await self._aadd(new.thread, new.store)

    async def acopy_thread(self, source_thread_id: str, target_thread_id: str) -> None:
        """Cost: that of `copy_thread`."""
        await on_thread(self.copy_thread, source_thread_id, target_thread_id)

    async def adelete_thread(self, thread_id: str) -> None:
        """Cost: that of `delete_thread`."""
        await on_thread(self.delete_thread, thread_id)

    async def adelete_for_runs(self, run_ids: Sequence[str]) -> None:
        """Cost: that of `delete_for_runs`."""
        await on_thread(self.delete_for_runs, run_ids)

    async def aprune(self, thread_ids: Sequence[str], *, strategy: str = "keep_latest") -> None:
        """Cost: that of `prune`."""
        await on_thread(partial(self.prune, thread_ids, strategy=strategy))

    def _present(self) -> Rows:
        """The rows as they are now, held until the last reference to them goes."""
        return self.db.snapshot().keyspace(KEYSPACE)

    def _now(self) -> float:
        return float(self.db._store.tip.clock.now())

    def _thread(self, name: str) -> Thread:
        return Thread(self._present(), name, self._now())

    def _writable(self, transaction: Transaction, name: str) -> WritableThread:
        return WritableThread(transaction.keyspace(KEYSPACE), name, self._now())

    def _search(
        self,
        config: RunnableConfig | None,
        metadata: dict[str, Any] | None,
        before: RunnableConfig | None,
        limit: int | None,
    ) -> builtins.list[Found]:
        given = (config or {}).get("configurable", {})
        name, ns, id = (given.get(each) for each in ("thread_id", "checkpoint_ns", "checkpoint_id"))
        end = get_checkpoint_id(before) if before else None
        rows, now = self._present(), self._now()

        def newest_first(thread: Thread) -> Iterator[Found]:
            prefix: tuple[str, ...] = (thread.name, CHECKPOINT)
            if ns is not None:
                prefix += (ns, id) if id else (ns,)
            stop = (thread.name, CHECKPOINT, ns, end) if ns is not None and end else None
            for *_, its_ns, its_id in rows.scan_keys(stop=stop, prefix=prefix, reverse=True):
                if (not id or its_id == id) and (not end or its_id < end):
                    yield thread, its_ns, its_id

        names = thread_names(rows) if name is None else [str(name)]
        threads = (Thread(rows, each, now) for each in names)
        found: Iterable[Found] = (f for each in threads if each.life for f in newest_first(each))
        if name is None or ns is None:
            found = sorted(found, key=lambda each: each[2], reverse=True)
        if metadata:
            found = (f for f in found if checkpoints.has_metadata(*f, metadata, self.serde))
        return [*islice(found, limit)]

    def _load(self, found: Found) -> CheckpointTuple:
        loaded = checkpoints.load(*found, self.serde)
        assert loaded is not None  # it was found in this same state
        return loaded

    def _add(self, name: str, store: Callable[[WritableThread], None]) -> None:
        while not self._try_add(name, store):
            pass

    async def _aadd(self, name: str, store: Callable[[WritableThread], None]) -> None:
        while not await call(self._try_add, name, store):
            pass

    def _try_add(self, name: str, store: Callable[[WritableThread], None]) -> bool:
        """One commit: of the new rows, or of a step in renewing a large thread's lease."""

        def attempt(transaction: Transaction) -> bool:
            thread = self._writable(transaction, name)
            if ready := thread.keep_for(self._ttl):
                store(thread)
            return ready

        return self.db.transact(attempt)

    def _remove(self, thread_ids: Iterable[str], step: Callable[[WritableThread], None]) -> None:
        def attempt(name: str, transaction: Transaction) -> None:
            step(self._writable(transaction, name))

        for name in _names("thread_ids", thread_ids):
            self.db.transact(partial(attempt, name))


def _names(parameter: str, ids: Iterable[object]) -> list[str]:
    if isinstance(ids, str):
        raise TypeError(f"{parameter} must be a sequence of ids, not one string")
    return [str(each) for each in ids]
