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
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.base.hooks import committing
from cython.cimports.lsm.disk.board import Header, load, load_time, news_in, store
from cython.cimports.lsm.memtable.arena import arena_needed, has_slots, home_slot
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    DROP_KEYSPACE,
    MAX_RECORD,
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
from cython.cimports.lsm.state.tip import CHECKED_WRITE, NOTE, WRITE, Purpose
from cython.cimports.sstable.entry import APPEND, STAMP_SIZE, hash_key, prefetch, to_bytes
from cython.cimports.wal.frame import Frame

from lsm.errors import ClosedError, SnapshotTooOldError

if TYPE_CHECKING:
    from lsm.base.process import Uninterrupted, generation
    from lsm.base.waiting import (
        before_wait,
        before_wait_for_room,
        current_writer,
        note_commit,
        puts_off_sync,
    )
    from lsm.disk.board import Board
    from lsm.disk.manifest import Manifest
    from lsm.memtable.arena import Memtable
    from lsm.state.conflicts import Commit, RecentCommits, keys_of
    from lsm.state.gaps import DeadRange
    from lsm.state.partition import Partition
    from lsm.state.pins import Pin, Pins, new_pin
    from lsm.state.range_deletes import RangeDeletes, Tombstone
    from lsm.state.sync_queue import SyncQueue
    from lsm.state.view import View
    from lsm.values.reader import ValueReader
    from sstable.memory import Buffer
    from sstable.run import Run
    from wal.log import Log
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
    from cython.cimports.lsm.state.pins import new_pin
    from cython.cimports.lsm.state.range_deletes import RangeDeletes, Tombstone
    from cython.cimports.lsm.values.reader import ValueReader
    from cython.cimports.sstable.run import Run

RANGE_DELETE_MEMORY = cython.declare(size_t, 512)
LARGEST_KEPT_SCRATCH = cython.declare(size_t, 4 << 20)


def _nothing(*_: object) -> None:
    pass


def _half_applied() -> OSError:
    return OSError(errno.ENOMEM, "memory ran out after a commit was logged: reopen the store")


class Link:
    """Ties a tip to a log that other handles write: see `sharing.replayer`."""

    if TYPE_CHECKING:  # there is something to catch up with if a word is not as last heard
        header: pointer[Header]
        heard_head: int
        heard_news: int

    def catch_up(self, tip: Tip) -> cython.int:
        raise NotImplementedError

    def await_turn(self) -> cython.int:
        raise NotImplementedError

    def take_turn(self, tip: Tip, purpose: Purpose) -> bint:
        """Keep other handles from appending, with all their commits applied. It may refuse."""
        raise NotImplementedError

    def end_turn(self, tip: Tip) -> cython.void:
        pass


class Tip:
    def __init__(self, view: View, seq: uint64_t, pins: Pins) -> None:
        self.view = view
        self.clock = view.clock
        self.seq: int = seq
        self.synced_seq: int = seq
        self.pins = pins
        self.link: Link | None = None
        self.board: Board | None = None  # where a writer tells others of its commits
        self.pins_hold_views = False
        self.last_drop: uint64_t = 0
        self.is_shut = False
        self.recent = RecentCommits()
        self.partitions: dict[bytes, Partition] = {}  # by prefix
        self.dead_ranges: dict[bytes, DeadRange] = {}  # by where the scans began
        self.refusal: Callable[[], Exception] | None = None  # makes the error for any use
        self.write_refusal: Callable[[], Exception] | None = None
        self.scratch = Buffer()
        self.segment: Segment | None = None  # both made for the first commit after a freeze
        self.memtable: Memtable | None = None
        # Policy lives in the layers above, which put it here while they open the store.
        self.make_room: Callable[[int, int], None] = _nothing
        self.run_epoch: Callable[[], None] = _nothing
        self.flush: Callable[[], None] = _nothing
        self.on_fork: Callable[[], None] = _nothing  # called at the first use in a child
        self.generation = generation()
        self.born = generation()[0]
        self.next_epoch: double = INFINITY  # when a commit must call `run_epoch`
        self.allowance = 0
        self.favoured: object = None  # a task that all other writers wait for
        self.sync_default = False
        self.large_value_size: size_t = MAX_RECORD
        self.bytes_committed: uint64_t = 0
        self.keys_ingested: uint64_t = 0

    def attach(self, log: Log, sync: Callable[[], None]) -> None:
        self.log = log
        self.syncs = SyncQueue(sync)  # borrowed: set once, while opening

    def check_open(self) -> cython.int:
        if self.generation[0] != self.born:
            self.on_fork()
            self.born = self.generation[0]
        if self.refusal is not None:
            raise self.refusal()
        return 0

    def catch_up(self) -> cython.int:
        """Apply what other handles have committed. It may run Python code."""
        if self.link is not None and (
            load(address(self.link.header.head)) != self.link.heard_head
            or news_in(self.link.header) != self.link.heard_news
        ):
            self.link.catch_up(self)
        return 0

    def open_view(self) -> View:
        """The view of the present, held. Every read must come through here, or `view_at`.

        Cython takes no reference to `tip.view` to call a method of it, and another thread may
        swap the view, and so free it, while that method waits for the disk.
        """
        self.check_open()
        if self.link is not None:
            self.catch_up()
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

    # Choosing a state and registering it are one step.

    def register(self, pin: Pin, twin: Pin | None) -> cython.void:
        """`twin`, if any, is a pin that has been keeping the same state."""
        if self.pins_hold_views:
            pin.view = self.view if twin is None or twin.view is None else twin.view
        self.pins.add(pin)
        self.pins.post(pin, twin)

    def pin_present(self, shareable: bint = False, feed: bint = False) -> Pin:
        pin = new_pin()
        pin.is_feed = feed
        self.clock.now()
        while True:
            self.open_view()
            self.pins.make_room()
            pin.seq = self.seq
            pin.time = pin.created = self.clock.latest
            self.register(pin, None)
            if not self.pins.is_shared:
                break
            # Another handle may have looked at the board just before our post: see `sharing`.
            if load(address(self.pins.board.header.seen)) <= pin.seq:
                pin.time = self.clock.agree()
                pin.affirm()
                break
            self.pins.remove(pin)
        if shareable:
            pin.current_until = INFINITY
            self.pins.any_current = True
        return pin

    def pin_twin(self, pin: Pin, is_view: bint = False) -> Pin:
        """Another pin on the same state, in the name of the present caller."""
        twin = new_pin()
        twin.seq, twin.time, twin.created = pin.seq, pin.time, pin.created
        twin.is_view = is_view
        self.pins.make_room()
        self.register(twin, pin)
        return twin

    def pin_past(self, seq: uint64_t, time: double, *, exact_time: bint, feed: bint) -> Pin:
        """Pin the state at `seq`. Unless `time` is exact, it gives way to the watermark's."""
        pin = new_pin()
        pin.seq, pin.is_feed, pin.created = seq, feed, self.clock.latest
        self.pins.make_room()
        watermark = self.pins.advance(self.seq)
        its_time: double = self.pins.watermark_time
        twin = cast(Pin, None) if feed or exact_time else self.pins.find(seq)
        pin.time = twin.time if twin is not None and seq < watermark else max(time, its_time)
        self.register(pin, twin if seq < watermark else None)
        if self.pins.is_shared:
            watermark = max(watermark, load(address(self.pins.board.header.watermark)))
            its_time = max(its_time, load_time(address(self.pins.board.header.watermark_time)))
        if seq >= watermark and not (exact_time and time + 1e-6 < its_time):
            pin.time = max(time, its_time)
        elif twin is None:
            pin.release()
            raise SnapshotTooOldError(
                "that time is before the watermark's"
                if seq >= watermark
                else f"the state at {seq} is gone: the watermark is {watermark}."
                " Hold a snapshot or set keep_history to keep the past"
            )
        return pin

    def pin_recent(self, staleness: double) -> Pin:
        pin = new_pin()
        since: double = self.clock.now() - staleness
        self.open_view()
        self.pins.make_room()
        twin = self.pins.find_current_since(since)
        if twin is None or twin.seq == self.seq:
            return self.pin_present(True)
        pin.seq, pin.created = twin.seq, self.clock.latest
        pin.time = pin.current_until = twin.current_until
        self.register(pin, twin)
        return pin

    def advance_watermark(self) -> int:
        return self.pins.advance(self.seq)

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
            self.run_epoch()
        return 0

    def favour(self, task: object, until: double) -> None:
        self.favoured = task
        if self.pins.is_shared:
            self.pins.board.try_favour(until)

    def end_favour(self, task: object) -> None:
        if self.favoured == task:
            self.favoured = None
            if self.pins.is_shared:
                self.pins.board.end_favour(self.pins.board.token)

    def await_turn(self) -> None:
        if self.link is not None:
            self.link.await_turn()

    def take_turn(self, purpose: Purpose) -> bint:
        return self.link is None or self.link.take_turn(self, purpose)

    def end_turn(self) -> cython.void:
        if self.link is not None:
            self.link.end_turn(self)
        elif self.board is not None and self.segment is not None:
            store(address(self.board.header.head), self.segment.base | self.segment.size)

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
        """Wait until the store is ready for a commit, and it is this task's turn."""
        while True:
            if self.link is not None:
                self.check_writable()
                self.link.await_turn()
                self.catch_up()
            passed_over: bint = self.favoured is not None and self.favoured != current_writer()
            if not passed_over and self.is_ready(size, count):
                return 0
            self.check_writable()
            memtable = self.memtable
            if memtable is not None and not has_slots(memtable, count):
                memtable.reserve(count)
            else:
                before_wait_for_room(self if self.favoured is None or passed_over else None)
                self.make_room(SEQ_SIZE + size, arena_needed(size, count))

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
        if not self.is_ready(size, count) or not self.take_turn(CHECKED_WRITE if strict else WRITE):
            return 0
        if (
            (self.seq if strict else self.last_drop) > checked
            or (self.link is not None and not self.is_ready(size, count))
            or (strict and self.has_stale_parts(record))
        ):
            self.end_turn()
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
            self.end_turn()
        note_commit()
        self.apply(memtable, first, end, segment.size - size)
        if self.recent.watchers:
            self.recent.add(keys_of(first, end) if keys is None else keys)
            self.recent.last.seq = seq
        self.allowance -= arena_needed(size, count)
        self.bytes_committed += size - count * cython.sizeof(Op)
        return seq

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
        self, memtable: Memtable, op: pointer[Op], end: pointer[Op], offset: size_t
    ) -> cython.int:
        """Make the next commit of these operations. The memtable must have room for them.

        They lie at `offset` in their segment. Zero is for one that must not be kept for its values.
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

    def log_epoch(self, time: double, seq: uint64_t) -> bool:
        """Note the time in the log. False if that would take more than an append."""
        record = cython.declare(uint64_t[5])
        record[2] = 0
        memcpy(address(record[3]), address(time), 8)
        record[4] = seq
        if self.take_turn(NOTE):
            segment = self.segment
            try:
                if segment is not None and segment.has_room(24):
                    segment.append(cast(pointer[Frame], address(record[0])), 24, True)
                    return True
            finally:
                self.end_turn()
        return False

    def log_witness(self) -> None:
        if self.take_turn(NOTE):
            segment = self.segment
            try:
                if segment is not None:
                    segment.witness()
            finally:
                self.end_turn()

    # Changes of view.

    def activate(self, memtable: Memtable, log_capacity: size_t) -> None:
        """Start taking commits into `memtable`, and into a new segment."""
        segment = self.log.start_segment(log_capacity)
        try:
            memtable.next_log = self.log.next_number
            self.add_memtable(memtable)
        except MemoryError:
            segment.end()  # or recovery would stop here, short of the next segment
            raise
        self.segment, self.memtable = segment, memtable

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

    def add_memtable(self, memtable: Memtable) -> None:
        with Uninterrupted():
            view = self.view
            self.view = view.with_memtables((memtable, *view.memtables))

    def freeze(self, only: Memtable | None = None) -> bool:
        """End the active memtable and its segment. False if an append is in the way."""
        self.await_turn()
        self.catch_up()
        self.allowance = 0
        if self.segment is None or not (only is None or only is self.memtable):
            return True
        if self.segment.busy or not self.take_turn(NOTE):
            return False
        segment = self.segment
        try:
            if segment is not None:
                segment.end()
        finally:
            self.end_turn()
        self.segment = self.memtable = None
        return True

    def install(
        self,
        manifest: Manifest,
        runs: tuple[Run, ...],
        values: ValueReader,
        flushed: Memtable | None,
        retired: set[int],
        ingested: Run | None,
        publish: Callable[[], None],
    ) -> None:
        """Swap in new tables, less a flushed memtable and the range deletes in `retired`.

        An `ingested` run is the next commit. `publish` is part of the step, if it is compiled.
        """
        with Uninterrupted():
            if ingested is not None and manifest.flushed_seq != self.seq + 1:
                raise AssertionError("a commit has taken the number of an ingest")
            ranges = self.view.ranges
            if retired:
                ranges = RangeDeletes([t for t in ranges.tombstones if t.seq not in retired])
            memtables = tuple([each for each in self.view.memtables if each is not flushed])
            commit: Commit = Commit()
            replaced = self.view  # freed after the step, since that can run finalizers
            view: View = View(memtables, runs, values, ranges, manifest, self.clock)
            self.view = view.inherit(replaced)
            self.synced_seq = max(self.synced_seq, manifest.synced_seq)
            if ingested is not None:
                self.seq += 1
                self.keys_ingested += sum([table.summary.keys for table in ingested.tables])
                self.pins.note_commit(self.clock.latest)
                if self.recent.watchers:
                    commit.seq, commit.ingested = self.seq, ingested
                    self.recent.add(commit)
        publish()
        del replaced

    def shut(self, refusal: Callable[[], Exception], empty: View) -> None:
        self.refusal = refusal
        self.segment = self.memtable = None
        self.make_room = self.run_epoch = self.flush = self.on_fork = _nothing
        self.link = self.board = None
        self.is_shut = True
        self.view = empty
