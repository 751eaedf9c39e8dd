"""Lets concurrent commits share one sync of the log."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import cython
from cython import bint, double, size_t

from lsm.base.locks import Rank
from lsm.errors import ReentrantCallError

if TYPE_CHECKING:
    from lsm.base.locks import Lock
    from lsm.base.threads import Bell
else:
    from cython.cimports.lsm.base.threads import Bell

# Seconds. The task ahead in the queue may be stuck in a signal handler.
PATIENCE = cython.declare(double, 0.1)


class SyncQueue:
    """Calls `sync` in rounds, one at a time: Linux reports a failed write to only one sync.

    `lock` is held for a round. The GIL guards the counts and the list of waiters.
    """

    def __init__(self, sync: Callable[[], None]) -> None:
        self.sync = sync
        self.lock = Lock(Rank.SYNC)
        self.waiting: list[Bell] = []
        self.rounds_begun: size_t = 0
        self.rounds_done: size_t = 0

    def join(self) -> cython.int:
        """Return once a round that began after this call is done.

        Callers queue, and each wakes the next as it leaves. So all that a round has served can
        commit again before the next round begins, and they do not all fight for the GIL at once.
        """
        if self.lock.is_mine():  # a signal handler or finalizer, within its own thread's round
            return self.lead_round()
        wanted: size_t = self.rounds_begun + 1
        try:
            queueing: bint = self.lock.owner is not None or len(self.waiting) > 0
            while queueing:
                woken = self.await_bell()
                queueing = woken and self.rounds_done < wanted and self.lock.owner is not None
            if self.rounds_done < wanted:
                with self.lock.hold():
                    if self.rounds_done < wanted:
                        self.lead_round()
        except ReentrantCallError:
            # The round under way is interrupted too, and waits for us. Our commit is made already,
            # so we cannot be refused.
            self.lead_round()
        finally:
            if self.waiting and self.lock.owner is None:
                self.waiting[0].ring()
        return 0

    def await_bell(self) -> bint:
        bell: Bell = Bell()
        self.waiting.append(bell)
        try:
            return bell.wait(PATIENCE)
        finally:
            self.waiting.remove(bell)

    def lead_round(self) -> cython.int:
        self.rounds_begun += 1
        number: size_t = self.rounds_begun
        self.sync()
        self.rounds_done = max(self.rounds_done, number)
        return 0
