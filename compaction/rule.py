"""Which versions survive. Flush, compaction and the space report all ask this one rule.

A version lives from its own sequence number `until` the next write or range delete of its key.
With W for the watermark:

1. Keep every version above W.
2. Of the rest, keep the newest at or below W, and the newest at or below each snapshot.
3. Of those, drop a delete that hides nothing: the next older kept version is a delete too, or
   there is none and nothing outside the merge may hold one.

Steps 1 and 2 are one test: is there a reader within the version's life? A key written at
1, 2, 4, 5, 7, 9 with snapshots at 3 and 8 keeps 9, 7, 5, 4, 2 if W is 3, and 9, 7, 2 if W is 9.

Versions arrive newest first and pass through four stages, each of which hands on what it keeps:

    feed           steps 1 and 2
    fold           deltas join each other and their base, but never across a reader
    thin_deletes   values that have expired for every reader become deletes; step 3
    apply_cap      `max_versions`: one marker takes the place of everything past the cap
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, bint, cast, pointer, size_t
from cython.cimports.compaction.deltas import make_entry
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRED,
    EXPIRED_SIZE,
    EXPIRING,
    NEVER,
    STAMP_SIZE,
    TOO_OLD,
    Entry,
    last_delta_of,
    newest_seq,
    time_of,
    value_of,
)

from compaction.horizon import Horizon

if TYPE_CHECKING:
    from compaction.deltas import Deltas
    from compaction.surroundings import Surroundings, pack_seqs
    from sstable.memory import Buffer
else:
    from cython.cimports.compaction.surroundings import pack_seqs


class Sink:
    """Receives what the rule keeps, in table order."""

    def start_key(self) -> cython.int:
        return 0

    def keep(self, entry: pointer[Entry], until: uint64_t, hidden_at: uint64_t) -> cython.int:
        """`until` ends the entry's life, and `hidden_at` is the first range delete over it."""
        return 0


class Rule:
    def __init__(self, horizon: Horizon, around: Surroundings, sink: Sink) -> None:
        self.watermark = horizon.watermark
        self.snapshots = pack_seqs(horizon.snapshots)
        self.clock = horizon.clock
        self.cap = horizon.max_versions or NEVER
        self.around = around
        self.sink = sink
        self.deltas = Deltas()
        self.scratch = Buffer()

    def start_key(self) -> cython.int:
        self.newer: uint64_t = NEVER  # the version that came before this one
        self.kept: size_t = 0
        self.last_kind: cython.int = 0
        self.held_seq: uint64_t = 0  # a delete that waits to see whether it hides anything
        self.capped_newest: uint64_t = 0
        return self.sink.start_key()

    def feed(self, entry: pointer[Entry]) -> cython.int:
        hidden_at = self.around.hidden_at(newest_seq(entry))
        if self.deltas.count and hidden_at <= self.newer:
            self.fold(NULL, False)
        until: uint64_t = min(self.newer, hidden_at)
        self.newer = entry.seq
        is_read = self.is_read(entry.seq, until)
        if entry.kind == APPEND:
            if is_read or self.deltas.count:
                self.deltas.push(entry, until if is_read else 0)
            return 0
        if self.deltas.count:
            if entry.kind != TOO_OLD and self.deltas.fit_with(entry):
                self.fold(entry, is_read)
            else:
                self.keep_unfolded()
                return self.thin_deletes(entry, NEVER)
        return self.thin_deletes(entry, until) if is_read else 0

    def end_key(self) -> cython.int:
        if self.deltas.count:
            if self.around.may_have_older():
                self.keep_unfolded()  # their base may have expired between two of them
            else:
                self.fold(NULL, False)
        if self.held_seq and self.around.may_have_older():
            self.release_delete()
        if self.capped_newest:
            marker = make_entry(self.scratch, self.around.key, self.capped_oldest, TOO_OLD, 8)
            memcpy(value_of(marker).data, cython.address(self.capped_newest), 8)
            self.emit(marker, self.capped_until)
        return 0

    def is_read(self, seq: uint64_t, until: uint64_t) -> bint:
        if until > self.watermark:
            return True
        snapshots = cast(pointer[uint64_t], self.snapshots.data)
        at = count_below(snapshots, self.snapshots.size // 8, seq)
        return at < self.snapshots.size // 8 and snapshots[at] < until

    def fold(self, base: pointer[Entry], base_is_read: bint) -> cython.int:
        """Hand on one entry for each delta that is read, with the unread ones below it."""
        if not self.deltas.fit_with(base):
            return self.keep_unfolded()
        self.deltas.trace(base)
        first: size_t = 0
        while first < self.deltas.count:
            stop = self.deltas.next_read(first)
            stands_alone: bint = self.deltas.at(first).origin < stop or not (
                stop < self.deltas.count or base_is_read
            )
            # Above the watermark an append stays one, for the change feed.
            whole: bint = stands_alone and self.deltas.entry(first).seq <= self.watermark
            if whole or self.kept + (self.held_seq != 0) + 1 == self.cap:
                self.thin_deletes(self.deltas.whole_value(first, base), self.deltas.at(first).until)
            else:
                self.thin_deletes(self.deltas.joined(first, stop), self.deltas.at(first).until)
            first = stop
        self.deltas.clear()
        return 0

    def keep_unfolded(self) -> cython.int:
        i: size_t
        for i in range(self.deltas.count):
            self.thin_deletes(self.deltas.entry(i), NEVER)
        self.deltas.clear()
        return 0

    def thin_deletes(self, entry: pointer[Entry], until: uint64_t) -> cython.int:
        settled: bint = entry.seq <= self.watermark
        expired: bint = settled and (
            entry.kind == EXPIRED or (entry.kind == EXPIRING and time_of(entry) <= self.clock)
        )
        if expired and not self.held_seq:
            newest: bint = self.last_kind == 0
            if self.last_kind == APPEND or (newest and self.around.may_have_newer_delta()):
                return self.apply_cap(self.placeholder_for(entry), until)
        if expired or (settled and entry.kind == DELETE):
            if not self.held_seq:
                self.held_until = until
            self.held_seq = entry.seq
            return 0
        if self.held_seq:
            self.release_delete()
        if entry.kind == EXPIRED:
            return self.apply_cap(self.placeholder_for(entry), until)
        return self.apply_cap(entry, until)

    def placeholder_for(self, entry: pointer[Entry]) -> pointer[Entry]:
        """A delete will not do: a delta written before the expiry must still go with it."""
        last_delta: uint64_t = min(last_delta_of(entry), self.around.last_delta)
        self.around.has_placeholders = True
        made = make_entry(self.scratch, self.around.key, entry.seq, EXPIRED, EXPIRED_SIZE)
        memcpy(value_of(made).data, value_of(entry).data, STAMP_SIZE)
        memcpy(value_of(made).data + STAMP_SIZE, cython.address(last_delta), 8)
        return made

    def release_delete(self) -> cython.int:
        delete = make_entry(self.scratch, self.around.key, self.held_seq, DELETE, 0)
        self.held_seq = 0
        return self.apply_cap(delete, self.held_until)

    def apply_cap(self, entry: pointer[Entry], until: uint64_t) -> cython.int:
        # A delta that could not be folded is nothing without what lies below it.
        if self.kept < self.cap or self.last_kind == APPEND:
            self.kept += entry.kind != TOO_OLD
            self.last_kind = entry.kind
            return self.emit(entry, until)
        if not self.capped_newest:
            self.capped_newest = newest_seq(entry)
            self.capped_until = until
        self.capped_oldest = entry.seq
        return 0

    def emit(self, entry: pointer[Entry], until: uint64_t) -> cython.int:
        return self.sink.keep(entry, until, self.around.hidden_at(newest_seq(entry)))
