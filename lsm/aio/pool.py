"""The threads on which calls wait.

Those of `concurrent.futures` refuse work once the main thread has ended, though a loop may run on
another, and they hold the exit up until their calls are over. These do neither.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar

T = TypeVar("T")

# Threads start only as needed. The loop's own few could all be waiting on one that is queued.
MOST_THREADS = 256


class Pool:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._lock = Lock()  # guards the two counts
        self._threads = 0
        self._unfinished = 0

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._unfinished += 1
            is_short = self._threads < min(self._unfinished, MOST_THREADS)
            self._threads += is_short
        if is_short:
            self._start_thread()
        if self._threads:
            self._jobs.put((future, job))
        else:  # none can start, and a pause of the loop is better than a failure
            self._complete(future, job)
        return future

    def _start_thread(self) -> None:
        try:
            Thread(target=self._work, name="lsm-aio", daemon=True).start()
        except RuntimeError:
            with self._lock:
                self._threads -= 1

    def _work(self) -> None:
        while True:
            self._complete(*self._jobs.get())

    def _complete(self, future: Future[T], job: Callable[[], T]) -> None:
        try:
            try:
                if not future.set_running_or_notify_cancel():
                    return
                result = job()
            finally:  # before the result, so that the caller's next job can have this thread
                with self._lock:
                    self._unfinished -= 1
        except BaseException as error:
            future.set_exception(error)
            del future, job  # the traceback refers to this frame
        else:
            future.set_result(result)
