"""The message lists of a TranscriptChannel: each message is stored once, at its position.

A checkpoint holds only a pointer: a transcript and a length. An edit starts a fork, which shares
its first entries with its parent. LangGraph's `_TranscriptWrite` sets out the rules checked here.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from langgraph.checkpoint.base import TranscriptConflictError
from langgraph.checkpoint.serde.base import SerializerProtocol
from langgraph.checkpoint.serde.types import _Transcript as Transcript
from langgraph.checkpoint.serde.types import _TranscriptEntry as Entry
from langgraph.checkpoint.serde.types import _TranscriptRef as Pointer
from langgraph.checkpoint.serde.types import _TranscriptWrite as Append

from lsm.contrib.langgraph.thread import ENTRY, TRANSCRIPT, Thread, WritableThread

__all__ = ["Pointer", "Transcript"]

Pointers = Mapping[str, Sequence[Any]]  # a transcript and a length for each channel


class Header(NamedTuple):
    parent: str | None
    shared: int  # how many of the first entries are the parent's
    source: str | None  # the nearest ancestor that has one of those as its own
    length: int


def take_appends(values: dict[str, Any]) -> dict[str, Append]:
    """Move the transcripts out of a checkpoint's values."""
    appends = {}
    for channel, value in list(values.items()):
        if isinstance(value, Pointer):
            value = Append(value.transcript_id, value.head, value.head)
        if isinstance(value, Append):
            appends[channel] = value
            del values[channel]
    return appends


def pointers_of(appends: Mapping[str, Append]) -> Pointers:
    return {channel: [append.transcript_id, append.head] for channel, append in appends.items()}


def store(
    thread: WritableThread,
    ns: str,
    serde: SerializerProtocol,
    appends: Mapping[str, Append],
    inherited: Pointers,
    changed: Collection[str],
) -> None:
    """Add a new checkpoint's entries. `inherited` has the pointers of its parent."""
    if len({append.transcript_id for append in appends.values()}) < len(appends):
        raise ValueError("two channels of a checkpoint write the same transcript")
    lengths = {pointer[0]: pointer[1] for pointer in inherited.values()}
    for channel, append in appends.items():
        name, header = append.transcript_id, _header(thread, ns, append.transcript_id)
        if fault := _fault(append, header, lengths, channel in changed):
            raise ValueError(f"transcript {name} of thread {thread.name!r}: {fault}")
        if header is None:
            header = _start(thread, ns, append)
        elif not append.entries:
            continue
        elif append.base < header.length:
            raise TranscriptConflictError(f"another run has added to transcript {name}")
        thread.put((TRANSCRIPT, ns, name), header._replace(length=append.head))
        for entry in append.entries:
            blob = serde.dumps_typed(entry.value)
            thread.put((ENTRY, ns, name, entry.seq), (entry.message_id, blob))


def check_retry(thread: Thread, ns: str, appends: Mapping[str, Append], stored: Pointers) -> None:
    """A checkpoint that is put again must have the same messages."""
    for channel, append in appends.items():
        if stored.get(channel) != [append.transcript_id, append.head]:
            raise ValueError(f"the checkpoint is stored with another pointer for {channel!r}")
        for entry in append.entries:
            row = thread.get(ENTRY, ns, append.transcript_id, entry.seq)
            if row is None or row[0] != entry.message_id:
                raise TranscriptConflictError(
                    f"transcript {append.transcript_id} has another message at {entry.seq}"
                )


def load(thread: Thread, ns: str, pointer: Pointer, serde: SerializerProtocol) -> Transcript:
    entries: list[Entry] = []
    header = _header(thread, ns, pointer.transcript_id) if thread.life else None
    for name, length in _parts(thread, ns, *pointer) if header else ():
        prefix = thread.name, ENTRY, ns, name
        rows = thread.rows.scan(stop=(*prefix, length + 1), prefix=prefix)
        entries[:0] = (
            Entry(key[-1], id, serde.loads_typed(tuple(blob))) for key, (id, blob) in rows
        )
    if len(entries) != pointer.head:
        raise ValueError(
            f"transcript {pointer.transcript_id} of thread {thread.name!r} has "
            f"{len(entries)} of {pointer.head} entries: has the thread expired?"
        )
    later = header is not None and header.length > max(pointer.head, header.shared)
    return Transcript(pointer.transcript_id, entries, later)


def keep_only(thread: WritableThread, ns: str, pointers: Iterable[Sequence[Any]]) -> None:
    """Delete all but the entries that these pointers reach."""
    needed: dict[str, int] = {}
    for pointed, head in dict(sorted(map(tuple, pointers))).items():  # the longest of each
        for name, length in _parts(thread, ns, pointed, head):
            needed[name] = max(length, needed.get(name, 0))
    for key, row in thread.items(TRANSCRIPT, ns):
        if key[-1] not in needed:
            thread.delete(key)
        elif Header(*row).length > needed[key[-1]]:
            thread.put(key, Header(*row)._replace(length=needed[key[-1]]))
    for key in thread.keys(ENTRY, ns):
        if key[-1] > needed.get(key[-2], 0):
            thread.delete(key)


def _header(thread: Thread, ns: str, name: str | None) -> Header | None:
    row = thread.get(TRANSCRIPT, ns, name)
    return row and Header(*row)


def _parts(thread: Thread, ns: str, name: str | None, length: int) -> Iterator[tuple[str, int]]:
    """Each transcript that supplies entries, and the last position taken from it, last first."""
    while name is not None and (header := _header(thread, ns, name)):
        yield name, length
        name, length = header.source, min(length, header.shared)


def _start(thread: Thread, ns: str, append: Append) -> Header:
    # A chat that drops its oldest messages forks at each turn. Reads must not visit every fork.
    source = append.parent_transcript_id
    while (header := _header(thread, ns, source)) and header.shared >= append.base:
        source = header.source
    return Header(append.parent_transcript_id, append.base, source, append.base)


def _fault(
    append: Append, header: Header | None, inherited: Mapping[str, int], changed: bool
) -> str | None:
    parent, shared = append.parent_transcript_id, append.fork_seq
    positions = [entry.seq for entry in append.entries]
    if append.head < append.base or positions != list(range(append.base + 1, append.head + 1)):
        return f"its entries must be those after {append.base}, up to {append.head}"
    if not all(isinstance(e.message_id, str) and e.message_id for e in append.entries):
        return "each entry needs a message_id"
    if (parent is None) != (shared is None):
        return "a fork needs both parent_transcript_id and fork_seq"
    if header and parent is not None and (parent, shared) != (header.parent, header.shared):
        return "it was forked elsewhere"
    if not changed:
        follows = header is not None and 0 <= append.base == append.head <= header.length
    elif header:
        follows = inherited.get(append.transcript_id) == append.base
    elif parent is not None:
        follows = 0 <= append.base == shared and append.base <= inherited.get(parent, -1)
    else:
        follows = append.base == 0
    return None if follows else "it does not follow from what is stored: has the thread expired?"
