"""The store's locks, and the one rule for a call that re-enters it.

A signal handler, a finalizer or a callback can call the store while its own thread is in the middle
of another call, and holds locks. The rule: **such a call waits like any other, unless the wait
could never end; then it raises ReentrantCallError.** What it does with that depends on the work.

    work that the call needs        the call fails, before it has changed anything
    upkeep that it only helps with  is skipped
    closing, deleting, logging      is put off with `when_unlocked`

Ordinary code takes locks in rising rank, so every deadlock includes a task that asks for a lock
out of order. Only such a task looks for a cycle, and only it gives up. For example, a finalizer on
the flush thread (which holds FLUSH) writes, and asks for GATE. If GATE's holder is just starting a
memtable, the finalizer waits and then writes. If the holder is an ingest that waits for FLUSH, the
finalizer is refused, and the ingest goes on.

The GIL guards the state here: no step between a check and its change runs foreign code.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum, auto
from sys import is_finalizing
from typing import TYPE_CHECKING

import cython
from cython import bint, double

from lsm.errors import ReentrantCallError

if TYPE_CHECKING:
    from lsm.base.process import generation
    from lsm.base.threads import Bell, current_task
else:
    from cython.cimports.lsm.base.process import generation
    from cython.cimports.lsm.base.threads import current_task


class Rank(IntEnum):
    """The order in which locks are taken."""

    SCAN = auto()  # a transaction's scan is taking a step
    WRITES = auto()  # a transaction is putting its writes in order
    REOPEN = auto()  # a forked child is opening its own handle
    MERGE = auto()  # one merge at a time
    GATE = auto()  # a memtable is being started, or none may be
    FLUSH = auto()  # one flush at a time
    INSTALL = auto()  # the next manifest
    SWEEP = auto()  # deleting files
    SYNC = auto()  # a round of syncs of the log
    NAMES = auto()  # a name in the directory is changing


LOOK_AGAIN = cython.declare(double, 0.02)  # seconds, for a cycle that another task has closed

_held = cython.declare(list, [])  # every Lock that has an owner
_awaited = cython.declare(dict, {})  # by task, the Lock that it waits for
_deferred = cython.declare(dict, {})  # by task, what to do once it holds no lock


def reentrant_call() -> ReentrantCallError:
    return ReentrantCallError(
        "this call came from a signal handler, finalizer or callback, and would"
        " have to wait for the call that it interrupted: nothing was changed"
    )


class Lock:
    """Use it as `with lock.hold():`. It is not recursive.

    A holder may also take an outer lock, against other processes. `take_outer(wait, out_of_order)`
    says whether it did. `release_outer` runs no Python code, and does nothing if it did not.
    """

    def __init__(
        self,
        rank: Rank,
        take_outer: Callable[[bool, bool], bool] | None = None,
        release_outer: Callable[[], object] | None = None,
    ) -> None:
        self.rank = rank
        self.owner: object = None
        self.generation = 0
        self.freed = Bell()
        self.take_outer, self.release_outer = take_outer, release_outer

    def hold(self, everywhere: bint = True) -> Hold:
        """Unless `everywhere`, it keeps out only this handle's other tasks until `widen`."""
        hold: Hold = Hold.__new__(Hold)
        task = current_task()
        if self.owner is not None:
            self.wait(task)
        _held.append(self)
        self.owner, self.generation = task, generation()[0]
        hold.lock = self
        if everywhere and self.take_outer is not None:
            self.widen(True)
        return hold

    def widen(self, wait: bint) -> bool:
        """Keep other processes out too. False if one is in, and we are not to `wait`."""
        take = self.take_outer
        return take is None or take(wait, self.is_out_of_order(self.owner, self))

    def is_held(self) -> bool:
        return self.owner is not None

    def is_mine(self) -> bint:
        return self.owner is not None and self.owner == current_task()

    def wait(self, task: object) -> cython.int:
        interrupted = _awaited.get(task)
        _awaited[task] = self
        try:
            while self.owner is not None:
                if self.owner != task and self.generation != generation()[0]:
                    self.free()  # its owner did not come along through a fork
                elif is_finalizing() or (self.is_out_of_order(task, None) and self.waits_for(task)):
                    raise reentrant_call()
                else:
                    self.freed.wait(LOOK_AGAIN)
        finally:
            if interrupted is None:
                del _awaited[task]
            else:
                _awaited[task] = interrupted
        return 0

    def is_out_of_order(self, task: object, but: Lock | None) -> bint:
        lock: Lock
        for lock in _held:
            if lock.owner == task and lock.rank >= self.rank and lock is not but:
                return True
        return False

    def waits_for(self, task: object) -> bint:
        """Whether the owner is `task`, or waits for it through a chain of locks."""
        lock: Lock | None = self
        for _ in range(len(_held)):
            if lock is None or lock.owner is None:
                break
            if lock.owner == task:
                return True
            lock = _awaited.get(lock.owner)
        return False

    def free(self) -> cython.int:
        release = self.release_outer
        if release is not None:
            release()
        self.owner = None
        _held.remove(self)
        return self.freed.ring()


@cython.no_gc
@cython.cclass
class Hold:
    """A held lock. Never keep one in a variable.

    An interrupt can land where a `with` statement does not yet, or no longer, cover its block. The
    interpreter then still drops the Hold, which only the statement refers to, and that releases it.
    """

    if TYPE_CHECKING:
        lock: Lock

    def release(self) -> cython.int:
        lock: Lock = self.lock
        if lock is not None:
            self.lock = cython.cast(Lock, None)
            task = lock.owner
            lock.free()
            if _deferred:
                run_deferred(task)
        return 0

    def __dealloc__(self) -> None:
        self.release()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.release()


def holds_any(task: object) -> bint:
    lock: Lock
    for lock in _held:  # noqa: SIM110
        if lock.owner == task:
            return True
    return False


def holds_a_lock() -> bool:
    return bool(holds_any(current_task()))


def when_unlocked(action: Callable[[], object]) -> None:
    """Call `action` now if this task holds no lock, and else as it releases its last."""
    task = current_task()
    if holds_any(task):
        actions = _deferred.setdefault(task, [])
        if action not in actions:
            actions.append(action)
    else:
        action()


def run_deferred(task: object) -> cython.int:
    if task in _deferred and not holds_any(task):
        actions = _deferred[task]
        action = actions.pop(0)
        if not actions:
            del _deferred[task]
        try:
            action()
        finally:
            run_deferred(task)
    return 0
