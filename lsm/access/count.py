"""Counts keys exactly, reading only what the tables' figures cannot answer.

A table of the oldest run counts by its summary, if nothing else lies among its keys. The rest is
a scan, which passes by their index records the blocks that no other source has a key in.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from cython import NULL, bint, cast, size_t
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.lsm.state.scan import KEYS
from cython.cimports.sstable.entry import TOO_OLD, compare, key_of, slice_of

if TYPE_CHECKING:
    from lsm.state.partition import Lens
    from lsm.state.pins import Pin
    from lsm.state.scan import TreeScan, open_scan
    from lsm.state.tip import Tip
    from lsm.state.view import too_old
    from sstable.cursor import RunCursor
    from sstable.run import Run
    from sstable.table import Table
else:
    from cython.cimports.lsm.state.scan import open_scan
    from cython.cimports.lsm.state.view import too_old
    from cython.cimports.sstable.cursor import RunCursor
    from cython.cimports.sstable.table import Table


def count_keys(tip: Tip, pin: Pin, lens: Lens, start: bytes, stop: bytes) -> size_t:
    """How many stored keys from `start` up to `stop` have a value in the state of `pin`."""
    total: size_t = 0
    view = tip.view_at(pin)
    if view.runs:
        run: Run = view.runs[-1]
        table: Table
        for table in run.tables[run.index.lower_bound(slice_of(start)) :]:
            if table.largest >= stop:
                break
            if table.smallest < start or table.live_until <= pin.time or table.max_seq > pin.seq:
                continue
            end: bytes = table.largest + b"\0"
            probe = open_scan(tip, pin, lens, table.smallest, end, False, KEYS, None)
            if probe.view is view and is_alone(probe, run):
                before = open_scan(tip, pin, lens, start, table.smallest, False, KEYS, None)
                total += count_scanned(before) + table.summary.keys
                start = end
    return total + count_scanned(open_scan(tip, pin, lens, start, stop, False, KEYS, None))


def is_alone(scan: TreeScan, run: Run) -> bint:
    """Whether only `run` has anything to say about the range of `scan`."""
    if scan.has_ranges:
        if scan.floor_at(slice_of(scan.start)):
            return False
        if scan.stretch.stop.data != NULL and compare(scan.stretch.stop, scan.limit) < 0:
            return False
    scan.open_cursors(scan.start, run)
    return not scan.cursors or compare(key_of(scan.entry_of(0)), scan.limit) >= 0


def count_scanned(scan: TreeScan) -> size_t:
    passed: size_t = 0
    entry = scan.next_entry()
    while entry != NULL:
        if entry.kind == TOO_OLD:
            raise too_old(entry, scan.pin.seq)
        if scan.live & 0xFFFF == 0:
            PyErr_CheckSignals()
        if type(scan.cursors[0]) is RunCursor:
            cursor: RunCursor = cast(RunCursor, scan.cursors[0])
            bound = scan.limit
            if len(scan.cursors) > 1 and compare(key_of(scan.entry_of(1)), bound) < 0:
                bound = key_of(scan.entry_of(1))
            floor = scan.floor_at(key_of(entry)) if scan.has_ranges else 0
            if scan.stretch.stop.data != NULL and compare(scan.stretch.stop, bound) < 0:
                bound = scan.stretch.stop
            if cursor.table.min_seq >= floor:
                passed += cursor.pass_live(bound, scan.pin.time)
        entry = scan.next_entry()
    return scan.live + passed
