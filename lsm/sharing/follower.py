"""Loads a store that others are writing, and finds the files to bring it up to date.

A follower takes a shared `flock`, its lease, on each manifest that it adopts, and the view keeps
that. A writer deletes an old manifest, and the tables that only it lists, once it can lock it
exclusively. So a follower needs no descriptor for each table, and one that dies holds nothing. The
log is not held: it is opened at once.

On its own this is a read-only handle, which changes nothing on disk.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from lsm.base.options import Options
from lsm.base.process import Descriptor
from lsm.base.threads import monotonic, pause
from lsm.base.waiting import before_wait
from lsm.disk.board import Board
from lsm.disk.directory import Directory, Listing
from lsm.disk.lock_file import LOCK
from lsm.disk.manifest import Manifest, decode
from lsm.disk.mixtures import check_unmixed
from lsm.disk.seats import watch_board
from lsm.disk.table_set import TableSet
from lsm.errors import CorruptionError, Error, ReadOnlyError
from lsm.sharing.agreement import SharedRetention
from lsm.sharing.replayer import Replayer
from lsm.state.clock import Clock
from lsm.state.loaded import LoadedStore, closed, shut, survey
from lsm.state.recovery import LogFiles
from lsm.state.replay import MalformedRecordError, SkippedCommitError
from lsm.upkeep.worker import Worker
from lsm.values.reader import ValueReader
from sstable.run import Run
from wal.frame import salt
from wal.reader import SegmentReader
from wal.tail import Tail

T = TypeVar("T")

PATIENCE = 60.0  # seconds, against a writer that replaces every manifest before we have it
MOST_SEGMENTS = 1 << 31  # a position has room for twice as many


class _Overtaken(Exception):
    """A writer moved on while we were looking."""


class _Found(NamedTuple):
    number: int
    manifest: Manifest
    runs: tuple[Run, ...]
    values: ValueReader
    lease: Descriptor


def _read_only() -> Error:
    return ReadOnlyError("the store is open read-only")


def _call_weakly(method: weakref.WeakMethod[Callable[[], None]]) -> None:
    if (call := method()) is not None:
        with suppress(Exception):  # the next read meets it too, and raises it
            call()


def _through(lease: Descriptor, call: Callable[[int], T]) -> T:
    """Another thread may close the store meanwhile, and the lease with it."""
    try:
        return call(lease.fileno())
    finally:
        if lease.fileno() < 0:
            raise closed()


class Follower:
    is_private = False  # a forked child shares a reader's leases, and goes on reading

    def __init__(self, directory: Directory, options: Options) -> None:
        self._directory = directory
        self._tables = TableSet(directory, options.cache_size)
        self._leases: weakref.WeakSet[Descriptor] = weakref.WeakSet()
        self._examined: object = None  # where the log was last found to end without damage
        clock = Clock(options.clock)
        self._check_directory()
        for _ in self._attempts():
            with suppress(_Overtaken):
                number = self._newest_manifest()
                lease = self._lease(number)
                break
        manifest = self._read(number, lease)
        self.store = LoadedStore(directory, options, manifest, self._tables, clock)
        self.store.retention = self._retention = SharedRetention(self.store)
        tip = self.store.tip
        tip.view.lease = lease
        tip.pins.keeps_all = True
        self.replayer = Replayer(self.store, number, self.catch_up)
        self._prepare()
        self.catch_up()
        if options.shared:
            tip.link = self.replayer
        self.store.retention.note_later_time()
        self._stop_ticking: Callable[[], object] = lambda: None
        if options.shared and options.read_only and options.background:
            tip.on_fork = partial(_call_weakly, weakref.WeakMethod(self._start_ticking))
            self._start_ticking()

    def _check_directory(self) -> None:
        check_unmixed(self._directory, self._survey())

    def _start_ticking(self) -> None:
        """Catch up once an epoch, or an idle reader would keep replaced files."""
        tick = partial(_call_weakly, weakref.WeakMethod(self.catch_up))
        ticker = Worker("lsm-epoch", lambda: None, tick, self.store.options.epoch)
        self._stop_ticking = weakref.finalize(self, ticker.stop)
        ticker.start()

    def _prepare(self) -> None:
        self._board: Board | None = None
        self._watched = 0  # the inode of its file
        self.store.tip.pins_hold_views = True
        self.store.tip.write_refusal = _read_only

    def refresh(self) -> None:
        tip = self.store.tip
        tip.check_open()
        if self._directory.is_replaced():
            raise Error(f"{self._directory.path} is another store now: open it afresh")
        self.catch_up()
        tip.check_open()
        self.store.retention.note_later_time()

    def close(self) -> None:
        self._stop_ticking()
        self._directory.close()
        shut(self.store.tip)
        if self._board is not None:
            self._board.leave()
        self.release()

    def release(self, *, but: object = None) -> None:
        """Let go of the files, whatever scans are still open."""
        for lease in list(self._leases):
            if lease is not but:
                lease.close()
        if but is None:
            self.replayer.stop()
            self._tables.close()

    def catch_up(self) -> None:
        """Take in every commit and manifest that was there when this began."""
        before_wait()
        board = self._watch()
        head, news = (board.head, board.news) if board else (0, 0)
        if board and not (board.publishes and self._is_watching()):
            board = None
        for _ in self._attempts():
            with suppress(_Overtaken):
                goal = self._end_of_log(head)
                break
        for _ in self._attempts():
            with suppress(_Overtaken):
                self._advance(goal)
                break
        self.replayer.note_heard(board, head, news)
        self._retention.tidy()

    def _attempts(self) -> Iterable[None]:
        deadline = monotonic() + PATIENCE
        while monotonic() < deadline:
            yield
            pause(0.0002)
        raise Error(f"the manifest of {self._directory.path} stayed locked for {PATIENCE:.0f} s")

    def _advance(self, goal: int) -> None:
        """Takes hold of the files first and reads them after, so as to outrun the writers."""
        replayer = self.replayer
        number = self._newest_manifest()
        lease = self._lease(number) if number > replayer.manifest_number else None
        noted = self._noted_log()
        tails = self._open_tails()
        try:
            found = None if lease is None else self._find(number, lease)
            try:
                reached = replayer.advance(self.store, found, tails, goal)
            except (MalformedRecordError, SkippedCommitError) as error:
                raise self._bad_record(error) from None
            if not reached or self._is_suspect(tails, noted):
                self._examine(tails, noted)
        except CorruptionError:
            if self._newest_manifest() == number:
                raise
            raise _Overtaken from None
        finally:
            lease = found = None  # or a traceback would keep files from being deleted
        if not reached and self._newest_manifest() != number:
            raise _Overtaken

    def _find(self, number: int, lease: Descriptor) -> _Found:
        manifest = self._read(number, lease)
        if manifest.store_id != self.store.manifest.store_id:
            raise Error(f"{self._directory.path} is another store now: open it afresh")
        runs, values = self._tables.runs(manifest.tree), self._tables.values(manifest)
        return _Found(number, manifest, runs, values, lease)

    def _read(self, number: int, lease: Descriptor) -> Manifest:
        path = self._directory.name(number, "manifest")
        manifest = decode(_through(lease, self._directory.read_all), path)
        if manifest.first_log >= MOST_SEGMENTS:
            raise CorruptionError("a counter has no room to grow", path)
        return manifest

    def _lease(self, number: int) -> Descriptor:
        """It is closed and never unlocked: a forked child may be sharing it."""
        directory = self._directory
        path = directory.name(number, "manifest")
        try:
            lease = Descriptor(directory.system.open(path), private=self.is_private)
        except FileNotFoundError:
            if directory.is_link(path):
                raise
            if self._newest_manifest() == number:
                raise CorruptionError("the file is missing", path) from None
            raise _Overtaken from None
        self._leases.add(lease)
        locked = _through(lease, partial(directory.try_lock, exclusive=False))
        if not locked or not directory.exists(path):
            lease.close()
            raise _Overtaken
        return lease

    def _open_tails(self) -> dict[int, Tail]:
        """Newest first, as writers delete the oldest first: so if one opens, all after it have."""
        tails: dict[int, Tail] = {}
        current = self.replayer.tail.number
        for number in self._newest_segments():
            with suppress(FileNotFoundError):
                while number > current and number not in tails:  # a listing may miss a new one
                    tails[number] = self._open_tail(number)
                    number -= 1
        return tails

    # Damage.

    def _bad_record(self, error: Exception) -> CorruptionError:
        tail, reason = self.replayer.tail, "the record is malformed"
        if isinstance(error, SkippedCommitError):
            reason = f"commit {self.store.tip.seq + 1} is missing; the log goes on with {error}"
        return CorruptionError(reason, self._directory.name(tail.number, "log"), tail.offset)

    def _is_suspect(self, tails: dict[int, Tail], noted: int) -> bool:
        """Whether something lies beyond the end of the log, or should."""
        tail = self.replayer.tail
        if self._examined == tail.position():
            return False
        if noted > tail.number or any(number > tail.number for number in tails):
            return True
        if self._examined is None and not tail.ended:  # only a power cut leaves a hole
            self._examined = False
            directory, fd = self._directory, tail.file.fileno()
            size = directory.system.stat_file(fd).st_size
            rest = directory.read_at(fd, size - tail.offset, tail.offset)
            return rest.count(0) < len(rest)
        return bool(tail.is_blocked())

    def _examine(self, tails: dict[int, Tail], noted: int) -> None:
        """Raise unless the log ends as a crash or a live writer could have left it."""
        tail, tip, manifest = self.replayer.tail, self.store.tip, self.store.manifest
        position, first = tail.position(), tail.number + tail.ended
        rest = {n: each.file for n, each in {**tails, tail.number: tail}.items() if n >= first}
        descriptors = {number: file.fileno() for number, file in rest.items()}
        files = LogFiles(self._directory, manifest.store_id, descriptors)
        end = files.walk(first, noted, SegmentReader.skip_records)
        files.check_reached(tip.seq, manifest.synced_seq, *end)
        self._examined = position

    # Where to look. A reader trusts only the directory.

    def _watch(self) -> Board | None:
        """The next writer wipes the board first, so even a stale one tells when to look again.

        But someone may have deleted LOCK, and the next writer made another.
        """
        if not self.store.options.shared:
            return None
        directory, clock = self._directory, self.store.tip.clock
        system, place = directory.system, directory.place(LOCK)
        try:
            if self._board is None or not self._is_watching():
                inode = system.stat(place).st_ino
                self._board, self._watched = watch_board(system, place), inode
            clock.board = self._board if self._board and directory.seats().is_current() else None
        except OSError:
            return None
        return self._board

    def _is_watching(self) -> bool:
        """Whether the board that we have mapped is still in this directory's LOCK."""
        with suppress(OSError):
            return self._directory.system.stat(self._directory.place(LOCK)).st_ino == self._watched
        return False

    def _survey(self) -> Listing:
        # A listing is not atomic: it can miss both the old manifest and the new.
        for _ in range(20):
            with suppress(CorruptionError):
                return survey(self._directory)
        return survey(self._directory)

    def _newest_manifest(self) -> int:
        return self._survey().numbers["manifest"][-1]

    def _newest_segments(self) -> list[int]:
        return self._survey().numbers["log"][::-1]

    def _noted_log(self) -> int:
        return self._directory.noted_log()

    def _end_of_log(self, head: int) -> int:
        tail = self.replayer.tail
        newest = min(max(self._newest_segments(), default=0), 2 * MOST_SEGMENTS - 1)
        if newest > tail.number:
            try:
                tail = self._open_tail(newest)
            except FileNotFoundError:  # it is in tables by now
                return newest << 32
        return int(tail.end())

    def _open_tail(self, number: int) -> Tail:
        file = self._directory.read_log(number)
        return Tail(number, self._directory, file, salt(self.store.manifest.store_id, number))
