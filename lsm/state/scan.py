"""Scans: one cursor for each source of a view, merged."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, pointer, size_t
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.cpython.list import PyList_GET_ITEM, PyList_GET_SIZE
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.state.range_deletes import Stretch
from cython.cimports.lsm.state.scan import ITEMS, KEYS, VALUES, Shape
from cython.cimports.sstable.entry import (
    DELETE,
    PUT,
    Entry,
    Slice,
    after,
    compare,
    equal,
    key_of,
    newest_seq,
    slice_of,
    to_bytes,
    value_of,
)

from lsm.errors import ClosedError
from lsm.state.tip import DeadRange

if TYPE_CHECKING:
    from lsm.memtable.arena import Memtable
    from lsm.memtable.order import MemtableCursor
    from lsm.state.pairs import make_pair
    from lsm.state.partition import Lens
    from lsm.state.pins import Pin
    from lsm.state.range_deletes import Tombstone
    from lsm.state.tip import Tip
    from lsm.state.view import View
    from sstable.cursor import Cursor, RunCursor
    from sstable.run import Run
else:
    from cython.cimports.lsm.memtable.arena import Memtable
    from cython.cimports.lsm.memtable.order import MemtableCursor
    from cython.cimports.lsm.state.pairs import make_pair
    from cython.cimports.sstable.cursor import RunCursor
    from cython.cimports.sstable.run import Run

MANY_DEAD = cython.declare(size_t, 256)
URGENTLY_MANY_DEAD = cython.declare(size_t, 1 << 19)
MAX_DEAD_RANGES = cython.declare(Py_ssize_t, 64)

_END = cython.declare(object, object())


def open_scan(
    tip: Tip,
    pin: Pin,
    lens: Lens,
    start: bytes,
    stop: bytes,
    reverse: bint,
    shape: Shape,
    owner: object,
) -> TreeScan:
    """Scan the stored keys from `start` up to `stop`. `owner` is kept alive meanwhile."""
    scan: TreeScan = TreeScan.__new__(TreeScan)
    scan.view = tip.view_at(pin)
    scan.tip, scan.pin, scan.lens, scan.owner = tip, pin, lens, owner
    scan.start, scan.stop, scan.shape = start, stop, shape
    scan.plain = shape == ITEMS and lens.decode_key is None and lens.decode_value is None
    scan.limit = slice_of(start if reverse else stop)
    scan.direction = -1 if reverse else 1
    scan.prefix_size = len(lens.partition.prefix)
    scan.has_ranges = scan.view.ranges.index.count > 0
    return scan


@cython.freelist(4)
@cython.cclass
class TreeScan:
    """An iterator over one state of the store. It is a snapshot until it ends or is closed."""

    if TYPE_CHECKING:
        tip: Tip
        view: View
        pin: Pin
        lens: Lens
        owner: object
        start: bytes
        stop: bytes
        limit: Slice
        direction: int
        shape: Shape
        prefix_size: int
        cursors: list[Cursor]  # by current key, and newest first among equals
        plain: bool  # yields pairs of bytes
        busy: bool
        has_ranges: bool
        stretch: Stretch  # around the current key
        stretch_known: bool
        cover: Tombstone  # over the stretch
        live: int
        dead: int
        dead_reported: int

    def __init__(self) -> None:
        raise TypeError("scans are made by scan()")

    def __iter__(self) -> TreeScan:
        return self

    def __next__(self) -> Any:
        if self.pin is None:
            if self.broken:
                raise ClosedError("the scan was ended by an earlier error")
            raise StopIteration
        if self.tip.refusal is not None or self.tip.generation[0] != self.tip.born:
            try:
                self.tip.check_open()
            except Exception:
                self.broken = True
                self.close()
                raise
        if self.busy:  # a read from disk lets other threads run
            raise ValueError("the scan is already running in another thread")
        self.busy = True
        try:
            item = self.next_item()
        finally:
            self.busy = False
            if self.closing or self.broken:
                self.release()
        if item is _END:
            raise StopIteration
        return item

    def close(self) -> None:
        """Release the scan's snapshot."""
        self.closing = True
        if not self.busy:
            self.release()

    def __enter__(self) -> TreeScan:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.close()

    def release(self) -> cython.void:
        self.pin = cast(Pin, None)
        self.cursors = cast(list, None)
        self.view = cast(View, None)
        self.owner = None

    def next_item(self) -> Any:
        while True:
            self.broken = True  # a cursor that fails is left anywhere
            entry = self.next_entry()
            self.broken = False
            if entry == NULL:
                self.closing = True
                return _END
            if entry.kind == PUT:
                value = None if self.shape == KEYS else to_bytes(value_of(entry))
            else:
                floor = self.floor_at(key_of(entry)) if self.has_ranges else 0
                value = self.view.resolve(entry, self.pin.seq, floor, self.pin.time)
                if value is None:
                    self.dead += 1
                    continue
            break
        self.live += 1
        if self.dead >= MANY_DEAD + 2 * self.dead_reported:
            self.report_dead(key_of(entry))
        if self.plain:
            return make_pair(to_bytes(after(key_of(entry), self.prefix_size)), cast(bytes, value))
        return self.decode(key_of(entry), value)

    def decode(self, stored_key: Slice, value: Any) -> Any:
        if self.shape != KEYS:
            value = self.lens.value_out(value)
        if self.shape == VALUES:
            return value
        key = self.lens.key_from(after(stored_key, self.prefix_size))
        return key if self.shape == KEYS else (key, value)

    def next_entry(self) -> pointer[Entry]:
        """The newest version of the next key that is not deleted. Its cursor stays on it."""
        if self.started:
            self.leave_key()
        else:
            self.open_cursors()
        while PyList_GET_SIZE(self.cursors):
            entry = self.entry_of(0)
            order = compare(key_of(entry), self.limit)
            if order >= 0 if self.direction > 0 else order < 0:
                break
            if self.has_ranges and newest_seq(entry) < self.floor_at(key_of(entry)):
                self.jump()
            elif entry.kind == DELETE:
                self.leave_key()
            else:
                return entry
            self.dead += 1
            if self.dead & 0xFFFF == 0:
                PyErr_CheckSignals()
        if self.dead >= MANY_DEAD + self.dead_reported:
            self.report_dead(self.limit)
        return NULL

    def entry_of(self, at: Py_ssize_t) -> pointer[Entry]:
        return cast(Cursor, PyList_GET_ITEM(self.cursors, at)).entry

    def open_cursors(self) -> cython.int:
        self.started = True
        self.cursors = []
        if compare(slice_of(self.start), slice_of(self.stop)) >= 0:
            return 0
        memtable: Memtable
        for memtable in self.view.memtables:
            if memtable.count and memtable.first_seq <= self.pin.seq:
                in_memory: MemtableCursor = MemtableCursor.__new__(MemtableCursor)
                in_memory.memtable = memtable
                self.add_cursor(in_memory)
        run: Run
        for run in self.view.runs:
            if run.min_seq <= self.pin.seq:
                on_disk: RunCursor = RunCursor.__new__(RunCursor)
                on_disk.run = run
                self.add_cursor(on_disk)
        return 0

    def add_cursor(self, cursor: Cursor) -> cython.int:
        cursor.seq = self.pin.seq
        cursor.limit = self.limit
        cursor.reverse = self.direction < 0
        cursor.seek(slice_of(self.stop if cursor.reverse else self.start))
        self.cursors.insert(0, cursor)
        return self.reorder(0)

    def reorder(self, at: Py_ssize_t) -> cython.int:
        """Put a cursor that has moved on in its place."""
        entry = self.entry_of(at)
        if entry == NULL:
            del self.cursors[at]
            return 0
        while at + 1 < PyList_GET_SIZE(self.cursors):
            other = self.entry_of(at + 1)
            order = compare(key_of(entry), key_of(other)) * self.direction
            if order < 0 or (order == 0 and entry.seq > other.seq):
                break
            self.cursors[at], self.cursors[at + 1] = self.cursors[at + 1], self.cursors[at]
            at += 1
        return 0

    def leave_key(self) -> cython.int:
        if PyList_GET_SIZE(self.cursors) > 1:
            return self.leave_shared_key()
        cast(Cursor, PyList_GET_ITEM(self.cursors, 0)).advance()
        return self.reorder(0) if self.entry_of(0) == NULL else 0

    def leave_shared_key(self) -> cython.int:
        while PyList_GET_SIZE(self.cursors) > 1 and equal(
            key_of(self.entry_of(0)), key_of(self.entry_of(1))
        ):
            cast(Cursor, PyList_GET_ITEM(self.cursors, 1)).advance()
            self.reorder(1)
            self.dead += 1
        cast(Cursor, PyList_GET_ITEM(self.cursors, 0)).advance()
        return self.reorder(0)

    def floor_at(self, key: Slice) -> uint64_t:
        """The versions of `key` below this are hidden by a range delete."""
        edge = self.stretch.stop if self.direction > 0 else self.stretch.start
        if not self.stretch_known or (
            edge.data != NULL and (compare(key, edge) >= 0) == (self.direction > 0)
        ):
            self.cover = self.view.ranges.cover(key, self.pin.seq, address(self.stretch))
            self.stretch_known = True
        return 0 if self.cover is None else self.cover.seq

    def jump(self) -> cython.int:
        """Take the first cursor, whose entry is hidden, as far through the stretch as it can go."""
        cursor: Cursor = self.cursors[0]
        key: bytes = to_bytes(key_of(cursor.entry))
        edge = self.stretch.stop if self.direction > 0 else self.stretch.start
        cursor.skip_older(self.cover.seq, edge, self.cover.overwritten)
        if cursor.entry != NULL and equal(key_of(cursor.entry), slice_of(key)):
            cursor.advance()
        return self.reorder(0)

    def report_dead(self, reached: Slice) -> cython.int:
        """Queue the range for collection, if it is mostly dead versions."""
        dead: size_t = self.dead - self.dead_reported
        self.dead_reported = self.dead
        origin = self.start if self.direction > 0 else self.stop
        ranges = self.tip.dead_ranges
        if self.dead > self.live and (origin in ranges or len(ranges) < MAX_DEAD_RANGES):
            noted: DeadRange = ranges.setdefault(origin, DeadRange(origin))
            noted.smallest = min(noted.smallest, to_bytes(reached))
            noted.largest = max(noted.largest, to_bytes(reached))
            noted.steps += dead
            noted.steps_since_flush += dead
            if noted.steps_since_flush >= URGENTLY_MANY_DEAD > noted.steps_since_flush - dead:
                self.tip.allowance = 0  # the next write sees to it
        return 0
