"""Where a handle's reads and writes go: to the present, or to a snapshot.

Batches and transactions are accesses too. An access deals in stored keys and plain bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import cython
from cython import NULL, bint, cast, pointer
from cython.cimports.libc.math import NAN
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.memtable.ops import RECORD_HEAD, Op, Write, encode_op, encoded_size
from cython.cimports.lsm.state.scan import Shape
from cython.cimports.lsm.values.reader import Cut
from cython.cimports.sstable.entry import Slice, slice_of

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.access.count import count_keys
    from lsm.state.partition import Lens, Partition
    from lsm.state.pinning import pin_present, pin_twin
    from lsm.state.pins import Pin
    from lsm.state.scan import open_scan
    from lsm.state.tip import Tip
    from sstable.memory import Buffer
else:
    from cython.cimports.lsm.access.count import count_keys
    from cython.cimports.lsm.state.pinning import pin_present, pin_twin
    from cython.cimports.lsm.state.scan import open_scan
    from cython.cimports.sstable.memory import Buffer


class Access:
    def __init__(self, tip: Tip) -> None:
        self.tip = tip

    def current(self) -> Tip:
        """The tip to use for a call that is beginning."""
        return self.tip

    def check_open(self) -> cython.int:
        tip = self.current()
        return tip.check_open()

    def read(self, partition: Partition, key: Slice, cut: pointer[Cut]) -> bytes | None:
        """The value, or None. With a `cut`, only that much of it."""
        raise NotImplementedError

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        raise NotImplementedError

    def count_keys(self, lens: Lens, start: bytes, stop: bytes) -> int:
        raise NotImplementedError

    def expiry(self, partition: Partition, key: bytes) -> float | None:
        """When the value expires, which may be at infinity. None if there is no value."""
        raise NotImplementedError

    def frozen(self, partition: Partition) -> Access:
        """An access in which several reads see one state."""
        raise NotImplementedError

    def detached(self, partition: Partition) -> Access:
        """An access whose scans all see the state of this moment, and which holds that state."""
        raise NotImplementedError

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        """A write of kind zero changes nothing, but is refused as any other would be."""
        raise NotImplementedError

    def write_after(
        self, seq: uint64_t, partition: Partition, write: pointer[Write], apart: bint, sync: object
    ) -> bint:
        """Write what follows from a read at commit `seq`. False if that is out of date.

        With `apart`, the value is the parts that this access has given for the same key.
        """
        self.write(partition, write, sync)
        return True


class PresentAccess(Access):
    """If given, `renew` is called at the first use in a forked child, for a new tip."""

    def __init__(self, tip: Tip, renew: Callable[[], Tip] | None = None) -> None:
        self.tip = tip
        self.renew = renew
        self.born = tip.born

    def current(self) -> Tip:
        if self.renew is not None and self.tip.generation[0] != self.born:
            renew = self.renew
            tip: Tip = renew()
            self.tip, self.born = tip, tip.born
        return self.tip

    def read(self, partition: Partition, key: Slice, cut: pointer[Cut]) -> bytes | None:
        tip = self.current()
        view = tip.open_view()
        if partition.dropped:
            partition.check_live()
        seq = tip.seq
        asked = cython.declare(Cut)
        if cut != NULL:
            asked = cut[0]
        value = view.read(key, seq, NAN, cut)
        if value is None and tip.seq != seq:
            # The clock was read late: the value may have been renewed before it expired.
            pin = pin_present(tip)
            if cut != NULL:
                cut[0] = asked
            return tip.view_at(pin).read(key, pin.seq, pin.time, cut)
        return value

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        tip = self.current()
        pin = self.pin_live(tip, lens.partition)
        return open_scan(tip, pin, lens, start, stop, reverse, shape, owner)

    def frozen(self, partition: Partition) -> Access:
        tip = self.current()
        return PastAccess(tip, self.pin_live(tip, partition))

    def detached(self, partition: Partition) -> Access:
        return self.frozen(partition)

    def count_keys(self, lens: Lens, start: bytes, stop: bytes) -> int:
        return self.frozen(lens.partition).count_keys(lens, start, stop)

    def expiry(self, partition: Partition, key: bytes) -> float | None:
        return self.frozen(partition).expiry(partition, key)

    def pin_live(self, tip: Tip, partition: Partition) -> Pin:
        """The present, unless the keyspace is no part of it."""
        pin = pin_present(tip)
        partition.check_live()
        return pin

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        tip = self.current()
        to_sync = tip.sync_default if sync is None else tip.wants_sync(sync)
        if write.kind == 0:
            tip.check_writable()
            partition.check_live()
            return tip.seq
        return tip.commit_one(partition, write, to_sync)

    def write_after(
        self, seq: uint64_t, partition: Partition, write: pointer[Write], apart: bint, sync: object
    ) -> bint:
        tip = self.current()
        to_sync = tip.wants_sync(sync)
        size = encoded_size(write)
        record: Buffer = Buffer.__new__(Buffer)
        encode_op(write, record.extend(RECORD_HEAD + size) + RECORD_HEAD)
        cast(pointer[Op], record.data + RECORD_HEAD).apart = apart
        tip.prepare(False)
        tip.admit(size, 1)
        partition.check_live()
        if not tip.commit(record, 1, to_sync, False, seq, True):
            return False
        if to_sync:
            tip.sync()
        return True


class PastAccess(Access):
    """Reads the store's latest tables at its own sequence number, so it holds no files."""

    def __init__(self, tip: Tip, pin: Pin) -> None:
        self.tip = tip
        self.pin = pin

    def close(self) -> None:
        self.pin = cast(Pin, None)

    def check_open(self) -> cython.int:
        tip = self.tip
        tip.check_open()
        if self.pin is None:
            raise ClosedError("the snapshot is closed")
        return 0

    def read(self, partition: Partition, key: Slice, cut: pointer[Cut]) -> bytes | None:
        tip = self.tip
        self.check_open()
        pin = self.pin  # held, since another thread may close the snapshot meanwhile
        return tip.view_at(pin).read(key, pin.seq, pin.time, cut)

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        self.check_open()
        tip, pin = self.tip, self.pin
        return open_scan(tip, pin_twin(tip, pin), lens, start, stop, reverse, shape, owner)

    def frozen(self, partition: Partition) -> Access:
        self.check_open()
        return self

    def detached(self, partition: Partition) -> Access:
        self.check_open()
        tip, pin = self.tip, self.pin
        return PastAccess(tip, pin_twin(tip, pin))

    def count_keys(self, lens: Lens, start: bytes, stop: bytes) -> int:
        self.check_open()
        tip, pin = self.tip, self.pin
        return count_keys(tip, pin, lens, start, stop)

    def expiry(self, partition: Partition, key: bytes) -> float | None:
        self.check_open()
        tip, pin = self.tip, self.pin
        expires = tip.view_at(pin).expiry(slice_of(key), pin.seq)
        return expires if expires > pin.time else None
