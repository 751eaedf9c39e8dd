"""The engine's one source of threads, sleeps and elapsed time, so a simulator can take them over.

They stay right when gevent or eventlet has patched the standard library. Upkeep always gets real
threads, and a greenlet that has to wait lets the other greenlets run.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from sys import is_finalizing

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, double, p_void
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.cpython.ref import Py_DECREF, Py_INCREF
from cython.cimports.lsm.base import threads as native
from cython.cimports.lsm.base.hooks import (
    IS_SIMULATED,
    simulated_time,
    simulated_wait,
    simulated_wake,
)
from cython.cimports.posix.time import CLOCK_MONOTONIC, clock_gettime, nanosleep, timespec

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


def monotonic() -> double:
    if IS_SIMULATED:
        return simulated_time()
    now = cython.declare(timespec)
    clock_gettime(CLOCK_MONOTONIC, address(now))
    return now.tv_sec + 1e-9 * now.tv_nsec


def nap(seconds: double) -> bint:
    """Sleep for under a second, without the GIL. False if a signal cut it short."""
    if IS_SIMULATED:
        simulated_wait(-1, seconds)
        return True
    length = cython.declare(timespec)
    length.tv_sec, length.tv_nsec = 0, cast(cython.long, seconds * 1e9)
    return nanosleep(address(length), NULL) == 0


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
            simulated_wake(cast(Py_ssize_t, self.lock))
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
            if IS_SIMULATED and not self.rung:
                simulated_wait(cast(Py_ssize_t, self.lock), microseconds * 1e-6 + 1e-6)
                microseconds = 0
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

    if IS_SIMULATED:
        return bool(sys.lsm_controller.start_thread(name, run))  # type: ignore[attr-defined]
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
