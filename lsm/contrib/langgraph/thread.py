"""The rows of one LangGraph thread, and how they expire together.

All rows are in one keyspace, with tuple keys and MessagePack values. A blob is the pair of a type
and bytes that the saver's serializer makes, and `ns` is the namespace of a graph or subgraph.

    (thread,)                                  Life
    (thread, CHECKPOINT, ns, id)               checkpoints.Record
    (thread, ANCESTOR, ns, id)                 the same, deleted, but needed by a descendant
    (thread, VALUE, ns, channel, version)      values.Value
    (thread, PIECE, ns, digest)                bytes of one value or of several
    (thread, WRITE, ns, id, task, index)       writes.Write
    (thread, TRANSCRIPT, ns, transcript)       transcripts.Header
    (thread, ENTRY, ns, transcript, position)  message's id, blob
    (thread, RUN, run)                         None
    (None, run, thread)                        None: the row above, to be found by its run

A thread is gone from its deadline on, and each write moves that. Its rows expire later, when its
lease ends, and the store then frees them by itself. A lease lasts two ttls, so the rows need a new
one at most once in each ttl, and no row is ever missing before the deadline.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

from lsm.api.mapping import Reads, Transacts

KEYSPACE = "langgraph"
CHECKPOINT, ANCESTOR, VALUE, WRITE = "checkpoint", "ancestor", "value", "write"
PIECE, TRANSCRIPT, ENTRY, RUN = "piece", "transcript", "entry", "run"

RENEWAL_STEP = 16 << 20  # bytes in one commit, so that a thread may outgrow a transaction

Key = tuple[Any, ...]
Rows = Reads[Any, Any, Any]


class Life(NamedTuple):
    deadline: float
    lease: float
    resume: list[Any] | None = None  # the rows from this key on still have the lease before


class Thread:
    """A thread in one state of the store. Its methods' keys leave out the thread's name."""

    def __init__(self, rows: Rows, name: str, now: float) -> None:
        """`now` must have been read after the state was taken."""
        self.rows, self.name, self.now = rows, name, now
        stored = self.get()
        self.life = Life(*stored) if stored and now < stored[0] else None

    def get(self, *key: object) -> Any:
        return self.rows.get((self.name, *key))

    def has(self, *key: object) -> bool:
        return self.rows.value_size((self.name, *key)) is not None

    def keys(self, *prefix: object) -> Iterator[Key]:
        return (key[1:] for key in self.rows.scan_keys(prefix=(self.name, *prefix)))

    def items(self, *prefix: object) -> Iterator[tuple[Key, Any]]:
        return ((key[1:], row) for key, row in self.rows.scan(prefix=(self.name, *prefix)))


class WritableThread(Thread):
    """A thread in a transaction."""

    rows: Transacts[Any, Any, Any, Any]

    def put(self, key: Key, row: object) -> None:
        assert self.life is not None
        ttl = None if self.life.lease == inf else self.life.lease - self.now
        for each in self._stored(key):
            self.rows.put(each, row, ttl=ttl)

    def delete(self, key: Key) -> None:
        for each in self._stored(key):
            self.rows.delete(each)

    def clear(self) -> None:
        # Each range delete costs the store something until it is collected, so make no idle one.
        if next(self.keys(), None) is not None:
            for key in self.keys(RUN):
                self.delete(key)
            self.rows.delete_prefix((self.name,))

    def keep_for(self, ttl: float) -> bool:
        """Move the deadline. If this returns False, commit, and call it in a new transaction."""
        before, deadline, lease = self.life, self.now + ttl, self.now + 2 * ttl
        if self.life is None:
            self.clear()
            self.life = Life(deadline, lease)
        elif self.life.resume is None and not deadline <= self.life.lease <= lease:
            self.life = Life(min(self.life.deadline, deadline), lease, resume=[])
        if self.life.resume is not None:
            self.life = self.life._replace(resume=self._renew(self.life.resume))
        done = self.life.resume is None and deadline <= self.life.lease <= lease
        if done:
            self.life = self.life._replace(deadline=deadline)
        if self.life != before:
            self.put((), self.life)
        return done

    def _renew(self, start: list[Any]) -> list[Any] | None:
        """Give some rows the present lease. Returns the first that is left."""
        size = 0
        for key in self.rows.scan_keys((self.name, *start), prefix=(self.name,)):
            if size >= RENEWAL_STEP:
                return list(key[1:])
            size += self.rows.value_size(key) or 0
            self.put(key[1:], self.rows[key])
        return None

    def _stored(self, key: Key) -> Iterator[Key]:
        yield self.name, *key
        if key and key[0] == RUN:
            yield None, key[1], self.name


def thread_names(rows: Rows) -> Iterator[str]:
    """Every thread that has rows, with one seek for each."""
    start = ""
    while key := next(rows.scan_keys((start,)), None):
        yield key[0]
        start = key[0] + "\0"


def threads_of_run(rows: Rows, run: str) -> Iterator[str]:
    return (key[2] for key in rows.scan_keys(prefix=(None, run)))
