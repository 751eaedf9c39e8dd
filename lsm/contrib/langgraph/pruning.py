"""Deleting checkpoints, with every row that the remaining ones do not need.

A DeltaChannel has a stored value only now and then. In between, LangGraph replays the writes of
a checkpoint's ancestors. A deleted checkpoint that is needed for that stays as a hidden ancestor.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from lsm.contrib.langgraph import transcripts, values
from lsm.contrib.langgraph.checkpoints import Record, holds
from lsm.contrib.langgraph.thread import ANCESTOR, CHECKPOINT, RUN, WRITE, WritableThread
from lsm.contrib.langgraph.writes import NO_TASK, Write, close_up

Records = dict[str, Record]  # of one namespace, by id


def keep_latest(thread: WritableThread) -> None:
    _keep(thread, lambda records: [max(records)], ())


def drop_runs(runs: Collection[str], thread: WritableThread) -> None:
    _keep(thread, lambda records: [id for id in records if records[id].run not in runs], runs)


def _keep(
    thread: WritableThread, choose: Callable[[Records], Iterable[str]], dropped: Collection[str]
) -> None:
    visible, hidden = _records(thread, CHECKPOINT), _records(thread, ANCESTOR)
    kept = {ns: {id: each[id] for id in choose(each)} for ns, each in visible.items()}
    if thread.life is None or not any(kept.values()):
        thread.clear()
        return
    replayed, runs = {}, {record.run for records in kept.values() for record in records.values()}
    for ns, records in visible.items():
        known = hidden[ns] | records
        replayed[ns] = _replayed(thread, ns, known, kept[ns])
        if len(kept[ns]) < len(records):
            _prune_namespace(thread, ns, known, kept[ns], replayed[ns])
    gaps = defaultdict(list)
    for key, row in thread.items(WRITE):
        (_, ns, id, *_), write = key, Write(*row)
        # If its checkpoint is unknown, then a running graph has yet to save that.
        is_pending = id in kept.get(ns, ()) or not (id in visible[ns] or id in hidden[ns])
        left = write.without(dropped) if is_pending and not write.hidden else None
        if left is not None:
            runs |= left.runs
        elif (id, write.channel) in replayed.get(ns, ()):
            left = write._replace(hidden=True)
        if left is None:
            thread.delete(key)
            if is_pending and key[3] == NO_TASK and key[4] >= 0:
                gaps[ns, id].append(key[4])
        elif (left.runs, left.hidden) != (write.runs, write.hidden):
            thread.put(key, left)
    for (ns, id), positions in gaps.items():
        close_up(thread, ns, id, positions)
    for key in thread.keys(RUN):
        if key[-1] not in runs:
            thread.delete(key)


def _records(thread: WritableThread, kind: str) -> defaultdict[str, Records]:
    records: defaultdict[str, Records] = defaultdict(dict)
    for (_, ns, id), row in thread.items(kind):
        records[ns][id] = Record(*row)
    return records


def _prune_namespace(
    thread: WritableThread, ns: str, records: Records, kept: Records, replayed: set[tuple[str, str]]
) -> None:
    ancestors = {id for id, _ in replayed}
    for id in records.keys() - kept:
        if thread.has(CHECKPOINT, ns, id):
            thread.delete((CHECKPOINT, ns, id))
            if id in ancestors:
                thread.put((ANCESTOR, ns, id), records[id])
        elif id not in ancestors:
            thread.delete((ANCESTOR, ns, id))
    versions = {pair for record in kept.values() for pair in record.versions.items()}
    seeds = {(channel, records[id].versions.get(channel)) for id, channel in replayed}
    values.keep_only(thread, ns, versions | seeds)
    transcripts.keep_only(thread, ns, _pointers(thread, ns, records, kept))


def _pointers(
    thread: WritableThread, ns: str, records: Records, kept: Records
) -> Iterator[Sequence[Any]]:
    """Before format 3, a record did not carry the pointers of its ancestors. Now it must."""
    holders = {(c, each.versions.get(c)): each for each in records.values() for c in each.pointers}
    for id, record in kept.items():
        for pair in record.versions.items():
            record = record.carrying(holders.get(pair, record))
        if record is not kept[id]:
            thread.put((CHECKPOINT, ns, id), record)
        yield from record.pointers.values()


def _replayed(
    thread: WritableThread, ns: str, records: Records, kept: Records
) -> set[tuple[str, str]]:
    """Each ancestor and channel whose writes are replayed to load a checkpoint that is kept."""
    replayed = set()
    for channel in {channel for record in records.values() for channel in record.deltas}:
        for record in kept.values():
            while channel in record.versions and not holds(thread, ns, record, channel):
                id = record.parent
                if id is None or id not in records or (id, channel) in replayed:
                    break
                replayed.add((id, channel))
                record = records[id]
    return replayed
