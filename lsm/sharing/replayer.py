"""Keeps a tip up with the log and the manifests, and locks the log for its appends.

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
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.lsm.base.hooks import IS_SIMULATED, invariant
from cython.cimports.lsm.disk.board import COMMIT, load, load32, news_in, raise_to, relax, store
from cython.cimports.lsm.memtable.ops import RECORD_HEAD, SEQ_SIZE, Op
from cython.cimports.lsm.state.tip import BEHIND, BUSY, CHECKED_WRITE, LOCKED, NOTE, Purpose
from cython.cimports.sstable.entry import NEVER
from cython.cimports.wal.reader import OPEN_END

from lsm.base.waiting import before_wait
from lsm.memtable.arena import FIRST_CAPACITY
from lsm.memtable.records import MalformedRecordError, SkippedCommitError
from lsm.state.pins import named_pins

if TYPE_CHECKING:
    from lsm.base.options import Options
    from lsm.base.process import Uninterrupted
    from lsm.base.threads import monotonic
    from lsm.disk.board import Board
    from lsm.disk.manifest import Manifest
    from lsm.memtable.arena import Memtable
    from lsm.memtable.records import check_record, epoch_in
    from lsm.state.loaded import Boards
    from lsm.state.tip import Link, Tip
    from lsm.state.view import View
    from wal.reader import SegmentReader
else:
    from cython.cimports.lsm.base.process import Uninterrupted
    from cython.cimports.lsm.base.threads import monotonic
    from cython.cimports.lsm.memtable.records import check_record, epoch_in

STRETCH = cython.declare(size_t, 1 << 20)  # bytes of log: a few milliseconds
SPINS = cython.declare(size_t, 200)  # a commit takes less time than going to sleep
NAP = cython.declare(cython.long, 1_000_000)  # nanoseconds: the longest wait that keeps the GIL
# A transaction that others have outrun so many times holds them back for so many seconds.
MOST_MISSES = cython.declare(size_t, 32)
HEAD_START = cython.declare(double, 0.002)


class Replayer(Link):
    def __init__(
        self,
        number: int,
        manifest: Manifest,
        boards: Boards,
        options: Options,
        follow: Callable[[], None],
    ) -> None:
        """The tip will have manifest `number` and nothing of the log."""
        self.board, self.beacon = boards.board, boards.beacon
        self.is_shared = options.shared and not options.read_only
        self.epochs = []
        # A reader must close when it is dropped. A writer must work even in the finalizers of
        # garbage that it is part of, where weak references are gone.
        self.follower: Any = weakref.WeakMethod(follow) if options.read_only else lambda: follow
        self.capacity = options.memtable_capacity
        self.manifest_number = number
        self.named_as_of = manifest
        self.tail = SegmentReader(manifest.first_log - 1)
        self.begun: SegmentReader | None = None  # a segment of our own making, not entered yet
        self.spare: Memtable | None = None  # for that segment
        self.misses: size_t = 0
        self.has_lock = self.is_hurried = False
        self.note_heard(None, 0, 0)

    def note_heard(self, board: Board | None, head: uint64_t, news: uint64_t) -> None:
        """The tip has all that `board` spoke of. With none, every read has to look at the files."""
        watched: Board = self.board if board is None else board
        self.header = watched.header
        self.heard_head, self.heard_news = head, (NEVER if board is None else news)
        self.watched = watched

    def expect_segment(self, begun: SegmentReader, memtable: Memtable) -> None:
        self.begun, self.spare = begun, memtable

    def skip_to(self, tip: Tip, number: int) -> None:
        """After a recovery: the segments before this one are over, whatever they still hold."""
        with Uninterrupted():
            if not tip.view.memtables:
                tip.enter_segment(Memtable(0), None)
            tip.view.memtables[0].next_log = number
            tip.leave_segment()
            self.tail = SegmentReader(number - 1)

    def end_of_log(self) -> int:
        tail = self.tail
        return int(tail.end())

    def stop(self) -> None:
        """The handle is closed: let go of the log."""
        self.tail = SegmentReader(0xFFFFFFFF)
        self.begun = self.spare = None
        self.follower = type(None)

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
        # After the head, so that no commit up to it can depend on a manifest that we lack.
        if news_in(self.header) != self.heard_news:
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
                record, size = cast(p_uchar, tail.frame + 1), tail.record_size
                count = check_record(record, size, tip.seq)
                if count:
                    # Only a segment that we could append to may be kept for its large values.
                    offset: size_t = 0 if tail.segment is None else tail.offset + RECORD_HEAD
                    first = cast(pointer[Op], record + SEQ_SIZE)
                    tip.replay(
                        first, cast(pointer[Op], record + size), count, offset, self.capacity
                    )
                else:
                    with Uninterrupted():
                        self.epochs.append(epoch_in(record, tip.seq))
            tail.step()
        if tail.ended:
            tip.leave_segment()
        return 0

    def advance(
        self, loaded: Any, found: View | None, tails: dict[int, Any], goal: uint64_t
    ) -> bool:
        """Take the tables that were `found`, if any, and replay to the position `goal`, or to
        their manifest's last synced commit if that is later. False if the log stops short.
        """
        tip: Tip = loaded.tip
        view, tail = tip.view, self.tail
        replaced = view, tail, loaded.retention.named  # freed after the step
        with Uninterrupted():
            if tip.is_shut:
                return True
            if found is not None and found.lease.number > self.manifest_number:
                self.adopt(tip, loaded.catalog, found)
            manifest = tip.view.manifest
            synced_seq: uint64_t = manifest.synced_seq
            while True:
                tail = self.tail
                if goal > tail.position():
                    self.replay(tip, min(goal - tail.base, OPEN_END), NEVER)
                self.replay(tip, OPEN_END, synced_seq)
                wants_more = goal > tail.position() or tip.seq < synced_seq
                following: SegmentReader | None = tails.get(tail.number + 1)
                if not (wants_more and tail.ended and following and following.has_header()):
                    break
                self.enter(tip, following)
            if tip.seq >= synced_seq and self.named_as_of is not manifest:
                self.adopt_names(tip, loaded.retention, manifest)
        del replaced
        return not wants_more

    def enter(self, tip: Tip, tail: SegmentReader) -> cython.int:
        memtable = self.spare if tail is self.begun else None
        if memtable is None:
            memtable = Memtable(min(FIRST_CAPACITY, self.capacity))
        memtable.next_log = tail.number + 1
        tip.enter_segment(memtable, tail.segment)
        self.tail = tail
        self.begun = self.spare = None
        return 0

    def adopt(self, tip: Tip, catalog: Any, found: View) -> cython.int:
        manifest = found.manifest
        start: SegmentReader = SegmentReader(manifest.first_log - 1)
        tail = self.tail
        afresh: bint = tail.number < manifest.first_log  # all that we have read is in tables
        catalog.adopt(manifest.keyspaces, manifest.flushed_seq, tip.seq)
        tip.install(found, afresh)
        self.manifest_number = found.lease.number
        if afresh:
            self.tail = start
        tip.pins.adopt(manifest.watermark, min(manifest.watermark_time, tip.clock.agree()))
        if not found.lease.is_own:
            self.epochs += manifest.epochs
        return 0

    def adopt_names(self, tip: Tip, retention: Any, manifest: Manifest) -> None:
        """What a manifest may say of commits that are still in the log."""
        settings, earlier = manifest.settings, self.named_as_of
        if manifest.snapshots != earlier.snapshots:
            retention.named = named_pins(tip.pins, manifest.snapshots, retention.named)
        if vars(settings) != vars(earlier.settings):
            retention.settings = settings
            tip.pins.configure(settings.gc == "interval", settings.keep_history > 0, tip.seq)
        self.named_as_of = manifest

    # Appending.

    def lock_log(self, tip: Tip, purpose: Purpose) -> cython.int:
        """A CHECKED_WRITE is refused if there is anything to replay, which it has not checked."""
        board = self.board
        favoured: uint32_t = load32(address(board.header.favoured))
        passed_over: bint = purpose != NOTE and favoured != 0 and favoured != board.token
        if self.has_lock or passed_over or not self.lock():
            return BUSY
        try:
            tail = self.tail
            if purpose == CHECKED_WRITE and load(address(board.header.head)) > tail.position():
                self.misses += 1
                if self.misses >= MOST_MISSES and board.try_favour(monotonic() + HEAD_START):
                    self.is_hurried = True
                return BEHIND
            self.has_lock = self.keep_up(tip)
            if IS_SIMULATED and self.has_lock and board.is_ours():
                invariant(tail.end() == tail.position(), "the log ends at the head between commits")
        finally:
            if not self.has_lock:
                board.unlock(COMMIT)
        if self.has_lock and purpose != NOTE:
            # Only a handle with no thread has just read the clock.
            board.note_commit(tip.clock.latest if tip.next_epoch < INFINITY else INFINITY)
        return LOCKED if self.has_lock else BEHIND

    def lock(self) -> bint:
        for _ in range(SPINS):
            if self.board.try_lock(COMMIT):
                return True
            relax()
        self.board.sleep(COMMIT, NAP)
        return self.board.try_lock(COMMIT)

    def unlock_log(self) -> cython.void:
        tail = self.tail
        if tail.segment is not None:
            tail.offset, tail.ended = tail.segment.size, tail.segment.ended
            if self.beacon is not None:
                store(address(self.beacon.header.head), tail.base | tail.offset)
        if not self.is_shared:
            return
        if tail.segment is not None:
            self.heard_head = tail.position()
            # Once the segment has ended, the gate's holder may have moved the head to the next.
            raise_to(address(self.board.header.head), self.heard_head)
        self.has_lock = False
        if self.is_hurried:
            self.board.end_favour(self.board.token)
        self.misses, self.is_hurried = 0, False
        self.board.unlock(COMMIT)
