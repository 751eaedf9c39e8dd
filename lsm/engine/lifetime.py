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
from contextlib import ExitStack, suppress
from typing import Any

from lsm.base.locks import Lock, Rank
from lsm.base.options import Options
from lsm.base.process import Closer
from lsm.base.waiting import before_wait
from lsm.disk.directory import Directory
from lsm.engine.reader import Reader
from lsm.engine.writer import Writer
from lsm.errors import Error
from lsm.state.loaded import closed
from lsm.state.tip import Tip
from sstable.record import replace

_closers: set[weakref.ref[Closer]] = set()
_exiting = False


class Lifetime:
    """Holds a handle's reader or writer. In a forked child a shared writer has a successor."""

    def __init__(self, directory: Directory, options: Options, settings: dict[str, Any]) -> None:
        self._options = options
        self._origin = directory
        self._renewing = Lock(Rank.REOPEN)  # guards the replacing of `backend`
        self._has_ended = False
        self.backend = _opened(directory, options, settings)

    def renew(self) -> Tip:
        """In a forked child, come in as a new writer, with a seat and threads of our own."""
        before_wait()
        with self._renewing.hold():
            if self._has_ended:
                raise closed()
            earlier = self.backend.store
            with suppress(Error):
                earlier.tip.check_open()  # which notices the fork
            if earlier.directory.closed:
                writer = _opened(self._origin.twin(), replace(self._options, create=False), {})
                writer.store.catalog.succeed(earlier.catalog, writer.store.tip.seq)
                self.backend = writer
            return self.backend.store.tip

    def close(self) -> None:
        self._has_ended = True
        self.backend.close()
        if self._origin is not self.backend.store.directory:
            self._origin.close()

    def closer(self) -> Closer:
        """For a writer: an object that closes it when it is dropped."""
        if self._options.shared:
            self._origin = self._origin.twin()  # which a forked child does not close
        closer = Closer(None if _exiting else self)
        _closers.add(weakref.ref(closer, _closers.discard))
        return closer


def _opened(directory: Directory, options: Options, settings: dict[str, Any]) -> Reader | Writer:
    if options.read_only:
        return Reader(directory, options)
    directory.syncs_at_exit = _exiting
    return Writer(directory, replace(options, background=False) if _exiting else options, settings)


def _armed() -> Iterator[Closer]:
    for reference in _closers.copy():
        if (closer := reference()) is not None and closer.target is not None:
            yield closer


def _after_fork() -> None:
    """Writers notice a fork by themselves. This only frees the parent's files sooner."""
    for closer in _armed():
        closer.target.backend.disown()


def _at_exit() -> None:
    global _exiting
    _exiting = True
    with ExitStack() as each_in_turn:
        for closer in _armed():
            each_in_turn.callback(closer.target.backend.wind_down)
            # The collector cannot see this reference. Through a `clock` or a codec it would keep
            # the program's globals alive, and their finalizers would never run.
            closer.target = None


os.register_at_fork(after_in_child=_after_fork)
atexit.register(_at_exit)
