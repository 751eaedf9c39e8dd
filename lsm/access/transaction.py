"""An optimistic transaction: it reads a snapshot, keeps its writes, and is checked at commit.

It loses to any commit since its snapshot that wrote what it writes and, if it is serializable,
to any that wrote what it read: a key, present or absent, or the part of a range that a scan
reached. One that wrote nothing took effect at its snapshot, and cannot lose.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, pointer, size_t
from cython.cimports.cpython.pyport import PY_SSIZE_T_MAX
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    RECORD_HEAD,
    Op,
    Write,
    next_op,
    op_key,
    op_value,
)
from cython.cimports.lsm.state.scan import Shape
from cython.cimports.lsm.values.reader import Cut, fit
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRING,
    NEVER,
    Slice,
    compare,
    hash_key,
    key_of,
    slice_of,
    to_bytes,
)

from lsm.access.overlay import Overlay
from lsm.base.locks import Rank
from lsm.base.waiting import WouldWait
from lsm.errors import ClosedError, ConflictError

if TYPE_CHECKING:
    from lsm.access.batch import refuse_sync
    from lsm.access.direct import Access, PastAccess
    from lsm.access.write_set import Pending, WriteSet
    from lsm.base.locks import Hold, Lock
    from lsm.base.process import Uninterrupted
    from lsm.state.conflicts import Commit, Watch
    from lsm.state.partition import Lens, Partition
    from lsm.state.pinning import pin_present, pin_twin
    from lsm.state.pins import Pin
    from lsm.state.spans import Spans
    from lsm.state.tip import Tip
    from sstable.cursor import RunCursor
    from sstable.memory import Buffer
    from sstable.run import Run
else:
    from cython.cimports.lsm.access.batch import refuse_sync
    from cython.cimports.lsm.access.direct import PastAccess
    from cython.cimports.lsm.access.write_set import Pending
    from cython.cimports.lsm.base.process import Uninterrupted
    from cython.cimports.lsm.state.partition import Lens, Partition
    from cython.cimports.lsm.state.pinning import pin_present, pin_twin
    from cython.cimports.lsm.state.spans import Spans
    from cython.cimports.lsm.state.tip import Tip
    from cython.cimports.sstable.cursor import RunCursor

_NO_WRITES = cython.declare(WriteSet, WriteSet())
_DELETED = cython.declare(Pending, Pending(DELETE, b"", 0))


def stretch_of(value: Any, start: Py_ssize_t, stop: Py_ssize_t) -> bytes:
    return bytes(value[max(start, 0) : max(stop, 0)])


class TransactionAccess(Access):
    def __init__(self, tip: Tip, isolation: object, sync: object) -> None:
        if isolation != "serializable" and isolation != "snapshot":
            raise ValueError(f"isolation must be 'serializable' or 'snapshot', not {isolation!r}")
        tip.check_writable()
        self.tip = tip
        self.serializable = isolation == "serializable"
        self.sync = tip.wants_sync(sync)
        self.lost = False
        self.lock: Lock | None = None  # made when the writes are first kept in order
        self.pending = WriteSet()
        self.reads: set[bytes] = set()
        self.scanned: list[list[bytes]] = []  # each widened by its scan
        self.watch = Watch(tip.recent)  # first, so that no commit falls between the two
        self.pin = pin_present(tip)

    @property
    def finished(self) -> bool:
        return self.pin is None

    def start_seq(self) -> int:
        self.check_open()
        return self.pin.seq

    def check_open(self) -> cython.int:
        tip = self.tip
        tip.check_open()
        if self.pin is None:
            raise ClosedError("the transaction is finished: start another")
        return 0

    def await_writes(self) -> cython.int:
        """Wait until the writes are whole: keeping them in order runs Python code."""
        while self.lock is not None and self.lock.owner is not None:
            self.check_open()
            with self.lock.hold():
                pass
        return self.check_open()

    def exclusively(self) -> Hold:
        if self.lock is None:
            made: Lock = Lock(Rank.WRITES)
            self.lock = self.lock or made
        return self.lock.hold()

    def look_up(self, key: bytes) -> Pending | None:
        """Our own write to `key`. If the snapshot has a say too, this counts as a read."""
        self.await_writes()
        pending = self.pending
        own: Pending | None = pending.writes.get(key)
        if own is not None and own.kind != APPEND:
            return own
        if pending.is_deleted(key):
            return _DELETED
        if self.serializable:
            self.reads.add(key)
        return own

    def read(self, partition: Partition, key: Slice, cut: pointer[Cut]) -> bytes | None:
        tip = self.tip
        own = self.look_up(to_bytes(key))
        pin = self.pin
        if own is None:
            return tip.view_at(pin).read(key, pin.seq, pin.time, cut)
        if own.kind == DELETE or (own.kind == EXPIRING and own.expires <= tip.clock.now()):
            return None
        whole = cython.declare(Cut, Cut(0, PY_SSIZE_T_MAX, 0, False))
        if cut == NULL:
            cut = address(whole)
        cut.as_parts = False
        if own.kind == APPEND:
            return self.cut_appended(key, own, cut)
        fit(cut, len(own.value))
        return stretch_of(own.value, cut.start, cut.stop)

    def cut_appended(self, key: Slice, own: Pending, cut: pointer[Cut]) -> bytes:
        self.check_open()
        tip, pin = self.tip, self.pin
        view = tip.view_at(pin)
        below = cython.declare(Cut, Cut(0, 0, 0, False))
        exists: bint = view.read(key, pin.seq, pin.time, address(below)) is not None
        base: Py_ssize_t = below.size if exists else 0
        fit(cut, base + len(own.value))
        suffix = stretch_of(own.value, cut.start - base, cut.stop - base)
        if cut.start >= min(cut.stop, base):
            return suffix
        below.start, below.stop = cut.start, cut.stop
        return cast(bytes, view.read(key, pin.seq, pin.time, address(below))) + suffix

    def expiry(self, partition: Partition, key: bytes) -> float | None:
        tip = self.tip
        own = self.look_up(key)
        if own is not None and own.kind == EXPIRING:
            return own.expires if own.expires > tip.clock.now() else None
        if own is not None and own.kind != APPEND:
            return None if own.kind == DELETE else INFINITY
        pin = self.pin
        expires = tip.view_at(pin).expiry(slice_of(key), pin.seq)
        if expires > pin.time:
            return expires
        return None if own is None else INFINITY

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        return self.detached(lens.partition).scan(lens, start, stop, reverse, shape, owner)

    def count_keys(self, lens: Lens, start: bytes, stop: bytes) -> int:
        return self.detached(lens.partition).count_keys(lens, start, stop)

    def detached(self, partition: Partition) -> Access:
        tip = self.tip
        now = tip.clock.now()
        with self.exclusively():
            self.check_open()
            pin, pending = self.pin, self.pending
            return Overlay(self, PastAccess(tip, pin_twin(tip, pin)), pending, now)

    def frozen(self, partition: Partition) -> Access:
        self.check_open()
        return self

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        tip = self.tip
        now = tip.clock.now() if write.kind == APPEND else 0.0
        self.await_writes()
        refuse_sync(sync)
        if partition.dropped <= self.pin.seq:  # a later drop is a conflict
            partition.check_live()
        pending = self.pending
        if write.kind == DELETE_RANGE or (write.kind and pending.ordered is not None):
            with self.exclusively():
                self.check_open()
                pending.add(write, now)
        elif write.kind:
            with Uninterrupted():
                pending.add(write, now)
        return None

    def write_after(
        self, seq: uint64_t, partition: Partition, write: pointer[Write], apart: bint, sync: object
    ) -> bint:
        """A merge may move the parts before the commit, so the value is kept beside them."""
        if not apart:
            self.write(partition, write, sync)
            return True
        self.check_open()
        tip, pin, pending = self.tip, self.pin, self.pending
        key, parts = to_bytes(write.prefix) + to_bytes(write.key), to_bytes(write.value)
        value = cast(bytes, tip.view_at(pin).read(slice_of(key), pin.seq, pin.time, NULL))
        write.value = slice_of(value)
        self.write(partition, write, sync)
        own: Pending | None = pending.writes.get(key)
        written = None if own is None else own.value
        if own is not None and written == value and own.kind == write.kind:
            own.parts, pending.has_parts = parts, True
        return True

    def commit(self) -> int:
        tip = self.tip
        self.await_writes()
        pin = self.pin  # registered until we are checked
        pending, watch, start = self.pending, self.watch, pin.seq
        count = pending.count()
        seq = tip.seq
        self.pin = cast(Pin, None)
        try:
            if count:
                record: Buffer = pending.record(tip.view.values)
                tip.prepare(pending.has_appends)
                seq = 0
                while not seq:
                    tip.admit(record.size - RECORD_HEAD, count)
                    checked = tip.seq
                    self.validate(watch, pending, start)
                    seq = self.try_commit(record, count, pending.has_appends, checked)
                    if not seq and pending.has_parts:
                        record = pending.record(tip.view.values)
        except WouldWait:
            self.pin = pin  # to be committed again, on a thread
            raise
        finally:
            watch, pin = cast(Watch, None), cast(Pin, None)
            if self.pin is None:
                self.release()
        if count and self.sync:
            tip.sync()
        return seq

    def try_commit(self, record: Buffer, count: size_t, appends: bint, checked: uint64_t) -> int:
        tip = self.tip
        tip.recent.watchers -= 1  # our own watch has no use for our keys
        try:
            return tip.commit(record, count, self.sync, appends, checked, True)
        finally:
            tip.recent.watchers += 1

    def discard(self) -> None:
        if self.pin is not None:  # else another thread may be committing, and needs the reads
            self.release()

    def release(self) -> cython.int:
        self.pin = cast(Pin, None)
        self.watch = cast(Watch, None)
        self.pending = _NO_WRITES
        self.reads.clear()
        self.scanned.clear()
        return 0

    def validate(self, watch: Watch, pending: WriteSet, since: uint64_t) -> cython.int:
        if watch.seen.next is None:
            return 0
        spans = [(start, stop) for start, stop in self.scanned]
        if pending.ranges is not None:
            spans += [(each.start, each.stop) for each in pending.ranges.tombstones]
        ranges = Spans(spans) if spans else None
        while watch.seen.next is not None:
            commit: Commit = watch.seen.next
            if commit.seq > since and self.collides(commit, pending, ranges, since):
                self.lost = True
                raise ConflictError(f"commit {commit.seq} changed what this transaction used")
            watch.step()
        return 0

    def collides(
        self, commit: Commit, pending: WriteSet, ranges: Spans | None, since: uint64_t
    ) -> bint:
        if commit.ops is None:
            return self.collides_with_tables(pending, ranges, since)
        ops: bytes = commit.ops
        op = cast(pointer[Op], slice_of(ops).data)
        while op < cast(pointer[Op], slice_of(ops).data + len(ops)):
            key = to_bytes(op_key(op))
            if op.kind < DELETE_RANGE:
                if key in pending.writes or key in self.reads:
                    return True
                if ranges is not None and key in ranges:
                    return True
            elif self.collides_with_range(key, to_bytes(op_value(op)), pending, ranges):
                return True
            op = next_op(op)
        return False

    def collides_with_range(
        self, start: bytes, stop: bytes, pending: WriteSet, ranges: Spans | None
    ) -> bint:
        for used in (*pending.writes, *self.reads):
            if start <= used < stop:
                return True
        return ranges is not None and ranges.overlaps(start, stop)

    def collides_with_tables(
        self, pending: WriteSet, ranges: Spans | None, since: uint64_t
    ) -> bint:
        """Our snapshot is still registered, so they have a trace of every change to it."""
        tip = self.tip
        view = tip.view
        removed = [(t.start, t.stop, t.seq) for t in view.ranges.tombstones[:]]
        removed += [(p.prefix, p.end, p.dropped) for p in list(tip.partitions.values())]
        for start, stop, seq in removed:
            if seq > since and self.collides_with_range(start, stop, pending, ranges):
                return True
        for run in view.runs:
            is_newer = max([table.summary.max_seq for table in run.tables]) > since
            if is_newer and self.collides_with_run(run, pending, ranges, since):
                return True
        return False

    def collides_with_run(
        self, run: Run, pending: WriteSet, ranges: Spans | None, since: uint64_t
    ) -> bint:
        for key in (*pending.writes, *self.reads):
            entry = run.find(slice_of(key), hash_key(slice_of(key)), NEVER)
            if entry != NULL and entry.seq > since:
                return True
        for start, stop in () if ranges is None else ranges:
            cursor: RunCursor = RunCursor()
            cursor.run, cursor.seq, cursor.limit = run, NEVER, slice_of(stop)
            cursor.seek(slice_of(start))
            while cursor.entry != NULL and compare(key_of(cursor.entry), cursor.limit) < 0:
                if cursor.entry.seq > since:
                    return True
                cursor.advance()
        return False
