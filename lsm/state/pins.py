"""Registered snapshots, and the watermark that they hold back.

A pin is registered for as long as something refers to it. Pins form a linked list in order of
arrival, so registering and releasing are O(1), and no method here lets another thread run.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, bint, cast, double, p_void, pointer
from cython.cimports.cpython.object import PyObject
from cython.cimports.cpython.ref import Py_XDECREF, Py_XINCREF
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.state.pins import (
    PyCode_Addr2Line,
    PyCodeObject,
    PyEval_GetFrame,
    PyFrame_GetBack,
    PyFrame_GetCode,
    PyFrame_GetLasti,
)
from cython.cimports.sstable.entry import NEVER

from lsm import errors

_OUR_SOURCES = cython.declare(str, os.path.dirname(errors.__file__) + os.sep)


def new_pin() -> Pin:
    pin: Pin = Pin.__new__(Pin)
    pin.current_until = -INFINITY
    pin.note_caller()
    return pin


@cython.no_gc
@cython.freelist(16)
@cython.cclass
class Pin:
    """Keeps the state at `seq` readable, with its clock at `time`."""

    if TYPE_CHECKING:
        pins: Pins
        previous: p_void
        next: p_void
        highest: int

    def __init__(self) -> None:
        self.seq: uint64_t = 0
        self.time: double = 0
        self.created: double = 0
        self.name: str | None = None
        self.place: str | None = None  # the origin of a snapshot from an earlier process
        self.warned = False
        self.is_feed = False  # holds the watermark whatever the mode
        self.code: Any = None
        self.current_until = -INFINITY

    def __dealloc__(self) -> None:
        if self.pins is not None:
            self.pins.remove(self)

    def release(self) -> None:
        """Unregister a pin that no one has read through, but a traceback may refer to."""
        pins, self.pins = self.pins, cast(Pins, None)
        if pins is not None:
            pins.remove(self)

    def note_caller(self) -> cython.int:
        """Remember the first frame outside this package. Its line is worked out if asked for."""
        frame = PyEval_GetFrame()
        Py_XINCREF(cast(pointer[PyObject], frame))
        while frame != NULL:
            code = PyFrame_GetCode(frame)
            self.code = cast(object, code)
            self.instruction = PyFrame_GetLasti(frame)
            Py_XDECREF(cast(pointer[PyObject], code))
            ours: bint = cast(str, code.co_filename).startswith(_OUR_SOURCES)
            caller = PyFrame_GetBack(frame) if ours else NULL
            Py_XDECREF(cast(pointer[PyObject], frame))
            frame = caller
        return 0

    @property
    def origin(self) -> str:
        code, place = self.code, self.place
        if code is None or place is not None:
            return place or "unknown"
        line = PyCode_Addr2Line(cast(pointer[PyCodeObject], code), self.instruction)
        return f"{code.co_filename}:{line}"


@cython.no_gc
@cython.cclass
class Pins:
    def __init__(self, watermark: uint64_t, watermark_time: double) -> None:
        self.watermark = watermark
        self.watermark_time = watermark_time
        self.history_limit: uint64_t = NEVER  # as far as `keep_history` lets the watermark go
        self.last: p_void = NULL
        self.oldest: uint64_t = NEVER  # of the pins that hold the watermark
        self.feeds: cython.size_t = 0
        self.any_current = False

    def configure(self, interval: bint, keeps_history: bint) -> None:
        self.interval = interval
        self.keeps_history = keeps_history
        self.history_limit = self.watermark if keeps_history else NEVER
        self.oldest_is_stale = True

    def add(self, pin: Pin) -> cython.void:
        pin.pins = self
        pin.previous = self.last
        pin.highest = pin.seq
        if self.last != NULL:
            cast(Pin, self.last).next = cast(p_void, pin)
            pin.highest = max(pin.seq, cast(Pin, self.last).highest)
        self.last = cast(p_void, pin)
        self.feeds += pin.is_feed
        if pin.is_feed or not self.interval:
            self.oldest = min(self.oldest, pin.seq)

    def remove(self, pin: Pin) -> cython.void:
        if pin.previous != NULL:
            cast(Pin, pin.previous).next = pin.next
        if pin.next != NULL:
            cast(Pin, pin.next).previous = pin.previous
        else:
            self.last = pin.previous
        self.feeds -= pin.is_feed
        self.oldest_is_stale |= pin.seq == self.oldest

    def advance(self, last_seq: uint64_t) -> uint64_t:
        """Raise the watermark as far as it may go."""
        if self.oldest_is_stale:
            self.oldest_is_stale = False
            self.oldest = NEVER
            pin = self.last
            while pin != NULL:
                if cast(Pin, pin).is_feed or not self.interval:
                    self.oldest = min(self.oldest, cast(Pin, pin).seq)
                pin = cast(Pin, pin).previous
        self.watermark = max(self.watermark, min(last_seq, self.oldest, self.history_limit))
        return self.watermark

    def advance_time(self, time: double) -> float:
        """Raise the watermark's clock towards `time`, and return the earliest of any reader."""
        earliest: double = INFINITY
        pin = self.last
        while pin != NULL:
            earliest = min(earliest, cast(Pin, pin).time)
            if cast(Pin, pin).is_feed or not self.interval:
                time = min(time, cast(Pin, pin).time)
            pin = cast(Pin, pin).previous
        self.watermark_time = max(self.watermark_time, time)
        return min(earliest, self.watermark_time)

    def rewind_time(self, time: double) -> None:
        self.watermark_time = min(self.watermark_time, time)

    def pinned_through(self) -> uint64_t:
        """A version above this has no reader once it is superseded."""
        if self.keeps_history:
            return NEVER
        if self.last == NULL:
            return 0
        return cast(Pin, self.last).highest if self.interval and not self.feeds else NEVER

    def note_commit(self, time: double) -> cython.void:
        """The snapshots of the present become snapshots of the past."""
        self.any_current = False
        pin = self.last
        while pin != NULL and not -INFINITY < cast(Pin, pin).current_until < INFINITY:
            if cast(Pin, pin).current_until == INFINITY:
                cast(Pin, pin).current_until = time
            pin = cast(Pin, pin).previous

    def find(self, seq: uint64_t) -> Pin:
        pin = self.last
        while pin != NULL and cast(Pin, pin).seq != seq:
            pin = cast(Pin, pin).previous
        return cast(Pin, pin) if pin != NULL else cast(Pin, None)

    def find_current_since(self, time: double) -> Pin:
        """The newest snapshot whose state was still the present at `time`, or None."""
        pin = self.last
        while pin != NULL and cast(Pin, pin).current_until == -INFINITY:
            pin = cast(Pin, pin).previous
        found: bint = pin != NULL and cast(Pin, pin).current_until >= time
        return cast(Pin, pin) if found else cast(Pin, None)

    def all(self) -> list[Pin]:
        """Every pin, in order of arrival. They stay registered while the list lives."""
        found = []
        pin = self.last
        while pin != NULL:
            found.append(cast(Pin, pin))
            pin = cast(Pin, pin).previous
        found.reverse()
        return found

    def seqs(self) -> tuple[int, ...]:
        return tuple(sorted([pin.seq for pin in self.all()]))


def rename_pins(holder: Any, named: dict[str, Pin]) -> None:
    """Replace `holder.named`, and give each pin its name, in one step."""
    before = holder.named  # freed after the step
    for pin in before.values():
        pin.name = None  # an open view may keep it registered
    for name, pin in named.items():
        pin.name = name
    holder.named = named
