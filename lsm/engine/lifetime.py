"""What becomes of a writer that is dropped, inherited by a fork, or still open at exit.

At exit a store is not closed, since later exit handlers and finalizers may still write to it. It
is flushed and loses its threads. From then on upkeep runs in the caller, and each new log segment
is synced after the last Python code has run.
"""

from __future__ import annotations

import atexit
import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Protocol

from lsm.base.process import Closer


class Lasting(Protocol):
    def close(self) -> None: ...

    def disown(self) -> None: ...

    def wind_down(self) -> None: ...


_closers: set[weakref.ref[Closer]] = set()
_exiting = False


def is_exiting() -> bool:
    return _exiting


def closer_of(writer: Lasting) -> Closer:
    """An object that closes `writer` when it is dropped."""
    closer = Closer(None if _exiting else writer)
    _closers.add(weakref.ref(closer, _closers.discard))
    return closer


def _armed() -> Iterator[Closer]:
    for reference in _closers.copy():
        if (closer := reference()) is not None and closer.target is not None:
            yield closer


def _after_fork() -> None:
    """Writers notice a fork by themselves. This only frees the parent's files sooner."""
    for closer in _armed():
        closer.target.disown()


def _at_exit() -> None:
    global _exiting
    _exiting = True
    with ExitStack() as each_in_turn:
        for closer in _armed():
            each_in_turn.callback(closer.target.wind_down)
            # The collector cannot see this reference. Through a `clock` or a codec it would keep
            # the program's globals alive, and their finalizers would never run.
            closer.target = None


os.register_at_fork(after_in_child=_after_fork)
atexit.register(_at_exit)
