"""A checkpoint as rows, and back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import (
    ChannelVersions,
    Checkpoint,
    CheckpointMetadata,
    CheckpointTuple,
    DeltaChannelHistory,
    get_checkpoint_id,
    get_checkpoint_metadata,
)
from langgraph.checkpoint.serde.base import SerializerProtocol

from lsm.contrib.langgraph import transcripts, values, writes
from lsm.contrib.langgraph.thread import (
    ANCESTOR,
    CHECKPOINT,
    RUN,
    VALUE,
    Thread,
    WritableThread,
)

Blob = Sequence[Any]


class Record(NamedTuple):
    """Only the first two fields need the serializer, so pruning decodes none of a user's data."""

    body: Blob  # the checkpoint, less what the fields below and the value rows hold
    metadata: Blob
    parent: str | None
    run: str | None
    versions: ChannelVersions
    pointers: transcripts.Pointers
    deltas: list[str]  # channels that LangGraph may rebuild from the writes of ancestors

    def carrying(self, earlier: Record) -> Record:
        """With the pointers of `earlier` whose versions it has too. A graph that lacks a channel
        hands on its version, and no value.
        """
        carried = {
            channel: pointer
            for channel, pointer in earlier.pointers.items()
            if channel not in self.pointers
            and self.versions.get(channel) == earlier.versions.get(channel, "")
        }
        return self._replace(pointers={**carried, **self.pointers}) if carried else self


def address_of(config: RunnableConfig) -> tuple[str, str, str | None]:
    """The thread, the namespace and the checkpoint's id."""
    given = config["configurable"]
    return str(given["thread_id"]), given.get("checkpoint_ns") or "", get_checkpoint_id(config)


def config_of(thread: str, ns: str, id: str) -> RunnableConfig:
    return {"configurable": {"thread_id": thread, "checkpoint_ns": ns, "checkpoint_id": id}}


def find(thread: Thread, ns: str, id: str | None) -> Record | None:
    """A checkpoint's record, also if it is kept only as an ancestor."""
    row = thread.get(CHECKPOINT, ns, id) or thread.get(ANCESTOR, ns, id)
    return row and Record(*row)


def holds(thread: Thread, ns: str, record: Record, channel: str) -> bool:
    """Whether a value of the channel is stored for this checkpoint."""
    return channel in record.pointers or thread.has(
        VALUE, ns, channel, record.versions.get(channel)
    )


class NewCheckpoint:
    """Serialized before its transaction, which may have to run again."""

    def __init__(
        self,
        serde: SerializerProtocol,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> None:
        self.thread, self.ns, parent = address_of(config)
        self.id = checkpoint["id"]
        self._serde = serde
        self._changed = set(new_versions)
        self._values = dict(checkpoint["channel_values"])
        self._appends = transcripts.take_appends(self._values)
        versions = dict(checkpoint["channel_versions"])
        unversioned = {name: self._values.pop(name) for name in self._values.keys() - versions}
        self._blobs = {
            name: serde.dumps_typed(self._values[name]) for name in self._changed & {*self._values}
        }
        metadata = get_checkpoint_metadata(config, metadata)
        self._record = Record(
            serde.dumps_typed(
                {**checkpoint, "channel_values": unversioned, "channel_versions": {}}
            ),
            serde.dumps_typed(metadata),
            parent,
            writes.run_in(metadata),
            versions,
            transcripts.pointers_of(self._appends),
            list(metadata.get("counters_since_delta_snapshot") or ()),
        )

    def store(self, thread: WritableThread) -> None:
        ns, parent = self.ns, find(thread, self.ns, self._record.parent)
        record = self._record.carrying(parent) if parent else self._record
        for channel, value in self._values.items():
            key = ns, channel, record.versions[channel]
            if channel in self._blobs:
                values.store(thread, *key, self._blobs[channel])
            elif not thread.has(VALUE, *key):  # it expired, or was pruned, while the graph ran
                values.store(thread, *key, self._serde.dumps_typed(value))
        if self._appends:
            self._store_transcripts(thread, parent)
        if record.deltas and record.parent and parent is None:
            for channel in record.deltas:
                if channel in record.versions and not holds(thread, ns, record, channel):
                    raise _gone(thread, record.parent, channel)
        if record.run is not None:
            thread.put((RUN, record.run), None)
        thread.put((CHECKPOINT, ns, self.id), record)

    def _store_transcripts(self, thread: WritableThread, parent: Record | None) -> None:
        if earlier := find(thread, self.ns, self.id):
            transcripts.check_retry(thread, self.ns, self._appends, earlier.pointers)
        else:
            inherited = _pointers_of(thread, self.ns, parent, self._appends) if parent else {}
            transcripts.store(thread, self.ns, self._serde, self._appends, inherited, self._changed)


def _pointers_of(
    thread: Thread, ns: str, record: Record, channels: Iterable[str]
) -> transcripts.Pointers:
    """Before format 3, a record did not carry those of its ancestors."""
    for channel in set(channels).intersection(record.versions):
        earlier: Record | None = record
        while earlier and channel not in record.pointers:
            is_same = earlier.versions.get(channel) == record.versions[channel]
            record = record.carrying(earlier)
            earlier = find(thread, ns, earlier.parent) if is_same else None
    return record.pointers


def latest(thread: Thread, ns: str) -> str | None:
    key = next(thread.rows.scan_keys(prefix=(thread.name, CHECKPOINT, ns), reverse=True), None)
    return None if key is None else key[-1]


def load(
    thread: Thread, ns: str, id: str | None, serde: SerializerProtocol
) -> CheckpointTuple | None:
    """That checkpoint, or the latest."""
    id = thread.life and (id or latest(thread, ns))
    if not id or (row := thread.get(CHECKPOINT, ns, id)) is None:
        return None
    record = Record(*row)
    checkpoint = _loads(serde, record.body)
    checkpoint["channel_versions"] = record.versions
    checkpoint["channel_values"].update(_values(thread, ns, record, record.versions, serde))
    pending = writes.in_order(thread, ns, id, hidden=False)
    return CheckpointTuple(
        config_of(thread.name, ns, id),
        checkpoint,
        _loads(serde, record.metadata),
        config_of(thread.name, ns, record.parent) if record.parent else None,
        [(task, channel, _loads(serde, blob)) for task, channel, blob in pending],
    )


def has_metadata(
    thread: Thread, ns: str, id: str, wanted: dict[str, Any], serde: SerializerProtocol
) -> bool:
    metadata = _loads(serde, Record(*thread.get(CHECKPOINT, ns, id)).metadata)
    return all(metadata.get(name) == value for name, value in wanted.items())


def delta_history(
    thread: Thread, ns: str, id: str | None, channels: Sequence[str], serde: SerializerProtocol
) -> dict[str, DeltaChannelHistory]:
    """For each channel, its nearest stored value among the ancestors, and the writes since."""
    histories: dict[str, DeltaChannelHistory] = {channel: {"writes": []} for channel in channels}
    record = find(thread, ns, id or latest(thread, ns)) if thread.life else None
    if record is None and id and channels:
        raise _gone(thread, id, channels[0])
    unseeded = set(channels)
    while unseeded and record and (id := record.parent) and (record := find(thread, ns, id)):
        for task, channel, blob in reversed(writes.in_order(thread, ns, id, hidden=True)):
            if channel in unseeded:
                histories[channel]["writes"].append((task, channel, _loads(serde, blob)))
        for channel, value in list(_values(thread, ns, record, unseeded, serde)):
            histories[channel]["seed"] = value
            unseeded.remove(channel)
    for history in histories.values():
        history["writes"].reverse()
    return histories


def _values(
    thread: Thread, ns: str, record: Record, channels: Iterable[str], serde: SerializerProtocol
) -> Iterator[tuple[str, Any]]:
    for channel in channels:
        if pointer := record.pointers.get(channel):
            yield channel, transcripts.Pointer(*pointer)
        elif blob := values.load(thread, ns, channel, record.versions.get(channel)):
            yield channel, _loads(serde, blob)


def _loads(serde: SerializerProtocol, blob: Blob) -> Any:
    return serde.loads_typed((blob[0], blob[1]))


def _gone(thread: Thread, id: str | None, channel: str) -> LookupError:
    return LookupError(
        f"the channel {channel!r} of thread {thread.name!r} builds on checkpoint {id}, "
        "which has expired, was deleted or has not been saved"
    )
