"""Lets an event loop attempt a call that must not wait.

Within `attempt`, each place where the store would wait calls `before_wait`, which raises WouldWait.
The call has then changed nothing, and can be made again on a thread. Once it has committed, it
cannot: its sync is put off, for the caller to await, and any other wait is just made.

A signal handler, finalizer or codec that calls the store meanwhile is no part of the attempt, and
waits as usual.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, MutableMapping, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, bint, cast, double, p_void
from cython.cimports.lsm.base import waiting as native

from lsm import errors

if TYPE_CHECKING:
    from lsm.base.threads import current_task, monotonic
else:
    from cython.cimports.lsm.base.threads import current_task, monotonic

TURN = cython.declare(double, 0.001)  # seconds for which calls may keep an event loop to themselves
_OUR_SOURCES = cython.declare(
    tuple,
    (
        os.path.dirname(errors.__file__) + os.sep,
        MutableMapping.pop.__code__.co_filename,
        contextlib.suppress.__exit__.__code__.co_filename,
    ),
)

# Tasks of an event loop share a thread, and borrow others, so one that needs a name sets it here.
writer_name: ContextVar[int | None] = ContextVar("writer_name", default=None)
serves_a_loop = ContextVar("serves_a_loop", default=False)  # on a thread that a task has borrowed
# There, a list that stays empty until the task has been cancelled.
abandonment: ContextVar[Sequence[None]] = ContextVar("abandonment", default=())


class WouldWait(BaseException):
    """Never reaches a program. Like an interrupt, it passes every handler of errors."""


@cython.freelist(4)
@cython.cclass
class Attempt:
    """Either it `is_done`, with a `result` and perhaps an `unsynced` tip, or nothing was done."""

    if TYPE_CHECKING:
        result: Any
        unsynced: Any
        full: Any  # a tip that had no room, so that all its other writers would wait too
        is_done: bool
        is_turn_over: bool  # and the call was not even tried
        has_committed: bool
        frame: p_void
        turn_began: float

    def note_given_way(self) -> None:
        """The loop has run. If that did not end the turn, the loop that began it has stopped."""
        if native.busy_since == self.turn_began:
            native.busy_since = 0


def attempt(
    function: Callable[..., Any], arguments: tuple[Any, ...], on_busy: Callable[[], object] | None
) -> Attempt:
    """`on_busy` must have `end_turn` called once the loop runs again. With None, try regardless."""
    made: Attempt = Attempt.__new__(Attempt)
    if on_busy is not None and native.busy_since == 0:
        on_busy()
        native.busy_since = monotonic()
    elif on_busy is not None and monotonic() - native.busy_since > TURN:
        made.is_turn_over, made.turn_began = True, native.busy_since
        return made
    made.frame = native.PyEval_GetFrame()
    outer = set_aside(cast(p_void, made))
    try:
        made.result = function(*arguments)
        made.is_done = True
    except WouldWait:
        pass
    finally:
        set_aside(outer)
    return made


def end_turn() -> None:
    native.busy_since = 0


def set_aside(attempt: p_void) -> p_void:
    """Make `attempt` this thread's, and return the one that was."""
    outer, native.current_attempt = native.current_attempt, attempt
    return outer


def applying_attempt() -> Attempt:
    """The attempt that the running code is part of, or None.

    Its function may be the program's own, but not what runs again from within the store's code.
    """
    if native.current_attempt == NULL:
        return cast(Attempt, None)
    made = cast(Attempt, native.current_attempt)
    frame: Any = sys._getframe()
    passed_foreign_code: bint = False
    while frame is not None and cast(p_void, frame) != made.frame:
        if not frame.f_code.co_filename.startswith(_OUR_SOURCES):
            passed_foreign_code = True
        elif passed_foreign_code:
            return cast(Attempt, None)
        frame = frame.f_back
    return cast(Attempt, None) if frame is None else made


def before_wait() -> cython.int:
    return before_wait_for_room(None)


def before_wait_for_room(tip: object) -> cython.int:
    made = applying_attempt()
    if made is not None and not made.has_committed:
        made.full = tip
        raise WouldWait
    return 0


def note_commit() -> cython.void:
    if native.current_attempt != NULL:
        cast(Attempt, native.current_attempt).has_committed = True


def puts_off_sync(tip: object) -> bint:
    made = applying_attempt()
    if made is None or not (made.unsynced is None or made.unsynced is tip):
        return False
    made.unsynced = tip
    return True


def however_long(action: Callable[[], object]) -> None:
    """For work that cannot be made again, such as closing a store that has just been dropped."""
    outer = set_aside(NULL)
    try:
        action()
    finally:
        set_aside(outer)


def current_writer() -> object:
    """Identifies who is committing, for letting one go first."""
    return writer_name.get() or current_task()
