"""What has to hold where Python's own hooks do not run: a fork in C, an interrupt, the very end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cython
from cython import NULL, address, cast, pointer, size_t, sizeof
from cython.cimports.libc.stdlib import malloc
from cython.cimports.lsm.base.process import (
    Listed,
    Py_AtExit,
    PyGC_Disable,
    PyGC_Enable,
    PyInterpreterState_Get,
    PyInterpreterState_Main,
    pthread_atfork,
)
from cython.cimports.posix.unistd import close, fsync

from lsm.base.waiting import however_long

# Merges take the GIL back with PyGILState_Ensure, which hangs in any other interpreter.
if PyInterpreterState_Get() != PyInterpreterState_Main():
    raise ImportError(
        "lsm works only in the main interpreter, not in a subinterpreter."
        " Under mod_wsgi, set WSGIApplicationGroup %{GLOBAL}"
    )

_generation = cython.declare(size_t, 0)
_forks_made = cython.declare(size_t, 0)
_private = cython.declare(pointer[Listed], NULL)
_to_sync = cython.declare(pointer[Listed], NULL)


def generation() -> pointer[size_t]:
    """A counter that rises in the child of every fork, so that a hot path can check it."""
    return address(_generation)


def forks_made() -> int:
    return int(_forks_made)


def before_fork() -> cython.void:
    global _forks_made
    _forks_made += 1


def in_child() -> cython.void:
    global _generation
    _generation += 1
    listed = _private
    while listed != NULL:
        if listed.fd >= 0:
            close(listed.fd)
            listed.fd = -2  # its Descriptor frees the place
        listed = listed.next


def at_the_very_end() -> cython.void:
    listed = _to_sync
    while listed != NULL:
        fsync(listed.fd)
        listed = listed.next


if pthread_atfork(before_fork, NULL, in_child) or Py_AtExit(at_the_very_end):
    raise ImportError("lsm could not register its fork and exit handlers")


def enlist(first: pointer[pointer[Listed]], fd: cython.int) -> pointer[Listed]:
    """Places are reused and never freed, so a fork in another thread always finds a whole list."""
    listed = first[0]
    while listed != NULL and listed.fd != -1:
        listed = listed.next
    if listed == NULL:
        listed = cast(pointer[Listed], malloc(sizeof(Listed)))
        if listed == NULL:
            raise MemoryError
        listed.fd, listed.next = -1, first[0]
        first[0] = listed
    listed.fd = fd
    return listed


def sync_at_exit(fd: cython.int) -> None:
    """Take over `fd`, and sync its file after the last Python code has run."""
    enlist(address(_to_sync), fd)


class Descriptor:
    """Owns a file descriptor, and closes it at the end of a `with` block or when dropped.

    A `private` one is closed in the child of any fork, so that the child does not keep its locks.
    """

    def __cinit__(self) -> None:
        self.number: int = -1

    def __init__(self, number: cython.int, private: cython.bint = False) -> None:
        self.number = number
        self.listed = enlist(address(_private), number) if private else NULL

    def fileno(self) -> int:
        """The number, or -1 once it is closed."""
        return -1 if self.listed != NULL and self.listed.fd < 0 else self.number

    def shut(self) -> cython.void:
        if self.listed != NULL:
            self.number, self.listed.fd = self.listed.fd, -1
            self.listed = NULL
        if self.number >= 0:
            close(self.number)
        self.number = -1

    def close(self) -> None:
        self.shut()

    def __dealloc__(self) -> None:
        self.shut()

    def __enter__(self) -> int:
        return self.number

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.shut()


@cython.no_gc
@cython.cclass
class Closer:
    """Closes `target` when it is freed.

    `__del__` and `weakref.finalize` would be too early: the collector runs them before it has run
    the other finalizers of the same garbage, which may still want to write.
    """

    def __init__(self, target: Any) -> None:
        self.target = target

    def __dealloc__(self) -> None:
        target = self.target
        if target is not None:
            however_long(target.close)


@cython.no_gc
@cython.cclass
class Bracket:
    """Calls `enter` and `leave` around a `with` block. If they are built in, no interrupt can
    come between the two: see `locks.Hold`.
    """

    def __init__(self, enter: Callable[[], object], leave: Callable[[], object]) -> None:
        self.enter, self.leave = enter, leave
        self.entered = False

    def __enter__(self) -> None:
        self.enter()
        self.entered = True

    def end(self) -> cython.int:
        if self.entered:
            self.entered = False
            self.leave()
        return 0

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.end()

    def __dealloc__(self) -> None:
        self.end()


class Uninterrupted:
    """Holds off the garbage collector, which may otherwise run finalizers at any allocation."""

    def __cinit__(self) -> None:
        self.was_enabled = PyGC_Disable()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if self.was_enabled:
            PyGC_Enable()
