"""Scans and bulk loads on Dask, for a store on a file system that the workers share.

The path must name the same directory on every worker.
"""

from __future__ import annotations

import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import ceil
from types import SimpleNamespace
from typing import Any

try:
    import dask.bag
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef
except ImportError as error:
    raise ImportError("lsm.dask needs Dask: pip install 'snaplsm[dask]'") from error

from lsm.api.db import DB, open
from lsm.api.mapping import Reads
from lsm.api.snapshot import Snapshot, reopen_snapshot
from lsm.base.options import MIB, Path, whole
from lsm.bulk.marks import marks_of, split
from lsm.bulk.stage import adopt_staged, staging
from lsm.codecs import Codec, KeyCodecName, ValueCodecName
from lsm.errors import SnapshotTooOldError
from lsm.state.partition import Lens, restored_codec

__all__ = ["load", "scan"]

PARTITION_SIZE = 32 * MIB  # of keys and values. As Python objects they take several times that
SCAN_CACHE_SIZE = 8 * MIB  # a task reads each block once

_dask: Any = dask  # only partly annotated


def scan(
    path: Path | DB,
    snapshot: str | None = None,
    *,
    keyspace: str | None = None,
    values: Codec | None = None,
    start: Any = None,
    stop: Any = None,
    prefix: Any = None,
    npartitions: int | None = None,
) -> dask.bag.Bag:
    """A Bag of the (key, value) pairs in the named `snapshot`, in key order.

    Its partitions are key ranges of about equal size: at most `npartitions`, or one for every
    32 MiB. Keep the snapshot until the Bag has been computed.
    """
    if not isinstance(snapshot, str):
        raise TypeError(
            "scan needs the name of a snapshot, so that all workers read one state: call"
            " db.create_snapshot('export') on the writer, then scan(path, 'export')"
        )
    if npartitions is not None:
        npartitions = whole("npartitions", npartitions, 1, 1 << 31)
    _check_codecs(keyspace, values)
    with _open_to_read(path.path if isinstance(path, DB) else path) as db:
        store = db._store
        if snapshot not in store.retention.named:
            known = sorted(store.retention.named)
            raise KeyError(f"no snapshot {snapshot!r} among {known}: see db.create_snapshot()")
        view = db.open_snapshot(snapshot)
        lens = _lens_in(view, keyspace, values)
        low, high = _stored_range(lens, start, stop, prefix)
        marks = list(marks_of(store, view.seq, low, high))
        parts = npartitions or ceil(sum(mark.size for mark in marks) / PARTITION_SIZE)
        origin = db.path, store.manifest.store_id, snapshot, view.seq
        read = partial(_read, *origin, keyspace, lens.portable_codec())
    ranges = split(marks, low, high, parts)
    bag: dask.bag.Bag = _dask.bag.from_delayed(
        [_task("lsm-scan", read, *each)() for each in ranges]
    )
    return bag


def load(
    bag: dask.bag.Bag,
    path: Path | DB,
    *,
    keyspace: str | None = None,
    keys: KeyCodecName | None = None,
    values: ValueCodecName | Codec | None = None,
    scheduler: Any = None,
) -> int:
    """Load a Bag of (key, value) pairs in any order as one commit, and return its number.

    The last duplicate in the Bag's order wins. `path` is an open writable store, or one to open
    for the time of the load. `scheduler` is as in `dask.compute`: by default, the current Client.
    """
    if not isinstance(bag, dask.bag.Bag):
        raise TypeError(f"load takes a Dask Bag, not {type(bag).__name__}: see db.ingest()")
    _check_codecs(keyspace, keys, values)

    def compute(tasks: Iterable[Any]) -> Any:
        return _dask.compute(*tasks, scheduler=scheduler)

    with ExitStack() as stack:
        db = path if isinstance(path, DB) else stack.enter_context(open(path))
        writer = db._writer
        lens = (db if keyspace is None else db.keyspace(keyspace, keys=keys, values=values))._lens
        stage = stack.enter_context(staging(writer, lens))
        done = compute(_sorts(bag, stage.sort))
        for outcome in done:
            if isinstance(outcome, _Failure):
                raise outcome.error
        marks = [mark for _, some in done for mark in some]
        # A merge for each part keeps as many workers busy as the sorts did.
        count = max(len(done), sum(mark.size for mark in marks) // (8 * PARTITION_SIZE))
        merged = compute(
            _task("lsm-merge", stage.merge, [run.clipped(*each) for run, _ in done], *each)()
            for each in split(marks, lens.partition.prefix, lens.partition.end, count)
        )
        return adopt_staged(writer, lens.partition, merged)


def _sorts(bag: Any, sort: Callable[..., Any]) -> list[Any]:
    """A task for each partition, fused with those that make it, so that a retry makes it anew."""
    name = f"lsm-sort-{uuid.uuid4().hex}"
    sorts = {
        (name, rank): Task((name, rank), partial(sort, rank), TaskRef(part))
        for rank, part in enumerate(bag.__dask_keys__(), 1)
    }
    fused = bag.__dask_optimize__({**bag.__dask_graph__(), **sorts}, list(sorts))
    guarded = {key: _guarded(node) for key, node in fused.items()}
    graph = HighLevelGraph.from_collections(name, guarded)
    return [Delayed(key, graph, layer=name) for key in sorts]  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class _Failure:
    """An error that travels as a result, so that Dask does not retry its task."""

    error: Exception


def _guarded(node: Any) -> Any:
    if not isinstance(node, Task) or not node.dependencies:
        return node
    keys = list(node.dependencies)
    return Task(node.key, partial(_attempt, node, keys), *map(TaskRef, keys))


def _attempt(task: Any, keys: list[Any], *inputs: Any) -> Any:
    """Dask retries a task with the same inputs, and an iterator would go on from where it was."""
    for each in inputs:
        if isinstance(each, _Failure):
            return each
    try:
        return task(dict(zip(keys, inputs, strict=True)))
    except Exception as error:
        if not any(map(_is_one_shot, inputs)):
            raise
        where = "".join(traceback.format_tb(error.__traceback__))  # which pickling drops
        error.add_note(f"Not retried, since the task had begun to read an iterator:\n{where}")
        return _Failure(error)


def _is_one_shot(value: Any) -> bool:
    if isinstance(value, list | tuple):  # such as the groups that `flatten` is given
        return any(isinstance(each, Iterator) for each in value)
    return isinstance(value, Iterator) or (
        isinstance(value, Iterable) and not isinstance(value, Sized)
    )


def _task(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Bound beforehand, or Dask would search the arguments for tasks and keys."""
    return _dask.delayed(_Bound(name, partial(function, *arguments)), pure=False)


class _Bound:
    def __init__(self, name: str, call: Callable[..., Any]) -> None:
        self.__name__ = name  # shown by Dask's diagnostics
        self._call = call

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)


def _check_codecs(keyspace: str | None, *codecs: object) -> None:
    if keyspace is None and any(codec is not None for codec in codecs):
        raise ValueError("codecs belong to a keyspace: give its name as keyspace=")


def _open_to_read(path: Path) -> DB:
    return open(path, read_only=True, cache_size=SCAN_CACHE_SIZE)


def _lens_in(view: Snapshot, keyspace: str | None, values: Codec | None) -> Lens:
    return (view if keyspace is None else view.keyspace(keyspace, values=values))._lens


def _stored_range(lens: Lens, start: Any, stop: Any, prefix: Any) -> tuple[bytes, bytes]:
    low, high = lens.stored(start, lens.partition.prefix), lens.stored(stop, lens.partition.end)
    if prefix is None:
        return low, high
    first, end = lens.prefix_bounds(prefix)
    return max(low, first), min(high, end)


def _read(
    path: str,
    store_id: int,
    name: str,
    seq: int,
    keyspace: str | None,
    codec: Any,
    low: bytes,
    high: bytes,
) -> list[tuple[Any, Any]]:
    with _open_to_read(path) as db:
        if db._store.manifest.store_id != store_id:
            raise SnapshotTooOldError(f"{path} is not the store that had snapshot {name!r}")
        view = reopen_snapshot(db, name, seq)
        lens = _lens_in(view, keyspace, restored_codec(codec))
        # An edge between two ranges need not be a key that the codec can decode.
        encoded_bounds = SimpleNamespace(dumps=bytes, loads=lens.key_out)
        lens = Lens(lens.partition, encoded_bounds, lens.value_codec)
        skip = len(lens.partition.prefix)
        stop = None if high == lens.partition.end else high[skip:]
        encoded: Reads[Any, Any, bytes] = Reads(view._access, lens, view)
        return list(encoded.scan(low[skip:], stop))
