"""A read-only handle: a follower and nothing more. It changes nothing on disk."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from lsm.base.options import Options
from lsm.base.worker import Worker
from lsm.disk.board import private_board
from lsm.disk.directory import Directory
from lsm.disk.mixtures import check_unmixed
from lsm.errors import Error, ReadOnlyError
from lsm.sharing.follower import Follower
from lsm.sharing.guides import ByFiles
from lsm.state.clock import Clock
from lsm.state.loaded import Boards, closed
from lsm.state.tip import Upkeep


def _read_only() -> Error:
    return ReadOnlyError("the store is open read-only")


def _call_weakly(method: weakref.WeakMethod[Callable[[], None]]) -> None:
    if (call := method()) is not None:
        with suppress(Exception):  # the next read meets it too, and raises it
            call()


class _Ticks(Upkeep):
    """Catches up once an epoch, or an idle reader would keep replaced files."""

    def __init__(self, options: Options) -> None:
        self._period = options.epoch if options.shared and options.background else None
        self._tick: Callable[[], None] = lambda: None
        self._ticker: Worker | None = None

    def start(self, follower: Follower) -> None:
        self._tick = partial(_call_weakly, weakref.WeakMethod(follower.catch_up))
        if self._period is not None:
            weakref.finalize(follower, self.stop)
        self.after_fork()

    def after_fork(self) -> None:
        if self._period is not None:
            self._ticker = Worker("lsm-epoch", lambda: None, self._tick, self._period)
            self._ticker.start()

    def stop(self) -> None:
        if self._ticker is not None:
            self._ticker.stop()


class Reader:
    def __init__(self, directory: Directory, options: Options) -> None:
        clock, boards = Clock(options.clock), Boards(private_board())
        self._directory, self._ticks = directory, _Ticks(options)
        self._guide = guide = ByFiles(directory, clock, None if options.shared else boards.board)
        check_unmixed(directory, guide.listing())
        self._follower = Follower(directory, options, guide, boards, self._ticks, clock)
        self.store = self._follower.store
        self.store.tip.refuse_writes(_read_only)
        self._follower.catch_up()
        self.store.retention.note_later_time()
        self._ticks.start(self._follower)

    def refresh(self) -> None:
        tip = self.store.tip
        tip.check_open()
        if self._directory.is_replaced():
            raise Error(f"{self._directory.path} is another store now: open it afresh")
        self._follower.catch_up()
        tip.check_open()
        self.store.retention.note_later_time()

    def close(self) -> None:
        self._ticks.stop()
        self._directory.close()
        self._follower.stop(closed)
        if self._guide.board is not None:
            self._guide.board.leave()
