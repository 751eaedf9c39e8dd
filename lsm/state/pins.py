"""Registered snapshots, and the watermark that they hold back.

A pin is registered for as long as something refers to it. Pins form a linked list in order of
arrival, so registering and releasing are O(1), and no method here lets another thread run.
A writable handle also posts each on the board, where other processes can see it.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, double, p_void, pointer
from cython.cimports.cpython.object import PyObject
from cython.cimports.cpython.ref import Py_XDECREF, Py_XINCREF
from cython.cimports.libc.math import INFINITY, isnan
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.base.hooks import invariant
from cython.cimports.lsm.disk.board import fence
from cython.cimports.lsm.disk.posts import Post
from cython.cimports.lsm.state.pins import (
    KNOWN_LINES,
    PyCode_Addr2Line,
    PyCodeObject,
    PyEval_GetFrame,
    PyFrame_GetBack,
    PyFrame_GetCode,
    PyFrame_GetLasti,
)
from cython.cimports.sstable.entry import NEVER

from lsm import errors

if TYPE_CHECKING:
    from lsm.base.options import Options
    from lsm.disk.posts import Posts

_OUR_SOURCES = cython.declare(str, os.path.dirname(errors.__file__) + os.sep)
# Finding a line takes a walk through its function's table.
_known_code = cython.declare(list, [None] * KNOWN_LINES)
_known_instructions = cython.declare(cython.int[KNOWN_LINES])
_known_lines = cython.declare(cython.int[KNOWN_LINES])


def line_of(code: pointer[PyCodeObject], instruction: cython.int) -> cython.int:
    at: cython.size_t = cast(cython.size_t, instruction) // 2 % KNOWN_LINES
    if _known_code[at] is cast(object, code) and _known_instructions[at] == instruction:
        return _known_lines[at]
    line: cython.int = PyCode_Addr2Line(code, instruction)
    _known_instructions[at], _known_lines[at] = instruction, line
    _known_code[at] = cast(object, code)
    return line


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
        self.is_view = False  # of a named snapshot, which has a pin of its own
        self.pid: int | None = None  # if it is another handle's
        self.is_firm = False  # of another handle's: its post can no longer be refused
        self.view: Any = None  # a read-only handle's pin holds the files of its state
        self.file: str | None = None
        self.line = 0
        self.post: cython.size_t = 0  # its place on the board, if it has one
        self.current_until = -INFINITY

    def __dealloc__(self) -> None:
        if self.pins is not None:
            self.pins.remove(self)

    def release(self) -> None:
        """Unregister a pin that no one has read through, but a traceback may refer to."""
        pins, self.pins = self.pins, cast(Pins, None)
        if pins is not None:
            pins.remove(self)

    def affirm(self) -> None:
        """It is known to keep its state, so another handle's pin may lean on it."""
        pins = self.pins
        if pins is not None and pins.is_shared and self.post:
            pins.posts.affirm(self.post)

    def note_caller(self) -> cython.int:
        """Remember the first frame outside this package."""
        frame = PyEval_GetFrame()
        Py_XINCREF(cast(pointer[PyObject], frame))
        while frame != NULL:
            code = PyFrame_GetCode(frame)
            Py_XDECREF(cast(pointer[PyObject], code))  # the frame has it
            self.file = cast(object, code.co_filename)
            ours: bint = cast(str, code.co_filename).startswith(_OUR_SOURCES)
            caller = PyFrame_GetBack(frame) if ours else NULL
            if caller == NULL:
                self.line = line_of(code, PyFrame_GetLasti(frame))
            Py_XDECREF(cast(pointer[PyObject], frame))
            frame = caller
        return 0

    @property
    def origin(self) -> str:
        file, place = self.file, self.place
        return place or ("unknown" if file is None else f"{file}:{self.line}")


@cython.no_gc
@cython.cclass
class Pins:
    def __init__(
        self, watermark: uint64_t, watermark_time: double, posts: Posts | None, options: Options
    ) -> None:
        self.watermark = watermark
        self.watermark_time = watermark_time
        self.posts: Posts = cast(Posts, posts)  # None if the handle has no seat
        self.hold_views = options.read_only  # no writer knows of these, so they keep their files
        self.is_shared = options.shared and not options.read_only  # others collect by our posts
        # Our memtables must serve snapshots that we know nothing of.
        self.keeps_all = options.shared or options.read_only
        self.history_limit: uint64_t = NEVER  # as far as history lets the watermark go
        self.agreed: uint64_t = watermark if self.keeps_all else NEVER  # and other handles
        self.last: p_void = NULL
        self.oldest: uint64_t = NEVER  # of the pins that hold the watermark
        self.feeds: cython.size_t = 0
        self.any_current = False

    def configure(self, interval: bint, keeps_history: bint, last_seq: uint64_t) -> None:
        if not self.keeps_all:
            self.advance(last_seq)  # the memtable has let go of what the old settings did not keep
        self.interval = interval
        self.keeps_history = keeps_history
        self.history_limit = self.watermark if keeps_history else NEVER
        self.oldest_is_stale = True

    def adopt(self, watermark: uint64_t, time: double) -> None:
        """Another handle has collected by these."""
        self.watermark = max(self.watermark, watermark)
        self.watermark_time = max(self.watermark_time, time)

    def add(self, pin: Pin) -> cython.void:
        pin.pins = self
        pin.previous, pin.next = self.last, NULL
        pin.highest = pin.seq
        if self.last != NULL:
            cast(Pin, self.last).next = cast(p_void, pin)
            pin.highest = max(pin.seq, cast(Pin, self.last).highest)
        self.last = cast(p_void, pin)
        self.feeds += pin.is_feed
        if pin.is_feed or not self.interval:
            self.oldest = min(self.oldest, pin.seq)

    def make_room(self) -> cython.int:
        """For one `post`. It may run Python code, so it comes just before the step that posts."""
        return 0 if self.posts is None or self.posts.is_ready() else self.posts.make_room()

    def tidy(self) -> None:
        if self.posts is not None:
            self.posts.tidy()

    def post(self, pin: Pin, twin: Pin | None) -> cython.void:
        """Twins share a post: a look at the board could miss both the old one and a new one."""
        if self.posts is None:
            return
        if twin is not None and twin.post:
            pin.post = twin.post
            self.posts.share(pin.post)
            return
        post = cython.declare(Post)
        post.seq_after, post.time, post.created = pin.seq + 1, pin.time, pin.created
        post.line, post.is_feed, post.is_named = pin.line, pin.is_feed, pin.is_view
        pin.post = self.posts.post(address(post), pin.file)
        if self.is_shared:
            invariant(pin.post != 0 or not self.posts.board.is_ours(), "every snapshot is posted")
            fence()

    def withdraw(self, pin: Pin) -> cython.void:
        if pin.post:
            self.posts.withdraw(pin.post)
            pin.post = 0

    def remove(self, pin: Pin) -> cython.void:
        self.withdraw(pin)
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
        highest = min(self.limit(last_seq), self.history_limit, self.agreed)
        self.watermark = max(self.watermark, highest)
        return self.watermark

    def limit(self, last_seq: uint64_t) -> uint64_t:
        """As far as these pins let the watermark go."""
        if self.oldest_is_stale:
            self.oldest_is_stale = False
            self.oldest = NEVER
            pin = self.last
            while pin != NULL:
                if cast(Pin, pin).is_feed or not self.interval:
                    self.oldest = min(self.oldest, cast(Pin, pin).seq)
                pin = cast(Pin, pin).previous
        return min(last_seq, self.oldest)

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
        if self.keeps_history or self.keeps_all:
            return NEVER
        if self.last == NULL:
            return 0
        return cast(Pin, self.last).highest if self.interval and not self.feeds else NEVER

    def note_commit(self, time: double) -> cython.void:
        """The snapshots of the present become snapshots of the past.

        With NaN, for a commit whose time is not known, each was last current when it was taken.
        """
        self.any_current = False
        pin = self.last
        while pin != NULL and not -INFINITY < cast(Pin, pin).current_until < INFINITY:
            if cast(Pin, pin).current_until == INFINITY:
                cast(Pin, pin).current_until = cast(Pin, pin).time if isnan(time) else time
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


def named_pins(pins: Pins, snapshots: tuple[Any, ...], before: dict[str, Pin]) -> dict[str, Pin]:
    """Register the named snapshots of a manifest. Those of `before` that it still has stay."""
    named = {}
    pin: Pin
    for saved in snapshots:
        pin = cast(Pin, before.get(saved.name))
        if pin is None or (pin.seq, pin.time, pin.created) != saved[1:4]:
            pin = Pin()
            pin.name, pin.seq, pin.time, pin.created, pin.place = saved
            pins.add(pin)
        named[saved.name] = pin
    for pin in before.values():
        name = cast(str, pin.name)
        if named.get(name) is not pin:
            pin.name = None  # a call that is opening it may keep it registered for a moment
    return named
