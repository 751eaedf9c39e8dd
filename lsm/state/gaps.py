"""Key ranges that scans have found to hold only dead versions, so that later scans leap them.

The invariant: no key in a survey's spans has a value in the state at its `seq`, from its `time` on.
That is a fact about a state, so no flush or merge can spoil it, and no commit has to keep it up.
A later reader brings it to its own state, by taking out each key that was written in between.

For example, a scan at 900 steps over the deletes of a queue up to key 450, and notes so. The next,
at 902, looks at two commits, leaps to key 450, steps over one more delete, and notes that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, double, pointer, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.memtable.arena import Version, version_size
from cython.cimports.sstable.entry import (
    DELETE,
    Slice,
    compare,
    equal,
    key_of,
    newest_seq,
    slice_of,
    to_bytes,
)

from lsm.errors import CorruptionError

if TYPE_CHECKING:
    from compaction.garbage import DeadRange
    from lsm.memtable.arena import Memtable
    from lsm.state.pins import Pin
    from lsm.state.spans import Spans
    from sstable.cursor import RunCursor
    from sstable.run import Run
else:
    from cython.cimports.sstable.cursor import RunCursor

MAX_SURVEYS = cython.declare(Py_ssize_t, 64)  # about two for each snapshot that is being read
MAX_EDGES = cython.declare(Py_ssize_t, 8192)  # a survey that passes this is thinned out
MAX_EDGE_SIZE = cython.declare(Py_ssize_t, 1024)  # a long key counts as several edges
WIDE_GAP = cython.declare(size_t, 1024)  # steps: only such a gap gets into a half-full survey
COPY_EVERY = cython.declare(uint64_t, 256)  # commits


class Survey:
    """The gaps of one state. In the memtable `serial`, later versions lie from `offset` on."""

    def __init__(self, empty: Spans, seq: uint64_t, time: double) -> None:
        self.empty = empty
        self.seq = self.copied_at = seq
        self.time = time
        self.serial: size_t = 0
        self.offset: size_t = 0

    def copy(self) -> Survey:
        twin: Survey = Survey(self.empty.copy(), self.seq, self.time)
        twin.serial, twin.offset = self.serial, self.offset
        return twin

    def move_on(
        self, memtables: tuple[Memtable, ...], runs: tuple[Run, ...], seq: uint64_t
    ) -> cython.int:
        """Move on to the state at `seq`, which is pinned, and which these sources hold."""
        run: Run
        for run in runs:
            if run.max_seq > self.seq and run.min_seq <= seq:
                for start, stop in self.empty:
                    self.read_run(run, start, stop, seq)
        memtable: Memtable
        for memtable in reversed(memtables):
            if memtable.last_seq > self.seq and memtable.first_seq <= seq:
                marked: bint = memtable.serial == self.serial
                self.read_memtable(memtable, self.offset if marked else 8, seq)
        self.seq = seq
        return 0

    def read_memtable(self, memtable: Memtable, offset: size_t, seq: uint64_t) -> cython.int:
        # Since `seq` is pinned, all versions up to it lie before all later ones.
        while offset < memtable.used:
            version = cast(pointer[Version], memtable.arena.data + offset)
            if version.entry.seq > seq:
                break
            if version.entry.seq > self.seq and version.entry.kind != DELETE:
                self.fill(key_of(address(version.entry)))
            offset += version_size(version.entry.key_size, version.room)
        self.mark(memtable, offset)
        return 0

    def mark(self, memtable: Memtable, offset: size_t) -> cython.void:
        self.serial, self.offset = memtable.serial, offset
        memtable.sealed = max(memtable.sealed, offset)

    def read_run(self, run: Run, start: bytes, stop: bytes, seq: uint64_t) -> cython.int:
        cursor: RunCursor = RunCursor.__new__(RunCursor)
        cursor.run, cursor.seq, cursor.limit = run, seq, slice_of(stop)
        cursor.seek(slice_of(start))
        while cursor.entry != NULL and compare(key_of(cursor.entry), cursor.limit) < 0:
            if not self.empty.edges:
                break
            if cursor.table.index.handles[cursor.block_number].max_seq <= self.seq:
                key: bytes = to_bytes(key_of(cursor.entry))
                cursor.skip_older(self.seq + 1, cursor.limit, True)
                if cursor.entry == NULL or not equal(key_of(cursor.entry), slice_of(key)):
                    continue
            elif newest_seq(cursor.entry) > self.seq and cursor.entry.kind != DELETE:
                self.fill(key_of(cursor.entry))
            cursor.advance()
        return 0

    def fill(self, key: Slice) -> cython.int:
        """`key` may have a value now."""
        before = len(self.empty.edges)
        self.empty.remove_key(key)
        if len(self.empty.edges) > before and is_too_many(before, key.size):
            self.thin_out(key.size)
        return 0

    def thin_out(self, key_size: Py_ssize_t) -> cython.int:
        """A burst of puts cuts a span to shreds. Its two ends are what a queue or a stack needs."""
        self.empty.drop_shreds()
        if is_too_many(2 * len(self.empty.edges), key_size):
            del self.empty.edges[:]
        return 0


def is_too_many(edges: Py_ssize_t, key_size: Py_ssize_t) -> bint:
    return edges * (1 + key_size // MAX_EDGE_SIZE) >= MAX_EDGES


class Gaps:
    """A few surveys, since a reader cannot use one of a later state than its own.

    Whoever finds it `busy`, in another thread or in a finalizer, does without.
    """

    def __init__(self) -> None:
        self.surveys: list[Survey] = []  # the most recently used last
        self.dead_ranges: dict[bytes, DeadRange] = {}  # for the planner, by where the scans began
        self.latest: uint64_t = 0  # no survey is of a later state
        self.busy = False

    def far_edge(
        self,
        memtables: tuple[Memtable, ...],
        runs: tuple[Run, ...],
        pin: Pin,
        key: Slice,
        reverse: bint,
    ) -> bytes | None:
        """How far a scan of `pin` from `key` is known to find nothing."""
        if self.busy:
            return None
        survey = self.nearest(pin)
        if survey is None or survey.empty.far_edge(key, reverse) is None:
            return None
        self.busy = True
        try:
            survey = self.bring_to(survey, memtables, runs, pin)
            return survey.empty.far_edge(key, reverse)
        finally:
            self.busy = False

    def note(
        self,
        memtables: tuple[Memtable, ...],
        runs: tuple[Run, ...],
        pin: Pin,
        start: bytes,
        stop: bytes,
        steps: size_t,
    ) -> cython.int:
        """A scan of `pin` has found nothing from `start` up to `stop`, in so many `steps`."""
        if self.busy:
            return 0
        self.busy = True
        try:
            survey = self.bring_to(self.nearest(pin), memtables, runs, pin)
            empty = survey.empty
            edges, key_size = len(empty.edges), max(len(start), len(stop))
            if is_too_many(2 * edges, key_size) and not empty.overlaps(start, stop):
                if steps < WIDE_GAP:
                    return 0
                if is_too_many(edges, key_size):
                    survey.thin_out(key_size)
            survey.time = pin.time
            empty.add(start, stop)
        finally:
            self.busy = False
        return 0

    def nearest(self, pin: Pin) -> Survey:
        """The latest survey that is not later than `pin`, or None."""
        best: Survey = cast(Survey, None)
        each: Survey
        for each in reversed(self.surveys):
            usable: bint = each.seq <= pin.seq and each.time <= pin.time
            if usable and (best is None or each.seq > best.seq):
                best = each
                if best.seq >= min(pin.seq, self.latest):
                    break
        return best

    def bring_to(
        self,
        survey: Survey | None,
        memtables: tuple[Memtable, ...],
        runs: tuple[Run, ...],
        pin: Pin,
    ) -> Survey:
        """A survey of the state of `pin`, made from the nearest."""
        surveys = self.surveys
        if survey is None:
            survey = Survey(Spans(), pin.seq, pin.time)
            memtable: Memtable
            for memtable in memtables:
                if memtable.last_seq <= pin.seq:
                    survey.mark(memtable, memtable.used)
                    break
        else:
            in_use: bint = survey is surveys[-1]
            if in_use and survey.seq == pin.seq:
                return survey
            del surveys[len(surveys) - 1 if in_use else surveys.index(survey)]
            if survey.seq < pin.seq:
                # A copy stays behind, for a transaction that began a moment ago.
                if not in_use or pin.seq - survey.copied_at >= COPY_EVERY:
                    surveys.append(survey.copy())
                    survey.copied_at = pin.seq
                try:
                    survey.move_on(memtables, runs, pin.seq)
                except CorruptionError:  # perhaps in a range that this scan never needs
                    del surveys[:]
                    survey = Survey(Spans(), pin.seq, pin.time)
        surveys.append(survey)
        self.latest = max(self.latest, survey.seq)
        if len(surveys) > MAX_SURVEYS:
            del surveys[0]
        return survey
