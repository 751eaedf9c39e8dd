"""The points of a call at which foreign code can run, and a tracer that stops at one of them."""

import _thread
import contextlib
import sys
import threading
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

import lsm

TOP = str(Path(lsm.__file__).parent.parent) + "/"
ENGINE = tuple(f"{TOP}{package}/" for package in ("lsm", "wal", "sstable", "compaction"))


class Point(NamedTuple):
    kind: str  # "line", "exit" (from a `with` of contextlib's), or the user's code that is called
    place: str  # file:line
    visit: int

    def __str__(self):
        return f"{self.kind}@{self.place}@{self.visit}"

    @classmethod
    def parse(cls, text):
        kind, place, visit = text.split("@")
        return cls(kind, place, int(visit))


@cache
def engine_file(filename):
    return filename.removeprefix(TOP) if filename.startswith(ENGINE) else None


def engine_place(frame):
    """The innermost line of the engine on this stack."""
    while frame is not None:
        if file := engine_file(frame.f_code.co_filename):
            return f"{file}:{frame.f_lineno}"
        frame = frame.f_back
    return "compiled"


class _CtrlC:
    """`-CTRL_C` makes SIGINT pending. After a call, the tracer itself would receive it."""

    __neg__ = staticmethod(_thread.interrupt_main)


CTRL_C = _CtrlC()


class Tracer:
    """Calls `action` at `target`, and raises KeyboardInterrupt there if it returns true.

    With no target it lists the points, in `seen`.
    """

    def __init__(self, target=None, action=None):
        self.target, self.action = target, action
        self.seen = []
        self.reached = False
        self._visits = Counter()
        self._thread = None

    def run(self, act):
        self._thread = threading.get_ident()
        sys.settrace(self._on_call)
        try:
            act()
        finally:
            self._stop()

    def _stop(self):
        self._thread = None
        sys.settrace(None)

    def call_out(self, kind):
        """For the clock, a codec and the like to say that the engine has called them."""
        traced = self._thread == threading.get_ident()
        if traced and self._visit(kind, engine_place(sys._getframe())):
            raise KeyboardInterrupt

    def _on_call(self, frame, event, argument):
        code = frame.f_code
        if engine_file(code.co_filename):
            return self._on_line
        if code.co_name == "__exit__" and code.co_filename == contextlib.__file__:
            caller = frame.f_back
            file = engine_file(caller.f_code.co_filename)
            if file and self._visit("exit", f"{file}:{caller.f_lineno}"):
                raise KeyboardInterrupt
        return None

    def _on_line(self, frame, event, argument):
        if event == "line" and not self.reached:
            place = f"{engine_file(frame.f_code.co_filename)}:{frame.f_lineno}"
            if self._visit("line", place):
                # Python delivers it where it next looks for signals. To raise it here could skip
                # the release of a plain lock, or a whole `finally`, as no real Ctrl-C can.
                return -CTRL_C
        return self._on_line

    def _visit(self, kind, place):
        self._visits[kind, place] += 1
        point = kind, place, self._visits[kind, place]
        if self.target is None:
            self.seen.append(Point(*point))
        elif point == self.target:
            self.reached = True
            self._stop()
            return self.action()
        return False
