"""Where a follower learns which manifest and which segments are the newest."""

from __future__ import annotations

from contextlib import suppress

from lsm.disk.board import Board
from lsm.disk.directory import Directory
from lsm.disk.listing import Listing
from lsm.disk.lock_file import LOCK
from lsm.disk.seats import watch_board
from lsm.errors import CorruptionError
from lsm.state.clock import Clock
from lsm.state.loaded import survey

Heard = tuple[Board | None, int, int]  # a board that will tell of changes, its head and its news


class ByBoard:
    """For a writer whose store has been recovered: its board knows."""

    def __init__(self, board: Board) -> None:
        self.board = board

    def listen(self) -> Heard:
        return self.board, self.board.head, self.board.news

    def newest_manifest(self) -> int:
        return self.board.manifest

    def newest_segments(self) -> list[int]:
        return [self.board.head >> 32]


class ByFiles:
    """For a reader and a recovery, which trust only the directory.

    A board only tells when to look again. With `silent`, which never changes, that is never.
    """

    def __init__(self, directory: Directory, clock: Clock, silent: Board | None) -> None:
        self._directory = directory
        self._clock = clock
        self._silent = silent
        self.board: Board | None = None
        self._inode = 0  # of its file

    def listen(self) -> Heard:
        """The next writer wipes the board first, so even a stale one will do."""
        board = self._silent or self._watch()
        if board is None:
            return None, 0, 0
        head, news = board.head, board.news
        is_heard = board is self._silent or (board.publishes and self._is_watching())
        return board if is_heard else None, head, news

    def _watch(self) -> Board | None:
        directory = self._directory
        system, place = directory.system, directory.place(LOCK)
        try:
            if self.board is None or not self._is_watching():
                inode = system.stat(place).st_ino
                self.board, self._inode = watch_board(system, place), inode
            is_current = self.board is not None and directory.seats().is_current()
        except OSError:
            return None
        self._clock.board = self.board if is_current else None
        return self.board

    def _is_watching(self) -> bool:
        """Someone may have deleted LOCK, and the next writer made another."""
        with suppress(OSError):
            return self._directory.system.stat(self._directory.place(LOCK)).st_ino == self._inode
        return False

    def listing(self) -> Listing:
        # A listing is not atomic: it can miss both the old manifest and the new.
        for _ in range(20):
            with suppress(CorruptionError):
                return survey(self._directory)
        return survey(self._directory)

    def newest_manifest(self) -> int:
        return self.listing().numbers["manifest"][-1]

    def newest_segments(self) -> list[int]:
        return self.listing().numbers["log"][::-1]
