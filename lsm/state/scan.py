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
    APPEND,
    EXPIRING,
    PUT,
    TOO_OLD,
    Entry,
    Slice,
    after,
    compare,
    content_of,
    equal,
    is_absent,
    key_of,
    newest_seq,
    slice_of,
    time_of,
    to_bytes,
)

from compaction.garbage import DeadRange
from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.memtable.arena import Memtable
    from lsm.memtable.order import MemtableCursor
    from lsm.state.joins import Joined
    from lsm.state.pairs import make_pair
    from lsm.state.partition import Lens
    from lsm.state.pins import Pin
    from lsm.state.range_deletes import Tombstone
    from lsm.state.tip import Tip
    from lsm.state.view import View, too_old
    from sstable.cursor import Cursor, RunCursor
    from sstable.run import Run
else:
    from cython.cimports.lsm.memtable.arena import Memtable
    from cython.cimports.lsm.memtable.order import MemtableCursor
    from cython.cimports.lsm.state.pairs import make_pair
    from cython.cimports.lsm.state.view import too_old
    from cython.cimports.sstable.cursor import RunCursor

SHORT_STREAK = cython.declare(size_t, 16)  # dead keys in a row, between looks for a known gap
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
    scan.has_ranges = scan.view.ranges.count > 0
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
        streak: int  # dead keys since the last live one
        streak_origin: bytes | None
        leapt: bool  # over a known gap, in this streak
        joined: Joined | None  # the current key's value, if its entry is an append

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
        self.owner = self.joined = None

    def next_item(self) -> Any:
        self.broken = True  # a cursor that fails is left anywhere
        entry = self.next_entry()
        self.broken = False
        if entry == NULL:
            self.closing = True
            return _END
        if entry.kind == TOO_OLD:
            raise too_old(entry, self.pin.seq)
        if self.dead >= MANY_DEAD + 2 * self.dead_reported:
            self.report_dead(key_of(entry))
        if entry.kind == APPEND or entry.apart:
            return self.assemble(entry)
        if self.plain:
            return make_pair(after(key_of(entry), self.prefix_size), content_of(entry))
        value = None if self.shape == KEYS else to_bytes(content_of(entry))
        return self.decode(key_of(entry), value)

    def assemble(self, entry: pointer[Entry]) -> Any:
        """The item, where the value is not simply in the entry."""
        joined, self.joined = self.joined, None
        if self.shape == KEYS:
            return self.decode(key_of(entry), None)
        key = to_bytes(key_of(entry))  # reading a file lets other threads run
        if entry.kind == APPEND:
            value = self.view.value_of_joined(cast(Joined, joined), NULL)
        else:
            value = self.view.take(content_of(entry), True, NULL)
        return self.decode(slice_of(key), value)

    def decode(self, stored_key: Slice, value: Any) -> Any:
        if self.shape != KEYS:
            value = self.lens.value_out(value)
        if self.shape == VALUES:
            return value
        key = self.lens.key_from(after(stored_key, self.prefix_size))
        return key if self.shape == KEYS else (key, value)

    def next_entry(self) -> pointer[Entry]:
        """The newest version of the next key that may have a value. Its cursor stays on it."""
        if self.started:
            self.leave_key()
        else:
            self.begin()
        while PyList_GET_SIZE(self.cursors):
            entry = self.entry_of(0)
            if not self.is_before(key_of(entry), self.limit):
                break
            hidden: bint = self.has_ranges and newest_seq(entry) < self.floor_at(key_of(entry))
            if not hidden and (entry.kind == PUT or self.has_value(entry)):
                if self.streak:
                    self.end_streak(entry)
                self.live += 1
                return entry
            self.pass_dead(entry, hidden)
        if self.streak:
            self.end_streak(NULL)
        if self.dead >= MANY_DEAD + self.dead_reported:
            self.report_dead(self.limit)
        return NULL

    def is_before(self, key: Slice, edge: Slice) -> bint:
        """Whether the scan comes to `key` before it crosses `edge`."""
        return (compare(key, edge) < 0) == (self.direction > 0)

    def has_value(self, entry: pointer[Entry]) -> bint:
        if entry.kind == EXPIRING:
            return time_of(entry) > self.pin.time
        if entry.kind != APPEND:
            return not is_absent(entry.kind)
        floor = self.floor_at(key_of(entry)) if self.has_ranges else 0
        try:
            joined = self.view.join(entry, self.pin.seq, floor, self.shape != KEYS)
        except BaseException:  # the scan can go on, but this key is no part of a gap
            self.broken, self.streak, self.streak_origin = False, 0, None
            self.live += 1
            raise
        self.joined = joined
        return joined.expires > self.pin.time

    def pass_dead(self, entry: pointer[Entry], hidden: bint) -> cython.int:
        self.dead += entry.seq != 0  # what is merely too new is no garbage
        self.streak += 1
        if self.streak % SHORT_STREAK == 0:
            if self.streak_origin is None:
                self.streak_origin = to_bytes(key_of(entry))
            edge = self.gap_edge(key_of(entry))
            if edge is not None:
                while self.cursors and self.is_before(key_of(self.entry_of(0)), slice_of(edge)):
                    cast(Cursor, self.cursors[0]).seek(slice_of(edge))
                    self.reorder(0)
                return 0
            if self.streak & 0xFFFF == 0:
                PyErr_CheckSignals()
        return self.jump() if hidden else self.leave_key()

    def gap_edge(self, key: Slice) -> bytes | None:
        """How far on from `key` an earlier scan has found nothing."""
        view = self.view
        if not view.gaps.surveys:
            return None
        edge = view.gaps.far_edge(view.memtables, view.runs, self.pin, key, self.direction < 0)
        self.leapt |= edge is not None
        return edge

    def end_streak(self, live: pointer[Entry]) -> cython.int:
        """The dead keys end at `live`, or at the limit. Spare later scans a long streak."""
        forward: bint = self.direction > 0
        origin = self.streak_origin if self.live else self.start if forward else self.stop
        if origin is not None and (self.leapt or self.streak >= 2 * SHORT_STREAK):
            end: bytes = to_bytes(self.limit if live == NULL else key_of(live))
            if live != NULL and not forward:
                end += b"\0"
            start, stop = (origin, end) if forward else (end, origin)
            view = self.view
            view.gaps.note(view.memtables, view.runs, self.pin, start, stop, self.streak)
        self.streak, self.streak_origin, self.leapt = 0, None, False
        return 0

    def entry_of(self, at: Py_ssize_t) -> pointer[Entry]:
        return cast(Cursor, PyList_GET_ITEM(self.cursors, at)).entry

    def begin(self) -> cython.int:
        origin = self.start if self.direction > 0 else self.stop
        edge = self.gap_edge(slice_of(origin))
        return self.open_cursors(origin if edge is None else edge, None)

    def open_cursors(self, origin: bytes, omitted: Run | None) -> cython.int:
        self.started = True
        self.cursors = []
        if compare(slice_of(origin), self.limit) * self.direction >= 0:
            return 0
        memtable: Memtable
        for memtable in self.view.memtables:
            if memtable.count and memtable.first_seq <= self.pin.seq:
                in_memory: MemtableCursor = MemtableCursor.__new__(MemtableCursor)
                in_memory.memtable = memtable
                self.add_cursor(in_memory, origin)
        run: Run
        for run in self.view.runs:
            if run.min_seq <= self.pin.seq and run is not omitted:
                on_disk: RunCursor = RunCursor.__new__(RunCursor)
                on_disk.run = run
                self.add_cursor(on_disk, origin)
        return 0

    def add_cursor(self, cursor: Cursor, origin: bytes) -> cython.int:
        cursor.seq = self.pin.seq
        cursor.limit = self.limit
        cursor.reverse = self.direction < 0
        cursor.seek(slice_of(origin))
        if cursor.entry == NULL:
            return 0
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
        ranges = self.view.gaps.dead_ranges
        if self.dead > self.live and (origin in ranges or len(ranges) < MAX_DEAD_RANGES):
            noted: DeadRange = ranges.setdefault(origin, DeadRange(origin))
            noted.smallest = min(noted.smallest, to_bytes(reached))
            noted.largest = max(noted.largest, to_bytes(reached))
            noted.steps += dead
            noted.steps_since_flush += dead
            if noted.steps_since_flush >= URGENTLY_MANY_DEAD > noted.steps_since_flush - dead:
                self.tip.allow(0)  # the next write sees to it
        return 0
