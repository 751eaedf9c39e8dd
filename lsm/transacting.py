"""An optimistic transaction: it reads a snapshot, keeps its writes, and is checked at commit.

It loses to any commit since its snapshot that wrote what it writes and, if it is serializable,
to any that wrote what it read: a key, present or absent, or the part of a range that a scan
reached. One that wrote nothing took effect at its snapshot, and cannot lose.
"""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, bint, cast, pointer
from cython.cimports.lsm.core import PyThread_get_thread_ident
from cython.cimports.lsm.ops import DELETE_RANGE, RECORD_HEAD, Op, Write, next_op, op_key, op_value
from cython.cimports.lsm.scan import ITEMS, Shape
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

from lsm.errors import ClosedError, ConflictError, Error
from lsm.overlay import OverlayScan, Spans

if TYPE_CHECKING:
    from lsm.batching import refuse_sync
    from lsm.conflicts import Commit, Watch
    from lsm.core import Core
    from lsm.partition import Lens, Partition
    from lsm.pins import Pin
    from lsm.scan import open_scan
    from lsm.session import Session, twin_of
    from lsm.writeset import Pending, WriteSet
    from sstable.cursor import RunCursor
    from sstable.memory import Buffer
    from sstable.run import Run
else:
    from cython.cimports.lsm.batching import refuse_sync
    from cython.cimports.lsm.core import Core
    from cython.cimports.lsm.partition import Lens, Partition
    from cython.cimports.lsm.scan import open_scan
    from cython.cimports.lsm.session import twin_of
    from cython.cimports.lsm.writeset import Pending
    from cython.cimports.sstable.cursor import RunCursor
    from cython.cimports.sstable.memory import Buffer

_NO_WRITES = cython.declare(WriteSet, WriteSet())


class Transacting(Session):
    def __init__(self, core: Core, isolation: Any, sync: Any) -> None:
        if isolation != "serializable" and isolation != "snapshot":
            raise ValueError(f"isolation must be 'serializable' or 'snapshot', not {isolation!r}")
        core.check_writable()
        self.core = core
        self.serializable = isolation == "serializable"
        self.sync = core.wants_sync(sync)
        self.lost = False
        self.user = 0  # the thread that is in the middle of a step
        self.pending = WriteSet()
        self.reads: set[bytes] = set()
        self.scanned: list[list[bytes]] = []  # each widened by its scan
        self.pin = core.pin_present()
        self.watch = Watch(core.recent)

    @property
    def finished(self) -> bool:
        return self.pin is None

    def start_seq(self) -> int:
        self.check_open()
        return self.pin.seq

    def check_open(self) -> cython.int:
        if self.pin is None:
            raise ClosedError("the transaction is finished: start another")
        self.core.open_view()
        return 0

    def take_turn(self) -> cython.int:
        """Wait until the writes are whole: keeping them in order lets other threads run."""
        while self.user:
            self.check_open()  # after a fork, that thread is gone
            if self.user == PyThread_get_thread_ident():
                raise Error("a signal handler or finalizer re-entered the transaction")
            time.sleep(0.0001)
        return self.check_open()

    def read(self, partition: Partition, key: Slice) -> Any:
        self.take_turn()
        stored = to_bytes(key)
        own: Pending | None = self.pending.writes.get(stored)
        if own is not None and own.kind != APPEND:
            return self.own_value(own, None)
        if self.pending.is_deleted(stored):
            return None
        if self.serializable:
            self.reads.add(stored)
        base = self.core.open_view().read(key, self.pin.seq, self.pin.time)
        return base if own is None else self.own_value(own, base)

    def own_value(self, own: Pending, base: bytes | None) -> bytes | None:
        """What a pending write makes of the snapshot's value."""
        if own.kind == DELETE or (own.kind == EXPIRING and own.expires <= self.core.clock.now()):
            return None
        return base + own.value if own.kind == APPEND and base else bytes(own.value)

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> Any:
        self.take_turn()
        pin, pending = self.pin, self.pending
        self.user = PyThread_get_thread_ident()
        write: Pending
        try:
            own = []
            for key in pending.keys_between(start, stop):
                write = pending.writes[key]
                own.append((key, write.kind == APPEND, self.own_value(write, None)))
            tombstones = [] if pending.ranges is None else pending.ranges.tombstones
            deleted = Spans([(tombstone.start, tombstone.stop) for tombstone in tombstones])
        finally:
            self.user = 0
        reached = [stop, stop] if reverse else [start, start]
        if self.serializable:
            self.scanned.append(reached)
        plain = Lens(lens.partition, None, None)
        base = [
            open_scan(self.core, twin_of(pin), plain, low, high, reverse, ITEMS, owner)
            for low, high in deleted.gaps(start, stop)
        ]
        return OverlayScan(self, base, own, lens, (start, stop), reached, reverse, shape)

    def frozen(self, partition: Partition) -> Session:
        self.check_open()
        return self

    def write(self, partition: Partition, write: pointer[Write], sync: Any) -> Any:
        now = self.core.clock.now() if write.kind == APPEND else 0.0
        self.take_turn()
        refuse_sync(sync)
        if partition.dropped <= self.pin.seq:  # a later drop is a conflict
            partition.check_live()
        if write.kind:
            pending = self.pending
            self.user = PyThread_get_thread_ident()
            try:
                pending.add(write, now)
            finally:
                self.user = 0
        return None

    def commit(self) -> int:
        self.take_turn()
        pending, watch = self.pending, self.watch
        count = pending.count()
        seq = self.core.seq
        self.pin = cast(Pin, None)
        try:
            if count:
                record: Buffer = pending.record()
                self.core.prepare(pending.has_appends)
                # Both may let others commit, so go on until neither had anything to do.
                self.core.admit(record.size - RECORD_HEAD, count)
                while watch.seen.next is not None:
                    self.validate(watch, pending)
                    self.core.admit(record.size - RECORD_HEAD, count)
                self.watch = watch = cast(Watch, None)
                seq = self.core.commit(record, count, self.sync, pending.has_appends)
        finally:
            watch = cast(Watch, None)
            self.release()
        if count and self.sync:
            self.core.sync()
        return seq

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

    def validate(self, watch: Watch, pending: WriteSet) -> cython.int:
        spans = [(start, stop) for start, stop in self.scanned]
        if pending.ranges is not None:
            spans += [(each.start, each.stop) for each in pending.ranges.tombstones]
        ranges = Spans(spans) if spans else None
        while watch.seen.next is not None:
            if self.collides(watch.seen.next, pending, ranges):
                self.lost = True
                raise ConflictError(
                    f"commit {watch.seen.next.seq} changed what this transaction used"
                )
            watch.step()
        return 0

    def collides(self, commit: Commit, pending: WriteSet, ranges: Any) -> bint:
        if commit.ingested is not None:
            return self.collides_with_run(commit.ingested, pending, ranges)
        ops: bytes = commit.ops
        op = cast(pointer[Op], slice_of(ops).data)
        while op < cast(pointer[Op], slice_of(ops).data + len(ops)):
            key = to_bytes(op_key(op))
            if op.kind < DELETE_RANGE:
                if key in pending.writes or key in self.reads:
                    return True
                if ranges is not None and key in ranges:
                    return True
            else:
                stop = to_bytes(op_value(op))
                for used in (*pending.writes, *self.reads):
                    if key <= used < stop:
                        return True
                if ranges is not None and ranges.overlaps(key, stop):
                    return True
            op = next_op(op)
        return False

    def collides_with_run(self, run: Run, pending: WriteSet, ranges: Any) -> bint:
        for key in (*pending.writes, *self.reads):
            if run.find(slice_of(key), hash_key(slice_of(key)), NEVER) != NULL:
                return True
        for start, stop in () if ranges is None else ranges:
            cursor: RunCursor = RunCursor()
            cursor.run, cursor.seq, cursor.limit = run, NEVER, slice_of(stop)
            cursor.seek(slice_of(start))
            if cursor.entry != NULL and compare(key_of(cursor.entry), cursor.limit) < 0:
                return True
        return False
