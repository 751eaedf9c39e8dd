"""One of any number of writers, in any processes. None leads, so none has to be replaced.

The first to come recovers the store as a plain writer would, and the last to go flushes it.
"""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from typing import Any

from lsm.base.locks import Lock, Rank
from lsm.base.options import Options
from lsm.base.process import Descriptor
from lsm.base.waiting import before_wait
from lsm.disk.board import Board
from lsm.disk.directory import Directory
from lsm.disk.fs import clear_of_stdio
from lsm.disk.locking import claim_lock_file, lock_store, locked
from lsm.disk.mixtures import check_unmixed
from lsm.disk.posts import Posts
from lsm.engine.writer import Writer
from lsm.errors import CorruptionError, Error
from lsm.sharing.door import Door
from lsm.sharing.epochs import SharedScheduler
from lsm.sharing.follower import Follower
from lsm.sharing.turns import Turns
from lsm.sharing.upkeep import SharedAdmission, SharedInstaller, SharedReaper
from lsm.state.clock import Clock
from lsm.state.loaded import closed
from lsm.state.tip import Tip
from sstable.record import replace
from wal.frame import salt
from wal.log import Log
from wal.segment import Segment
from wal.tail import Tail

# Whoever is writing ends a segment by its own `memtable_size`, long before this.
SEGMENT_CAPACITY = 0xF0000000
LEAVING_PATIENCE = 1.0  # seconds, for the door. Without it we leave as if we were not the last


def _inherited() -> Error:
    return Error("this was begun before the fork: begin it again from the store's handle")


class _Recovery(Writer):
    """Runs under the lock of the shared writer that made it."""

    def _lock(self, options: Options) -> None:
        pass

    def _take_seat(self) -> None:
        pass


class _SeatedFollower(Follower):
    """The board is to be trusted for as long as anyone has a seat."""

    is_private = True

    def __init__(self, directory: Directory, options: Options, board: Board, posts: Posts) -> None:
        self._board: Board = board
        self._posts = posts
        super().__init__(directory, options)

    def _check_directory(self) -> None:
        """The first writer did."""

    def _prepare(self) -> None:
        store, tip = self.store, self.store.tip
        self.turns = Turns(store, self._board, self.replayer)
        self._retention.turns = self.turns
        tip.clock.board = tip.pins.board = self._board
        tip.pins.posts, tip.pins.is_shared = self._posts, True
        tip.attach(Log(self._directory, store.manifest.store_id, 0), self.turns.sync)
        tip.log.witness = tip.log_witness
        self.replayer.await_others = self.turns.await_others

    def _advance(self, goal: int) -> None:
        if code := self._board.failure:
            self._directory.hear_of_failure(code)
        super()._advance(goal)
        self.store.tip.log.retire(self.store.manifest.first_log)
        tail = self.replayer.tail
        if tail.position() < goal and self.store.tip.refusal is None:
            path = self._directory.name(tail.number + tail.ended, "log")
            raise CorruptionError("a commit of another handle cannot be read", path, tail.offset)

    def _is_suspect(self, tails: dict[int, Tail], noted: int) -> bool:
        return False

    def _watch(self) -> Board:
        return self._board

    def _is_watching(self) -> bool:
        return True

    def _newest_manifest(self) -> int:
        return self._board.manifest

    def _newest_segments(self) -> list[int]:
        return [self._board.head >> 32]

    def _noted_log(self) -> int:
        return 0

    def _end_of_log(self, head: int) -> int:
        return head

    def _open_tail(self, number: int) -> Tail:
        directory, key = self._directory, salt(self.store.manifest.store_id, number)
        segment = Segment(directory, number, directory.open_log(number), key, SEGMENT_CAPACITY)
        segment.join()
        return Tail(number, directory, Descriptor(clear_of_stdio(os.dup(segment.fd))), key, segment)


class SharedWriter(Writer):
    _refusal_after_fork = staticmethod(_inherited)
    _is_alone = False

    def __init__(self, directory: Directory, options: Options, settings: dict[str, Any]) -> None:
        self._reopening = Lock(Rank.REOPEN)
        self._options = replace(options, create=False)
        self._has_ended = False
        self._follower: _SeatedFollower | None = None
        super().__init__(directory, options, settings)
        self._origin = directory.twin()

    def _open(self, options: Options, clock: Clock, settings: dict[str, Any]) -> None:
        directory = self._directory
        lock_store(directory, options.timeout, partial(self._come_in, options, settings))
        board, posts = self._board, self._posts
        assert board is not None and posts is not None
        directory.lock_file.highest_noted = board.raise_named_log
        follower = self._follower = _SeatedFollower(directory, options, board, posts)
        store = self.store = follower.store
        self._log, turns = store.tip.log, follower.turns
        if directory.sync_failure is not None:
            raise directory.refusal()
        self.reaper = SharedReaper(store, turns)
        self.installer = SharedInstaller(store, self.reaper, turns)
        self._wire(SharedAdmission, partial(SharedScheduler, turns=turns))
        assert isinstance(self.admission, SharedAdmission)
        self.admission.turns = turns
        turns.share(self.compactor.merge_lock, Rank.MERGE)
        turns.share(self.scheduler.gate, Rank.GATE)
        turns.share(self.compactor.flush_lock, Rank.FLUSH)
        self.configure(settings)
        self.scheduler.note_epoch()
        self.scheduler.start()

    def _come_in(self, options: Options, settings: dict[str, Any]) -> bool:
        directory, door = self._directory, Door(self._directory)
        door.refuse_reentry()
        with door.visit(), door.opened_after():
            if not door.enter(options.patience):
                raise locked(directory)
            try:
                if not directory.lock_file.is_in_place():
                    return False
                if (lifetime := door.announce()) is not None:
                    self._board, self._posts = self._take_seat_in(lifetime)
                elif claim_lock_file(directory):
                    self._begin_lifetime(options, settings)
                return self._board is not None
            finally:
                if self._board is None:  # or the next to come would take us for a writer
                    directory.lock_file.unlock()

    def _take_seat_in(self, lifetime: int) -> tuple[Board, Posts]:
        return self._directory.seats().take(lifetime, self._directory.names_lock, must_post=True)

    def _begin_lifetime(self, options: Options, settings: dict[str, Any]) -> None:
        directory = self._directory
        check_unmixed(directory, directory.listing())
        directory.break_seal()  # the recovery's directory has no LOCK to do that through
        lifetime = directory.seats().wipe()
        plain = replace(options, background=False, shared=False)
        recovery = _Recovery(directory.twin(), plain, settings)
        try:
            if recovery.store.tip.view.memtables:
                recovery.scheduler.flush()
        finally:
            recovery.close()
        directory.mark_created()
        listing = directory.listing()
        directory.sync_directory()  # the last writer may have died before it did
        board, posts = self._take_seat_in(lifetime)
        board.raise_next_file(listing.highest + 1)
        board.announce_manifest(listing.numbers["manifest"][-1])
        board.publish()
        self._board, self._posts = board, posts

    def _save_settings(self, given: dict[str, Any]) -> None:
        with self.installer.lock.hold():  # another handle may have changed the rest meanwhile
            settings = replace(self.store.retention.settings, **given)
            self.installer.amend(lambda: None, settings=settings)

    def _refuse_writes(self) -> None:
        if self._board is not None and self._directory.sync_failure and not self._board.failure:
            self._board.announce_failure(self._directory.sync_failure)
        super()._refuse_writes()

    def renew(self) -> Tip:
        """In a forked child, come in as a new writer, with a seat and threads of our own."""
        before_wait()
        with self._reopening.hold():
            if self._has_ended:
                raise closed()
            earlier = self.store
            if not self._is_in_use():
                try:
                    Writer.__init__(self, self._origin.twin(), self._options, {})
                except BaseException:
                    self.store = earlier
                    raise
                self.store.catalog.succeed(earlier.catalog, self.store.tip.seq)
            return self.store.tip

    def _is_in_use(self) -> bool:
        """False in a forked child, until `renew`."""
        with suppress(Error):
            self.store.tip.check_open()
        return not self._directory.closed

    def close(self) -> None:
        self._has_ended = True
        super().close()
        self._origin.close()

    def wind_down(self) -> None:
        if self._is_in_use():
            super().wind_down()

    def _save_and_release(self) -> None:
        """The door opens as our seat goes, so that the last to leave knows that it is."""
        door = Door(self._directory)
        with door.visit(), door.opened_after():
            self._is_alone = self._finds_itself_alone(door)
            try:
                super()._save_and_release()
            finally:
                self._is_alone = False

    def _finds_itself_alone(self, door: Door) -> bool:
        with self.compactor.flush_lock.hold(False), self.installer.lock.hold(False):
            pass  # our threads are done with them
        return door.enter(LEAVING_PATIENCE) and not self._directory.seats().are_any_taken()

    def _save(self, *, for_good: bool) -> None:
        """Only the last flushes, or short-lived processes would make a table each."""
        tip = self.store.tip
        if self._directory.is_removed():
            return
        if not for_good:
            self._sync_before_leaving()
            for segment in tip.log.segments[:]:
                self._directory.synced_at_exit(segment.fd)
            if not self._directory.seats().are_any_taken():
                super()._save(for_good=False)
        elif self._is_alone:
            self.compactor.merge_lock.widen(True)
            tip.catch_up()
            assert self._follower is not None and isinstance(self.admission, SharedAdmission)
            with suppress(OSError):
                self.admission.finish_begun_segment()
            self._follower.release(but=tip.view.lease)
            super()._save(for_good=True)
        else:
            self._sync_before_leaving()

    def _sync_before_leaving(self) -> None:
        tip = self.store.tip
        if tip.bytes_committed or tip.synced_seq < tip.seq:
            self.scheduler.note_epoch()
            self.scheduler.log_epochs()
        if tip.synced_seq < tip.seq:
            tip.sync()

    def _release(self) -> None:
        try:
            super()._release()
        finally:
            self._release_follower()

    def disown(self) -> None:
        super().disown()
        self._release_follower()

    def _release_follower(self) -> None:
        if self._follower is not None:
            self._follower.release()
