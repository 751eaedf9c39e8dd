"""Keeps a tip up with a log that other handles write, and gives it turns to append.

The invariant: the tip has exactly the commits before `tail`, under a manifest that was read after
the last of them was written. So it knows every keyspace that they use, and has missed no ingest.

While the manifest and the segment stay the same, catching up is a replay to the board's head, here.
Anything else needs files, so the `Follower` finds them and hands them to `advance`. As in `tip`,
no step runs foreign code, and two threads that both catch up do no harm.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cython
from cython import address, bint, cast, double, p_uchar, pointer, size_t
from cython.cimports.libc.math import INFINITY, NAN
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.lsm.base.hooks import IS_SIMULATED, invariant
from cython.cimports.lsm.disk.board import COMMIT, Header, load, load32, news_in, raise_to, relax
from cython.cimports.lsm.memtable.arena import arena_needed, has_slots
from cython.cimports.lsm.memtable.ops import RECORD_HEAD, SEQ_SIZE, Op
from cython.cimports.lsm.state.tip import CHECKED_WRITE, NOTE, Purpose
from cython.cimports.sstable.entry import NEVER
from cython.cimports.wal.tail import OPEN_END

from lsm.base.waiting import before_wait
from lsm.memtable.arena import FIRST_CAPACITY
from lsm.state.pins import rename_pins, saved_pins
from lsm.state.replay import MalformedRecordError, SkippedCommitError

if TYPE_CHECKING:
    from lsm.base.process import Uninterrupted
    from lsm.base.threads import monotonic
    from lsm.disk.board import Board
    from lsm.disk.manifest import Manifest
    from lsm.memtable.arena import Memtable
    from lsm.state.conflicts import Commit, keys_of
    from lsm.state.loaded import LoadedStore
    from lsm.state.range_deletes import RangeDeletes, Tombstone
    from lsm.state.replay import check_record, epoch_in
    from lsm.state.tip import Link, Tip
    from lsm.state.view import View
    from sstable.run import Run
    from wal.tail import Tail
else:
    from cython.cimports.lsm.base.process import Uninterrupted
    from cython.cimports.lsm.base.threads import monotonic
    from cython.cimports.lsm.memtable.arena import Memtable
    from cython.cimports.lsm.state.conflicts import Commit, keys_of
    from cython.cimports.lsm.state.range_deletes import RangeDeletes, Tombstone
    from cython.cimports.lsm.state.replay import check_record, epoch_in
    from cython.cimports.lsm.state.view import View

STRETCH = cython.declare(size_t, 1 << 20)  # bytes of log: a few milliseconds
SPINS = cython.declare(size_t, 200)  # a commit takes less time than going to sleep
NAP = cython.declare(cython.long, 1_000_000)  # nanoseconds: the longest wait that keeps the GIL
# A transaction that others have outrun so many times holds them back for so many seconds.
MOST_MISSES = cython.declare(size_t, 32)
HEAD_START = cython.declare(double, 0.002)


class Replayer(Link):
    def __init__(self, loaded: LoadedStore, number: int, catch_up: Callable[[], None]) -> None:
        """`loaded` has manifest `number` and nothing of the log. `catch_up` is held weakly."""
        self.catalog = loaded.catalog
        self.epochs = loaded.retention.timeline.heard
        self.capacity = loaded.options.memtable_capacity
        self.follower = weakref.WeakMethod(catch_up)
        self.await_others: Callable[[], None] | None = None
        self.manifest_number = number
        self.named_as_of = loaded.manifest
        self.tail = Tail(loaded.manifest.first_log - 1)
        self.misses: size_t = 0
        self.is_blocked = self.in_turn = self.is_hurried = False
        self.board: Board | None = None
        self.note_heard(None, 0, 0)

    if TYPE_CHECKING:
        silence: Header

    def note_heard(self, board: Board | None, head: uint64_t, news: uint64_t) -> None:
        """The tip has all that `board` spoke of. With none, every read has to look at the files."""
        self.board = board
        if board is None:
            self.header = address(self.silence)
            self.heard_head = self.heard_news = 1
        else:
            self.header = board.header
            self.heard_head, self.heard_news = head, news

    def stop(self) -> None:
        """The handle is closed: let go of the log, and of what refers back to the tip."""
        self.tail = Tail(0xFFFFFFFF)
        self.await_others = None

    # Reading.

    def catch_up(self, tip: Tip) -> cython.int:
        while self.is_far_behind():
            before_wait()
            with suppress(MalformedRecordError, SkippedCommitError):
                if self.replay_a_stretch(tip):
                    continue
            break
        if not self.keep_up(tip):
            look_at_files = self.follower()
            if look_at_files is not None:
                look_at_files()
        return 0

    def is_far_behind(self) -> bint:
        head, tail = load(address(self.header.head)), self.tail
        is_reachable = news_in(self.header) == self.heard_news and head >> 32 == tail.base >> 32
        return is_reachable and head & OPEN_END != OPEN_END and head > tail.position() + STRETCH

    def replay_a_stretch(self, tip: Tip) -> bint:
        """And then let other threads run. False if it got nowhere."""
        tail = self.tail
        start: size_t = tail.offset
        if self.is_far_behind():
            self.replay(tip, start + STRETCH, NEVER)
        with cython.nogil:
            relax()
        return tail.offset > start

    def keep_up(self, tip: Tip) -> bint:
        """Replay to the head, if that takes no new file."""
        head = load(address(self.header.head))
        if news_in(self.header) != self.heard_news:  # second, for the invariant
            return False
        tail = self.tail
        if head > tail.position() and head >> 32 == tail.base >> 32:
            try:
                self.replay(tip, head & OPEN_END, NEVER)
            except (MalformedRecordError, SkippedCommitError):
                return False  # the follower will meet it too, and knows what it means
        if head > tail.position():
            return False
        self.heard_head = head
        return True

    def replay(self, tip: Tip, limit: size_t, through: uint64_t) -> cython.int:
        """Apply the tail's frames, up to the offset `limit` or the commit `through`."""
        tail = self.tail
        tail.look_afresh()
        while tip.seq < through and tail.peek(limit):
            if tail.record_size:
                self.apply(tip, cast(p_uchar, tail.frame + 1), tail.record_size)
            tail.step()
        if tail.ended:
            tip.segment = tip.memtable = None
        return 0

    def apply(self, tip: Tip, record: p_uchar, size: size_t) -> cython.int:
        count = check_record(record, size, tip.seq)
        if count == 0:
            with Uninterrupted():
                self.epochs.append(epoch_in(record, tip.seq))
            return 0
        first, end = cast(pointer[Op], record + SEQ_SIZE), cast(pointer[Op], record + size)
        needed = arena_needed(size - SEQ_SIZE, count)
        memtable = cast(Memtable, tip.memtable)
        if memtable.used + needed > memtable.arena.size:
            memtable = tip.enlarge(max(self.capacity, 2 * memtable.used) + needed)
        if not has_slots(memtable, count):
            memtable.reserve(count)
        keys: Commit | None = keys_of(first, end) if tip.recent.watchers else None
        if tip.pins.any_current:
            tip.pins.note_commit(NAN)
        tip.apply(memtable, first, end, self.tail.offset + RECORD_HEAD)
        if keys is not None:
            keys.seq = tip.seq
            tip.recent.add(keys)
        tip.allowance -= needed
        return 0

    def advance(self, loaded: Any, found: Any, tails: dict[int, Tail], goal: uint64_t) -> bool:
        """Take the manifest that was `found`, if any, and replay to the position `goal`, or to
        the manifest's last synced commit if that is later. False if the log stops short of either.
        """
        tip: Tip = loaded.tip
        view, tail = tip.view, self.tail
        replaced = view, tail, loaded.retention.named  # freed after the step
        with Uninterrupted():
            if tip.is_shut:
                return True
            if found is not None and found.number > self.manifest_number:
                self.adopt(tip, found.manifest, found.runs, found.values, found.lease)
                self.manifest_number = found.number
            manifest = tip.view.manifest
            synced_seq: uint64_t = manifest.synced_seq
            while True:
                tail = self.tail
                if goal > tail.position():
                    self.replay(tip, min(goal - tail.base, OPEN_END), NEVER)
                self.replay(tip, OPEN_END, synced_seq)
                wants_more = goal > tail.position() or tip.seq < synced_seq
                following: Tail | None = tails.get(tail.number + 1)
                if not (wants_more and tail.ended and following and following.has_header()):
                    break
                self.enter(tip, following)
            if tip.seq >= synced_seq and self.named_as_of is not manifest:
                self.adopt_names(tip, loaded.retention, manifest)
        del replaced
        return not wants_more

    def enter(self, tip: Tip, tail: Tail) -> cython.int:
        memtable: Memtable = Memtable(min(FIRST_CAPACITY, self.capacity))
        memtable.next_log = tail.number + 1
        tip.add_memtable(memtable)
        self.tail, tip.memtable, tip.segment = tail, memtable, tail.segment
        tip.allowance = 0
        if tail.segment is not None:
            tip.log.segments.append(tail.segment)
        return 0

    def adopt(
        self, tip: Tip, manifest: Manifest, runs: tuple[Run, ...], values: Any, lease: object
    ) -> None:
        old: View = tip.view
        tail = self.tail
        # Nothing that we have read is of use if it is all in tables. Nor is it if a writer has
        # taken back an ingest that failed after its manifest had appeared.
        taken_back = manifest.flushed_seq < old.manifest.flushed_seq
        afresh = taken_back or tail.number < manifest.first_log
        tombstones = [Tombstone(*each) for each in manifest.range_deletes]
        memtables = []
        if not afresh:
            tombstones += [t for t in old.ranges.tombstones if t.seq > manifest.flushed_seq]
            memtables = [each for each in old.memtables if each.next_log > manifest.first_log]
        ranges = RangeDeletes(tombstones)
        view: View = View(tuple(memtables), runs, values, ranges, manifest, tip.clock)
        view.lease = lease
        if not taken_back:
            view.inherit(old)
        start, gap = Tail(manifest.first_log - 1), Commit()
        self.catalog.adopt(manifest.keyspaces, manifest.flushed_seq, tip.seq)
        tip.view = view
        if afresh:
            self.tail, tip.memtable, tip.segment = start, None, None
            if tip.seq != manifest.flushed_seq:
                tip.seq = tip.last_drop = manifest.flushed_seq
                tip.pins.note_commit(NAN)
                if tip.recent.watchers:
                    cast(Commit, gap).seq, cast(Commit, gap).is_gap = tip.seq, True
                    tip.recent.add(gap)
        tip.synced_seq = max(tip.synced_seq, manifest.synced_seq)
        tip.pins.adopt(manifest.watermark, min(manifest.watermark_time, tip.clock.agree()))
        self.epochs += manifest.epochs

    def adopt_names(self, tip: Tip, retention: Any, manifest: Manifest) -> None:
        """What a manifest may say of commits that are still in the log."""
        settings, earlier = manifest.settings, self.named_as_of
        if manifest.snapshots != earlier.snapshots:
            rename_pins(retention, saved_pins(tip.pins, manifest.snapshots))
        retention.settings = settings
        tip.pins.configure(settings.gc == "interval", settings.keep_history > 0)
        self.named_as_of = manifest

    # Appending.

    def await_turn(self) -> cython.int:
        wait = self.await_others
        if self.is_blocked and wait is not None:
            self.is_blocked = False
            wait()
        return 0

    def take_turn(self, tip: Tip, purpose: Purpose) -> bint:
        """A CHECKED_WRITE is refused if there is anything to replay, which it has not checked."""
        board = cast(Board, self.board)
        header = board.header
        favoured: uint32_t = load32(address(header.favoured))
        passed_over: bint = purpose != NOTE and favoured != 0 and favoured != board.token
        if self.in_turn or passed_over:
            self.is_blocked = True
            return False
        if not self.lock():
            return False
        try:
            tail = self.tail
            if purpose == CHECKED_WRITE and load(address(header.head)) > tail.position():
                return self.miss()
            self.in_turn = self.keep_up(tip)
            if IS_SIMULATED and self.in_turn and board.is_ours():
                invariant(tail.end() == tail.position(), "the log ends at the head between commits")
        finally:
            if not self.in_turn:
                board.unlock(COMMIT)
        if self.in_turn and purpose != NOTE:
            # Only a handle with no thread has just read the clock.
            board.note_commit(tip.clock.latest if tip.next_epoch < INFINITY else INFINITY)
        return self.in_turn

    def lock(self) -> bint:
        board = cast(Board, self.board)
        for _ in range(SPINS):
            if board.try_lock(COMMIT):
                return True
            relax()
        board.sleep(COMMIT, NAP)
        self.is_blocked = not board.try_lock(COMMIT)
        return not self.is_blocked

    def miss(self) -> bint:
        board = cast(Board, self.board)
        self.misses += 1
        if self.misses >= MOST_MISSES and board.try_favour(monotonic() + HEAD_START):
            self.is_hurried = True
        return False

    def end_turn(self, tip: Tip) -> cython.void:
        board, tail = cast(Board, self.board), self.tail
        if tail.segment is not None:
            tail.offset, tail.ended = tail.segment.size, tail.segment.ended
            self.heard_head = tail.position()
            # Once the segment has ended, the gate's holder may have moved the head to the next.
            raise_to(address(board.header.head), self.heard_head)
        self.in_turn = False
        if self.is_hurried:
            board.end_favour(board.token)
        self.misses, self.is_hurried = 0, False
        board.unlock(COMMIT)
