"""Threads and waits that stay right when gevent or eventlet has patched the standard library.

Upkeep always gets real threads. A greenlet that has to wait lets the other greenlets run.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from sys import is_finalizing

import cython
from cython import NULL, bint, cast, double, p_void
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.cpython.ref import Py_DECREF, Py_INCREF
from cython.cimports.lsm.base import threads as native

GREEN_POLL = cython.declare(double, 0.001)  # seconds

# Held where the interpreter's shutdown, which empties modules, cannot reach.
_threading = cython.declare(object, threading)
_is_finalizing = cython.declare(object, is_finalizing)


def current_task() -> object:
    """Identifies the running thread or, in a patched program, the running greenlet."""
    if native.in_own_thread or _is_finalizing():
        return native.PyThread_get_thread_ident()
    return _threading.get_ident()


def is_green() -> bint:
    return current_task() != native.PyThread_get_thread_ident()


def is_own_thread() -> bool:
    """Whether `start_thread` made the running thread."""
    return bool(native.in_own_thread)


def pause(seconds: float) -> None:
    if is_green():
        time.sleep(seconds)
    else:
        Bell().wait(seconds)


class Bell:
    """Wakes one waiter. A ring that no one waits for ends the next wait.

    Ringing runs no Python code and never waits, so it is safe anywhere.
    """

    def __cinit__(self) -> None:
        self.rung = False
        self.lock = native.PyThread_allocate_lock()
        if self.lock == NULL:
            raise MemoryError
        native.PyThread_acquire_lock_timed(self.lock, 0, False)

    def __dealloc__(self) -> None:
        if self.lock != NULL:
            native.PyThread_free_lock(self.lock)

    def ring(self) -> cython.int:
        if not self.rung:
            self.rung = True
            native.PyThread_release_lock(self.lock)
        return 0

    def wait(self, seconds: double) -> bint:
        """Whether it rang. A signal may end the wait early."""
        if is_green():
            while not self.rung and seconds > 0:
                time.sleep(GREEN_POLL)
                seconds -= GREEN_POLL
            seconds = 0
        microseconds = cast(cython.longlong, min(max(seconds, 0.0), 1e6) * 1e6)
        with cython.nogil:
            outcome = native.PyThread_acquire_lock_timed(self.lock, microseconds, True)
        if outcome == native.PY_LOCK_ACQUIRED:
            self.rung = False
        PyErr_CheckSignals()
        return outcome == native.PY_LOCK_ACQUIRED


def start_thread(name: str, work: Callable[[], None]) -> bool:
    """Run `work` on a real thread that does not hold up the exit. False if none can start."""

    def run() -> None:
        native.in_own_thread = True
        work()

    if not is_green() and _threading.get_ident.__module__ == "_thread":
        try:
            threading.Thread(target=run, name=name, daemon=True).start()
        except RuntimeError:
            return False
        return True
    Py_INCREF(run)
    if native.PyThread_start_new_thread(run_native, cast(p_void, run)) == cast(cython.ulong, -1):
        Py_DECREF(run)
        return False
    return True


def run_native(work: p_void) -> cython.void:
    with cython.gil:
        try:
            cast(object, work)()
        finally:
            Py_DECREF(cast(object, work))
