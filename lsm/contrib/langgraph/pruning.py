"""Deleting checkpoints, with every row that the remaining ones do not need.

A DeltaChannel has a stored value only now and then. In between, LangGraph replays the writes of
a checkpoint's ancestors. A deleted checkpoint that is needed for that stays as a hidden ancestor.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from lsm.contrib.langgraph import transcripts, values
from lsm.contrib.langgraph.checkpoints import Record, holds
from lsm.contrib.langgraph.thread import ANCESTOR, CHECKPOINT, RUN, WRITE, WritableThread

Records = dict[str, Record]  # of one namespace, by id


def keep_latest(thread: WritableThread) -> None:
    _keep(thread, lambda records: [max(records)])


def drop_runs(runs: Collection[str], thread: WritableThread) -> None:
    _keep(thread, lambda records: [id for id, record in records.items() if record.run not in runs])


def _keep(thread: WritableThread, choose: Callable[[Records], Iterable[str]]) -> None:
    visible, hidden = _records(thread, CHECKPOINT), _records(thread, ANCESTOR)
    kept = {ns: {id: each[id] for id in choose(each)} for ns, each in visible.items()}
    if thread.life is None or not any(kept.values()):
        thread.clear()
        return
    for ns, records in visible.items():
        if len(kept[ns]) < len(records):
            _prune_namespace(thread, ns, hidden[ns] | records, kept[ns])
    runs = {record.run for records in kept.values() for record in records.values()}
    for key in thread.keys(RUN):
        if key[-1] not in runs:
            thread.delete(key)


def _records(thread: WritableThread, kind: str) -> defaultdict[str, Records]:
    records: defaultdict[str, Records] = defaultdict(dict)
    for (_, ns, id), row in thread.items(kind):
        records[ns][id] = Record(*row)
    return records


def _prune_namespace(thread: WritableThread, ns: str, records: Records, kept: Records) -> None:
    replayed = _replayed(thread, ns, records, kept)
    ancestors = {id for id, _ in replayed}
    for id in records.keys() - kept:
        if thread.has(CHECKPOINT, ns, id):
            thread.delete((CHECKPOINT, ns, id))
            if id in ancestors:
                thread.put((ANCESTOR, ns, id), records[id])
        elif id not in ancestors:
            thread.delete((ANCESTOR, ns, id))
    for key, (_, channel, _) in thread.items(WRITE, ns):
        id = key[2]  # if it is unknown, then a running graph has yet to save that checkpoint
        if id in records and id not in kept and (id, channel) not in replayed:
            thread.delete(key)
    versions = {pair for record in kept.values() for pair in record.versions.items()}
    seeds = {(channel, records[id].versions.get(channel)) for id, channel in replayed}
    values.keep_only(thread, ns, versions | seeds)
    transcripts.keep_only(thread, ns, (p for each in kept.values() for p in each.pointers.values()))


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
