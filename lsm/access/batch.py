"""A batch: writes encoded straight into the record that the log will take."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import bint, cast, pointer, size_t
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    RECORD_HEAD,
    Op,
    Write,
    encode_op,
    encoded_size,
)
from cython.cimports.sstable.entry import APPEND

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.access.direct import Access
    from lsm.access.write_set import WriteSet, check_size
    from lsm.state.partition import Partition
    from lsm.state.tip import Tip
    from sstable.memory import Buffer
else:
    from cython.cimports.lsm.access.write_set import WriteSet, check_size
    from cython.cimports.lsm.state.tip import Tip


def refuse_sync(sync: object) -> cython.int:
    if sync is not None:
        raise TypeError("sync= belongs to the whole commit: pass it to batch() or transaction()")
    return 0


class BatchAccess(Access):
    def __init__(self, tip: Tip, sync: object) -> None:
        tip.check_writable()
        self.tip = tip
        self.sync = tip.wants_sync(sync)
        self.record = Buffer()
        self.record.extend(RECORD_HEAD)
        self.count: size_t = 0
        self.size: size_t = 0
        self.partitions: set[Partition] = set()
        self.last_partition: Partition | None = None
        self.needs_folding = False  # puts and deletes need none: the memtable keeps the last
        self.finished = False

    def check_open(self) -> cython.int:
        tip = self.tip
        if self.finished:
            raise ClosedError("the batch is finished: start another")
        tip.check_open()
        return 0

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        if partition is not self.last_partition:
            partition.check_live()
            self.partitions.add(partition)
            self.last_partition = partition
        self.check_open()
        refuse_sync(sync)
        if write.kind:
            size: size_t = self.size + write.key.size + write.value.size
            check_size(size, self.count + 1)
            encode_op(write, self.record.extend(encoded_size(write)))
            self.count += 1
            self.size = size
            self.needs_folding |= write.kind == APPEND or write.kind == DELETE_RANGE
        return None

    def commit(self) -> int:
        """A commit that is refused leaves the batch as it was, to be tried again."""
        tip = self.tip
        self.check_open()
        self.finished = True
        record: Buffer = self.record
        count: size_t = self.count
        appends: bint = False
        try:
            tip.check_writable()
            if self.needs_folding:
                net: WriteSet = WriteSet()
                first = cast(pointer[Op], record.data + RECORD_HEAD)
                end = cast(pointer[Op], record.data + record.size)
                net.add_ops(first, end, tip.clock.now())
                record, count, appends = net.record(None), net.count(), net.has_appends
            seq = tip.seq
            if count:
                partitions = list(self.partitions)
                tip.prepare(appends)
                seq = 0
                while not seq:
                    tip.admit(record.size - RECORD_HEAD, count)
                    checked = tip.seq
                    for partition in partitions:
                        cast(Partition, partition).check_live()
                    seq = tip.commit(record, count, self.sync, appends, checked, False)
        except BaseException:
            self.finished = False
            raise
        self.discard()
        if self.sync:
            tip.sync()
        return seq

    def discard(self) -> None:
        self.finished = True
        self.record = Buffer()
        self.record.extend(RECORD_HEAD)
        self.count = 0
