"""The store's other handles: what they have posted, and how to wait for a lock that one holds.

A plain writer and a read-only handle have a private board, so they never wait here.

A waiter frees the lock of a holder that has died, and never that of one that lives. It gives up
when the holder has shown no sign of life for the `patience` of its options.

What the dead leave half done is finished, since a read-only handle may have seen it in the files: a
whole frame beyond the head by `_bury`, and a manifest by `settle`. Anything less is void.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from lsm.base.locks import Lock, Rank, reentrant_call
from lsm.base.options import Options
from lsm.base.process import Bracket
from lsm.base.threads import is_green, monotonic, pause
from lsm.base.waiting import before_wait
from lsm.disk.board import COMMIT_LOCK, Board
from lsm.disk.directory import Directory
from lsm.disk.posts import Posted
from lsm.errors import ClosedError, LockedError
from lsm.state.tip import Tip

LOOK_AGAIN = 0.01  # seconds, to see if the holder has died
OUT_OF_ORDER_PATIENCE = 1.0  # the holder may be waiting for the call that ours has interrupted
SYNC_PATIENCE = 0.1  # then we sync for ourselves


def _nothing() -> None:
    pass


class Peers:
    """`beacon` is the board in LOCK on which a plain writer shows readers its progress."""

    def __init__(
        self, directory: Directory, options: Options, tip: Tip, beacon: Board | None
    ) -> None:
        self.board = tip.link.board
        self.beacon = beacon
        self.may_write = tip.link.is_shared  # as this handle may
        self._tip = tip
        self._directory = directory
        self._options = options

    def posts(self) -> list[tuple[int, Posted]]:
        """Their snapshots, each with its process."""
        if self._options.read_only:
            with suppress(OSError):  # no writer has been here, or the system cannot tell
                seats = self._directory.seats()
                return list(seats.posts()) if seats.is_current() else []
        # A state can pass between posts, and through the manifest, while we read. That makes news.
        while self.may_write:
            news = self.board.news
            self.settle()
            posts = list(self._directory.seats().posts())
            self.settle()
            if self.board.news == news:
                return posts
            self.board.beat()
        return []

    def first_unsettled_file(self) -> int:
        """Files from this number on may be in the making, here or in another handle."""
        next_file = self.board.raise_next_file(0)
        claims = self._directory.seats().claims() if self.may_write else ()
        return min(filter(None, (next_file, self.board.writing_since, *claims)))

    def announce(self, manifest: int) -> None:
        """It is durable."""
        for board in filter(None, (self.beacon, self.board)):
            board.announce_manifest(manifest)

    def claim(self) -> Bracket:
        """Keeps files that are numbered within the block, though no manifest lists them yet."""
        return Bracket(self.board.begin_writing, self.board.end_writing)

    def lock(self, rank: Rank) -> Lock:
        """One that keeps other handles out too, and whose holder starts up to date."""
        return Lock(rank, partial(self._take, rank), partial(self.board.unlock, rank))

    def _take(self, rank: Rank, wait: bool, out_of_order: bool) -> bool:
        patience = OUT_OF_ORDER_PATIENCE if out_of_order else self._options.patience
        while not self.board.try_lock(rank):
            if (pid := self._await(rank, patience if wait else 0)) is not None:
                if not wait:
                    return False
                raise reentrant_call() if out_of_order else self._stuck(pid)
        self.settle()
        return True

    def settle(self) -> None:
        """Catch up, also with a manifest whose writer was stopped before it could tell of it."""
        number = self.board.expected_manifest
        if number > self.board.manifest:
            directory = self._directory
            if directory.exists(directory.name(number, "manifest")):
                directory.sync_directory()
                self.announce(number)
        self._tip.catch_up()

    def await_commit(self) -> None:
        """Until the commit that is under way, if any, has ended."""
        head = self.board.head
        pid = self._await(COMMIT_LOCK, self._options.patience, lambda: self.board.head != head)
        if pid is not None:
            raise self._stuck(pid)

    def sync(self) -> None:
        """Put our last commit on the device, unless another handle's sync gets it there."""
        tip, board = self._tip, self.board
        wanted = tip.seq
        if not self.may_write:
            return tip.log.sync(tip.log_witness)

        def is_done() -> bool:
            return board.raise_synced(0) >= wanted

        with Bracket(_nothing, partial(board.unlock, Rank.SYNC)):
            while not is_done() and not board.try_lock(Rank.SYNC):
                if self._await(Rank.SYNC, SYNC_PATIENCE, is_done) is not None:
                    break
            if not is_done():
                tip.catch_up()
                seq = tip.seq
                tip.log.sync(tip.log_witness)
                self._check_no_failure()
                board.raise_synced(seq)
        self._directory.check_owned()
        self._check_no_failure()

    def sync_without_locks(self) -> None:
        """For this handle's sake alone. It leaves no witness, so the next `sync` must be made."""
        tip = self._tip
        with tip.syncs.lock.hold():
            seq = tip.seq
            tip.log.sync(None)
            self._check_no_failure()
        tip.note_synced(seq)

    def _check_no_failure(self) -> None:
        if code := self.board.failure:
            self._directory.hear_of_failure(code)
            raise self._directory.refusal()

    def try_lock(self, rank: Rank) -> bool:
        return self._await(rank, 0) is None and bool(self.board.try_lock(rank))

    def _await(
        self, lock: int, patience: float, is_done: Callable[[], bool] = lambda: False
    ) -> int | None:
        """Until the lock is free or `is_done`. Returns the holder's process if we gave up."""
        board = self.board
        last_sign, since = None, 0.0
        self._directory.check_open()
        while (token := board.holder(lock)) and not is_done():
            self._directory.check_owned()
            if token == board.token:  # another of our threads
                pid, beat = os.getpid(), 0
            elif occupant := self._directory.seats().occupant(token):
                pid, beat = occupant.pid, occupant.beat
            else:
                self._bury(lock, token)
                continue
            sign = token, board.head if lock == COMMIT_LOCK else beat
            if sign != last_sign:
                last_sign, since = sign, monotonic()
            if monotonic() - since >= patience:
                return pid
            if self._tip.refusal is not None and lock not in (COMMIT_LOCK, Rank.SYNC):
                raise ClosedError("the store is closed")
            before_wait()
            board.beat()  # for whoever waits on a lock of ours
            if is_green():
                pause(0.001)
            else:
                board.wait(lock, LOOK_AGAIN)
        return None

    def _bury(self, lock: int, token: int) -> None:
        """The only way in which a dead holder's lock goes. Any number may do this at once."""
        board = self.board
        if lock == COMMIT_LOCK:
            self._tip.catch_up()
            end = self._tip.link.end_of_log()
            if board.holder(lock) == token:  # so no one living has appended meanwhile
                board.raise_head(end)
        board.free(lock, token)

    def _stuck(self, pid: int) -> LockedError:
        who = "another handle in this process" if pid == os.getpid() else f"process {pid}"
        return LockedError(
            f"{self._directory.path} is held up by {who}, which has not moved on for"
            f" {self._options.patience:g} s: let it go on or end it, or open with a longer timeout="
        )
