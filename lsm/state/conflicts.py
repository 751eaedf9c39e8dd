"""The keys of recent commits, for open transactions to check against.

They are recorded only while a transaction is open, and go with the last one that needs them.
Validation looks at the tree only for an ingest, and for commits that another handle flushed before
we had read them.
"""

from __future__ import annotations

import cython
from cython import NULL, cast, pointer, size_t, sizeof
from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.memtable.ops import DELETE_RANGE, Op, next_op
from cython.cimports.sstable.entry import slice_of


@cython.no_gc
@cython.cclass
class Commit:
    def __init__(self) -> None:
        self.seq: uint64_t = 0
        # Without their values. None stands for all the commits that only tables have told us of.
        self.ops: bytes | None = None
        self.next: Commit | None = None
        self.watchers: size_t = 0  # how many have seen the commits up to this one


def keys_of(first: pointer[Op], end: pointer[Op]) -> Commit:
    size: size_t = 0
    op = first
    while op < end:
        size += sizeof(Op) + op.key_size + (op.value_size if op.kind >= DELETE_RANGE else 0)
        op = next_op(op)
    commit: Commit = Commit.__new__(Commit)
    commit.ops = PyBytes_FromStringAndSize(NULL, size)
    copy = cast(pointer[Op], slice_of(commit.ops).data)
    op = first
    while op < end:
        copy[0] = op[0]
        if op.kind < DELETE_RANGE:
            copy.value_size = 0
        memcpy(copy + 1, op + 1, copy.key_size + copy.value_size)
        copy, op = next_op(copy), next_op(op)
    return commit


@cython.no_gc
@cython.cclass
class RecentCommits:
    def __init__(self) -> None:
        self.first = self.last = Commit()
        self.watchers: size_t = 0
        self.length: size_t = 0

    def add(self, commit: Commit) -> cython.void:
        self.last.next = commit
        self.last = commit
        self.length += 1

    def trim(self) -> cython.void:
        while self.first.watchers == 0 and self.first.next is not None:
            self.first = self.first.next
            self.length -= 1
        self.first.ops = b""


@cython.no_gc
@cython.cclass
class Watch:
    """Holds on to every commit after `seen`."""

    def __init__(self, recent: RecentCommits) -> None:
        self.recent = recent
        self.seen = recent.last
        self.seen.watchers += 1
        recent.watchers += 1

    def __dealloc__(self) -> None:
        if self.seen is not None:
            self.seen.watchers -= 1
            self.recent.watchers -= 1
            # Let go first, so that the list is freed in a loop and not by recursion.
            self.seen = cast(Commit, None)
            self.recent.trim()

    def step(self) -> cython.void:
        self.seen.watchers -= 1
        self.seen = cast(Commit, self.seen.next)
        self.seen.watchers += 1
