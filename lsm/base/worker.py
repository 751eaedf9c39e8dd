"""A background thread that starts when it is first needed."""

from __future__ import annotations

import sys
from collections.abc import Callable
from math import inf

from lsm.base.locks import when_unlocked
from lsm.base.threads import Bell, is_own_thread, monotonic, start_thread

# Seconds. A thread that is not gone by then is stuck in a finalizer, and can do no harm.
LONGEST_JOIN = 2.0
# On a free-threaded Python, an object that another thread drops is freed only when its maker runs.
LONGEST_SLEEP = 1.0 if "t" in sys.abiflags else inf


class Worker:
    """Calls `on_wake` after each `wake` and `on_tick` every `period` seconds. Neither may raise.

    Its flags are single stores under the GIL.
    """

    def __init__(
        self,
        name: str,
        on_wake: Callable[[], None],
        on_tick: Callable[[], None] = lambda: None,
        period: float = inf,
    ) -> None:
        self._name = name
        self._on_wake = on_wake
        self._on_tick = on_tick
        self._period = period
        self._woken, self._ended = Bell(), Bell()
        self._permits = [None]  # the thread takes the only one, so a second that starts ends again
        self._running = False
        self._stopped = False
        self.cannot_start = False

    def wake(self) -> None:
        self._woken.ring()
        if self._permits:
            when_unlocked(self.start)  # starting waits for the new thread, which runs finalizers

    def start(self) -> None:
        if self._permits and not self._stopped:
            self.cannot_start = not start_thread(self._name, self._run)

    def stop(self) -> None:
        self._stopped = True
        self._woken.ring()

    def join(self) -> None:
        if self._running and not is_own_thread():
            self._ended.wait(LONGEST_JOIN)

    def _run(self) -> None:
        try:
            self._permits.pop()
        except IndexError:
            return
        self._running = True
        try:
            due = monotonic() + self._period
            while not self._stopped:
                woken = self._woken.wait(min(due - monotonic(), LONGEST_SLEEP))
                if woken and not self._stopped:
                    self._on_wake()
                if monotonic() >= due and not self._stopped:
                    due = monotonic() + self._period
                    self._on_tick()
        finally:
            self._running = False
            self._ended.ring()
