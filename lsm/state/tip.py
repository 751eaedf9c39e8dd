"""The tip of the store: its last commit, its view, and the steps that move them on.

The invariant: whenever Python code can run, every commit up to `seq` is whole in both the log and
the view, and no part of a later one is in either.

The GIL is the lock that keeps it so. Each step here checks its preconditions as its first act, and
from there to its last change runs no foreign code: it calls no Python function, lets the collector
run no finalizer, and drops no last reference. So no thread, handler or Ctrl-C can land inside one.

All waiting and all policy come before the step. For example, a transaction waits in `admit`, checks
itself against commit 7, and calls `commit(checked=7)`. If another thread has made commit 8 in
between, the step changes nothing and returns zero, and the transaction checks again.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, double, p_uchar, pointer, size_t
from cython.cimports.libc.math import INFINITY, NAN
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.base.hooks import committing
from cython.cimports.lsm.disk.board import Header, load, news_in
from cython.cimports.lsm.memtable.arena import arena_needed, has_slots, home_slot
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    DROP_KEYSPACE,
    RECORD_HEAD,
    SEQ_SIZE,
    Op,
    Write,
    encode_op,
    encoded_size,
    next_op,
    op_content,
    op_key,
    op_value,
)
from cython.cimports.lsm.state.tip import BUSY, CHECKED_WRITE, LOCKED, NOTE, WRITE, Purpose
from cython.cimports.sstable.entry import APPEND, STAMP_SIZE, hash_key, prefetch, to_bytes
from cython.cimports.wal.frame import Frame

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.base.options import Options
    from lsm.base.process import Uninterrupted, generation
    from lsm.base.waiting import (
        before_wait,
        before_wait_for_room,
        current_writer,
        note_commit,
        puts_off_sync,
    )
    from lsm.disk.board import Board
    from lsm.memtable.arena import Memtable
    from lsm.state.conflicts import Commit, RecentCommits, keys_of
    from lsm.state.partition import Partition
    from lsm.state.pins import Pin, Pins
    from lsm.state.range_deletes import RangeDeletes, Tombstone
    from lsm.state.sync_queue import SyncQueue
    from lsm.state.view import View
    from sstable.memory import Buffer
    from wal.log import Log
    from wal.reader import SegmentReader
    from wal.segment import Segment
else:
    from cython.cimports.lsm.base.process import Uninterrupted, generation
    from cython.cimports.lsm.base.waiting import (
        before_wait,
        before_wait_for_room,
        current_writer,
        note_commit,
        puts_off_sync,
    )
    from cython.cimports.lsm.state.conflicts import Commit, keys_of
    from cython.cimports.lsm.state.partition import Partition
    from cython.cimports.lsm.state.range_deletes import RangeDeletes, Tombstone

RANGE_DELETE_MEMORY = cython.declare(size_t, 512)
LARGEST_KEPT_SCRATCH = cython.declare(size_t, 4 << 20)


def _half_applied() -> OSError:
    return OSError(errno.ENOMEM, "memory ran out after a commit was logged: reopen the store")


class Upkeep:
    """What a tip asks of its handle before a commit. This one is for a handle that makes none."""

    def make_room(self, record_size: int, arena_size: int) -> None:
        """Work towards admitting a commit. It is called again until there is room."""

    def give_way(self) -> None:
        """Wait for the writer that is in the way."""

    def run_epoch(self) -> None:
        """Called from `next_epoch` on."""

    def flush_if_free(self) -> None:
        """For a write that can do without, if it has interrupted a flush."""

    def sync_log(self) -> None:
        raise ClosedError("the store is closed")

    def after_fork(self) -> None:
        """Called at the first use in a child."""


class Link:
    """Ties a tip to the log and the manifests, through a board: see `sharing.replayer`."""

    if TYPE_CHECKING:
        board: Board
        is_shared: bool  # other handles append too
        epochs: list[tuple[float, int]]  # that have been read, until the timeline takes them
        # There is something to catch up with if a word is not as last heard.
        header: pointer[Header]
        heard_head: int
        heard_news: int

    def catch_up(self, tip: Tip) -> cython.int:
        raise NotImplementedError

    def lock_log(self, tip: Tip, purpose: Purpose) -> cython.int:
        """Keep other handles from appending, with all their commits applied."""
        raise NotImplementedError

    def unlock_log(self) -> cython.void:
        """Tell other handles of what was appended."""

    def expect_segment(self, begun: SegmentReader, memtable: Memtable) -> None:
        """This handle has made the next segment, and the memtable for it."""
        raise NotImplementedError

    def end_of_log(self) -> int:
        """The position after the last whole frame in the present segment's file."""
        raise NotImplementedError


class Tip:
    def __init__(
        self, view: View, pins: Pins, link: Link, log: Log, upkeep: Upkeep, options: Options
    ) -> None:
        self.link, self.pins, self.log, self.upkeep = link, pins, log, upkeep
        self.clock = view.clock
        self.syncs = SyncQueue(upkeep.sync_log)
        self.recent = RecentCommits()
        self.partitions: dict[bytes, Partition] = {}  # by prefix
        self.sync_default = options.sync
        self.large_value_size: size_t = options.separation.medium
        self.generation = generation()
        self.born = generation()[0]
        self.scratch = Buffer()

        self.view = view
        self.seq: int = view.manifest.flushed_seq
        self.synced_seq: int = view.manifest.synced_seq
        self.segment: Segment | None = None  # both made for the first commit after a freeze
        self.memtable: Memtable | None = None
        self.refusal: Callable[[], Exception] | None = None  # makes the error for any use
        self.write_refusal: Callable[[], Exception] | None = None
        self.favoured: object = None  # a task that all other writers wait for
        self.favoured_until: double = 0
        self.next_epoch: double = INFINITY  # when a commit must call `run_epoch`
        self.allowance = 0  # bytes that commits may take before one calls `make_room`
        self.last_drop: uint64_t = 0  # the last commit that may have dropped a keyspace
        self.bytes_committed: uint64_t = 0
        self.is_shut = self.must_give_way = False

    def check_open(self) -> cython.int:
        if self.generation[0] != self.born:
            upkeep = self.upkeep
            upkeep.after_fork()
            self.born = self.generation[0]
        if self.refusal is not None:
            raise self.refusal()
        return 0

    def catch_up(self) -> cython.int:
        """Apply what the board tells of. Returns whether that may have run Python code."""
        if (
            load(address(self.link.header.head)) != self.link.heard_head
            or news_in(self.link.header) != self.link.heard_news
        ):
            self.link.catch_up(self)
            return 1
        return 0

    def open_view(self) -> View:
        """The view of the present, held. Every read must come through here, or `view_at`.

        Cython takes no reference to `tip.view` to call a method of it, and another thread may
        swap the view, and so free it, while that method waits for the disk.
        """
        self.check_open()
        if self.catch_up():
            self.check_open()
        return self.view

    def look(self) -> None:
        """For a call that is about to use the present in some other way."""
        self.open_view()

    def view_at(self, pin: Pin) -> View:
        """A view that has the state of `pin`, held."""
        self.check_open()
        return self.view if pin.view is None else cast(View, pin.view)

    def check_writable(self) -> cython.int:
        self.open_view()
        if self.write_refusal is not None:
            raise self.write_refusal()
        return 0

    def refuse(self, refusal: Callable[[], Exception]) -> None:
        self.refusal = refusal

    def refuse_writes(self, refusal: Callable[[], Exception]) -> None:
        self.write_refusal = refusal

    def capture(self, frozen: bint) -> tuple[View, int]:
        """The view and the last commit, of one moment. A frozen view takes no more writes."""
        self.open_view()
        with Uninterrupted():
            view, memtable = self.view, self.memtable
            if frozen and memtable is not None:
                view = view.with_memtables((memtable.copy(0), *view.memtables[1:]))
            return view, self.seq

    # A commit is `prepare`; then `admit`, checks by the caller and `commit`, until that takes it.

    def wants_sync(self, sync: object) -> bint:
        if sync is not None and not isinstance(sync, int):
            raise TypeError(f"sync must be True, False or None, not {sync!r}")
        return self.sync_default if sync is None else sync

    def prepare(self, appends: bint) -> cython.int:
        needs_time: bint = appends or self.pins.any_current or self.next_epoch < INFINITY
        if needs_time and self.clock.now() >= self.next_epoch:
            self.check_writable()
            before_wait()
            upkeep = self.upkeep
            upkeep.run_epoch()
        return 0

    def run_epoch_at(self, time: double) -> None:
        self.next_epoch = time

    def allow(self, size: cython.longlong) -> cython.int:
        """Let commits take so many bytes. With zero, the next calls `make_room` first."""
        self.allowance = size
        return 0

    def favour(self, task: object, until: double) -> None:
        self.favoured, self.favoured_until = task, until
        self.link.board.try_favour(until)

    def end_favour(self, task: object) -> None:
        if self.favoured == task:
            self.favoured = None
            self.link.board.end_favour(self.link.board.token)

    def give_way(self) -> cython.int:
        if self.must_give_way:
            self.must_give_way, upkeep = False, self.upkeep
            upkeep.give_way()
        return self.catch_up()

    def lock_log(self, purpose: Purpose) -> bint:
        outcome: cython.int = self.link.lock_log(self, purpose) if self.link.is_shared else LOCKED
        self.must_give_way |= outcome == BUSY
        return outcome == LOCKED

    def is_ready(self, size: size_t, count: size_t) -> bint:
        """Whether `count` operations of `size` bytes can be committed at this moment."""
        return (
            self.allowance > 0
            and self.refusal is None
            and self.write_refusal is None
            and self.generation[0] == self.born
            and self.segment is not None
            and self.memtable is not None
            and self.segment.has_room(SEQ_SIZE + size)
            and self.memtable.used + arena_needed(size, count) <= self.memtable.arena.size
            and has_slots(self.memtable, count)
        )

    def admit(self, size: size_t, count: size_t) -> cython.int:
        """Wait until the store is ready for a commit, and no other task is favoured."""
        while True:
            if self.link.is_shared:
                self.check_writable()
                self.give_way()
            passed_over: bint = self.favoured is not None and self.favoured != current_writer()
            if not passed_over and self.is_ready(size, count):
                return 0
            self.check_writable()
            memtable = self.memtable
            if memtable is not None and not has_slots(memtable, count):
                memtable.reserve(count)
            else:
                before_wait_for_room(self if self.favoured is None or passed_over else None)
                upkeep = self.upkeep
                upkeep.make_room(SEQ_SIZE + size, arena_needed(size, count))

    def commit_one(self, partition: Partition, write: pointer[Write], sync: bint) -> uint64_t:
        size = encoded_size(write)
        self.prepare(write.kind == APPEND)
        seq: uint64_t = 0
        while not seq:
            self.admit(size, 1)
            if partition.dropped:  # perhaps while we waited
                partition.check_live()
            self.scratch.size = 0
            encode_op(write, self.scratch.extend(RECORD_HEAD + size) + RECORD_HEAD)
            seq = self.commit(self.scratch, 1, sync, write.kind == APPEND, self.seq, False)
        if size > LARGEST_KEPT_SCRATCH:
            self.scratch.release()
        if sync:
            self.sync()
        return seq

    def commit(
        self,
        record: Buffer,
        count: size_t,
        sync: bint,
        appends: bint,
        checked: uint64_t,
        strict: bint,
    ) -> uint64_t:
        """Log, insert and publish. `record` is RECORD_HEAD bytes of room, then the operations.

        The caller has made its own checks against the state at `checked`. If they may be outdated,
        or there is no room any more, this does nothing and returns zero. Any later commit outdates
        `strict` checks, and only the drop of a keyspace outdates the others. Only a strict commit
        may refer to files of values.
        """
        size: size_t = record.size - RECORD_HEAD
        if not self.is_ready(size, count) or not self.lock_log(CHECKED_WRITE if strict else WRITE):
            return 0
        if (
            (self.seq if strict else self.last_drop) > checked
            or (self.link.is_shared and not self.is_ready(size, count))
            or (strict and self.has_stale_parts(record))
        ):
            self.link.unlock_log()
            return 0
        segment, memtable = cast(Segment, self.segment), cast(Memtable, self.memtable)
        first = cast(pointer[Op], record.data + RECORD_HEAD)
        end = cast(pointer[Op], record.data + record.size)
        seq: uint64_t = self.seq + 1
        committing(seq)
        memcpy(record.data + RECORD_HEAD - SEQ_SIZE, address(seq), SEQ_SIZE)
        prefetch(home_slot(memtable, hash_key(op_key(first))))
        op = first
        if appends:
            self.clock.agree()
        while appends and op < end:  # stamped now, so that no reader's clock is later
            if op.kind == APPEND:
                memcpy(op_value(op).data, address(self.clock.latest), STAMP_SIZE)
            op = next_op(op)
        try:
            keys: Commit | None = keys_of(first, end) if self.recent.watchers else None
            segment.append(cast(pointer[Frame], record.data), SEQ_SIZE + size, sync)
        finally:
            self.link.unlock_log()
        note_commit()
        if keys is None and self.recent.watchers:
            keys = keys_of(first, end)
        self.apply(memtable, first, end, segment.size - size, keys)
        self.allowance -= arena_needed(size, count)
        self.bytes_committed += size - count * cython.sizeof(Op)
        return seq

    def replay(
        self, first: pointer[Op], end: pointer[Op], count: size_t, offset: size_t, room: size_t
    ) -> cython.int:
        """Apply a commit that is in the log already. A memtable that is full grows to `room`."""
        needed = arena_needed(cast(p_uchar, end) - cast(p_uchar, first), count)
        memtable = cast(Memtable, self.memtable)
        if memtable.used + needed > memtable.arena.size:
            memtable = self.enlarge(max(room, 2 * memtable.used) + needed)
        if not has_slots(memtable, count):
            memtable.reserve(count)
        keys: Commit | None = keys_of(first, end) if self.recent.watchers else None
        if self.pins.any_current:
            self.pins.note_commit(NAN)
        self.allowance -= needed
        return self.apply(memtable, first, end, offset, keys)

    def has_stale_parts(self, record: Buffer) -> bint:
        """Whether it refers to a file that the tables have left: see `upkeep.installer`."""
        values = self.view.values
        op = cast(pointer[Op], record.data + RECORD_HEAD)
        while op < cast(pointer[Op], record.data + record.size):
            if op.apart and not values.lists(op_content(op)):
                return True
            op = next_op(op)
        return False

    def apply(
        self,
        memtable: Memtable,
        op: pointer[Op],
        end: pointer[Op],
        offset: size_t,
        keys: Commit | None,
    ) -> cython.int:
        """Make the next commit of these operations. The memtable must have room for them.

        They lie at `offset` in their segment. Zero is for one that must not be kept for its values.
        `keys` are for open transactions to check against.
        """
        memtable.begin_commit(self.seq + 1)
        if cast(size_t, cast(p_uchar, end) - cast(p_uchar, op)) > self.large_value_size and offset:
            memtable.note_large(op, end, offset, self.large_value_size)
        if op.kind >= DELETE_RANGE:
            op = self.apply_ranges(memtable, op, end)
        pinned = self.pins.pinned_through()
        hashes = cython.declare(uint64_t[16])
        i: size_t
        while op < end:
            # Slots are far apart in memory: ask for several before waiting for the first.
            ahead = op
            count: size_t = 0
            while count < 16 and ahead < end:
                hashes[count] = hash_key(op_key(ahead))
                prefetch(home_slot(memtable, hashes[count]))
                ahead = next_op(ahead)
                count += 1
            for i in range(count):
                memtable.insert(op, hashes[i], pinned)
                if memtable.has_ranges:
                    covering = self.view.ranges.cover(op_key(op), memtable.last_seq, NULL)
                    if covering is not None:
                        covering.overwritten = True
                op = next_op(op)
        if self.pins.any_current:
            self.pins.note_commit(self.clock.latest)
        self.seq += 1
        if keys is not None:
            keys.seq = self.seq
            self.recent.add(keys)
        return 0

    def apply_ranges(self, memtable: Memtable, op: pointer[Op], end: pointer[Op]) -> pointer[Op]:
        ranges = self.view.ranges
        try:
            with Uninterrupted():
                while op < end and op.kind >= DELETE_RANGE:
                    start = to_bytes(op_key(op))
                    ranges.add(Tombstone(start, to_bytes(op_value(op)), self.seq + 1))
                    memtable.has_ranges = True
                    memtable.range_bytes += RANGE_DELETE_MEMORY + op.key_size + op.value_size
                    if op.kind == DROP_KEYSPACE:
                        self.last_drop = self.seq + 1
                        if start in self.partitions:
                            self.partitions[start].dropped = self.last_drop
                    op = next_op(op)
        except MemoryError:
            self.refusal = _half_applied
            raise
        return op

    def sync(self) -> Any:
        seq = self.seq
        if puts_off_sync(self):
            return
        try:
            self.syncs.join()
        except ClosedError:
            if self.synced_seq < seq:  # or closing has done it for us
                raise
        self.synced_seq = max(self.synced_seq, seq)

    def note_synced(self, seq: uint64_t) -> None:
        self.synced_seq = max(self.synced_seq, min(seq, self.seq))

    def log_epoch(self, time: double, seq: uint64_t) -> bool:
        """Note the time in the log. False if that would take more than an append."""
        record = cython.declare(uint64_t[5])
        record[2] = 0
        memcpy(address(record[3]), address(time), 8)
        record[4] = seq
        if self.lock_log(NOTE):
            segment = self.segment
            try:
                if segment is not None and segment.has_room(24):
                    segment.append(cast(pointer[Frame], address(record[0])), 24, True)
                    return True
            finally:
                self.link.unlock_log()
        return False

    def log_witness(self) -> None:
        if self.lock_log(NOTE):
            segment = self.segment
            try:
                if segment is not None:
                    segment.witness()
            finally:
                self.link.unlock_log()

    # Changes of view.

    def enter_segment(self, memtable: Memtable, segment: Segment | None) -> cython.int:
        """The next commits go to `memtable`. Only with a `segment` can this handle make them."""
        with Uninterrupted():
            view = self.view
            self.view = view.with_memtables((memtable, *view.memtables))
            self.segment, self.memtable, self.allowance = segment, memtable, 0
            if segment is not None:
                self.log.segments.append(segment)
        return 0

    def leave_segment(self) -> cython.void:
        self.segment = self.memtable = None

    def enlarge(self, capacity: size_t) -> Memtable:
        """Replace the active memtable by a copy with more room. Earlier views keep the old one."""
        with Uninterrupted():
            memtable, view = self.memtable, self.view
            if memtable is not None and memtable.arena.size < capacity:
                memtable = memtable.copy(capacity)
                self.view = view.with_memtables((memtable, *view.memtables[1:]))
                self.memtable = memtable
            return cast(Memtable, memtable)

    def active(self) -> tuple[Memtable, Segment] | None:
        """The memtable and the segment that take commits, of one moment."""
        memtable, segment = self.memtable, self.segment
        return None if memtable is None or segment is None else (memtable, segment)

    def oldest_frozen(self) -> Memtable | None:
        memtables = self.view.memtables
        return memtables[-1] if memtables and memtables[-1] is not self.memtable else None

    def freeze(self, only: Memtable | None = None) -> bool:
        """End the active memtable and its segment. False if an append is in the way."""
        self.give_way()
        self.allowance = 0
        if self.segment is None or not (only is None or only is self.memtable):
            return True
        if self.segment.busy or not self.lock_log(NOTE):
            return False
        segment = self.segment
        try:
            if segment is not None:
                segment.end()
        finally:
            self.link.unlock_log()
        self.leave_segment()
        return True

    def install(self, tables: View, afresh: bint) -> cython.int:
        """Swap in a view of a newer manifest, with the memtables that it has not flushed.

        To start `afresh` is to go on from its last commit: an ingest, or one that another handle
        flushed before we had read it. The caller keeps the old view until the step is over.
        """
        old, manifest = self.view, tables.manifest
        flushed_seq: uint64_t = manifest.flushed_seq
        ranges, listed = old.ranges, {each.seq for each in manifest.range_deletes}
        known = ranges.tombstones
        kept = [t for t in known if t.seq in listed or (t.seq > flushed_seq and not afresh)]
        unseen = [Tombstone(*each) for each in manifest.range_deletes if each.seq > self.seq]
        if unseen or len(kept) < len(known):
            ranges = RangeDeletes(kept + unseen)
        memtables = [m for m in old.memtables if m.next_log > manifest.first_log and not afresh]
        gap: Commit = Commit()
        tables.memtables, tables.ranges = tuple(memtables), ranges
        self.view = tables.inherit(old)
        self.synced_seq = max(self.synced_seq, manifest.synced_seq)
        if afresh:
            self.leave_segment()
        if afresh and self.seq != flushed_seq:
            self.seq = self.last_drop = gap.seq = flushed_seq
            self.pins.note_commit(NAN if self.pins.keeps_all else self.clock.latest)
            if self.recent.watchers:
                self.recent.add(gap)
        return 0

    def shut(self, refusal: Callable[[], Exception], empty: View) -> None:
        self.refusal, self.is_shut = refusal, True
        self.leave_segment()
        self.upkeep = Upkeep()
        self.view = empty
