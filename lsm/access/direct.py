"""Where a handle's reads and writes go: to the present, or to a snapshot.

Batches and transactions are accesses too. An access deals in stored keys and plain bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import cython
from cython import bint, cast, pointer
from cython.cimports.libc.math import NAN
from cython.cimports.lsm.memtable.ops import Write
from cython.cimports.lsm.state.scan import Shape
from cython.cimports.sstable.entry import Slice

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.state.partition import Lens, Partition
    from lsm.state.pins import Pin
    from lsm.state.scan import open_scan
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.state.scan import open_scan


class Access:
    def __init__(self, tip: Tip) -> None:
        self.tip = tip

    def current(self) -> Tip:
        """The tip to use for a call that is beginning."""
        return self.tip

    def read(self, partition: Partition, key: Slice) -> bytes | None:
        """The value, or None."""
        raise NotImplementedError

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        raise NotImplementedError

    def frozen(self, partition: Partition) -> Access:
        """An access in which several reads see one state."""
        raise NotImplementedError

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        """A write of kind zero changes nothing, but is refused as any other would be."""
        raise NotImplementedError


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

    def read(self, partition: Partition, key: Slice) -> bytes | None:
        tip = self.current()
        view = tip.open_view()
        if partition.dropped:
            partition.check_live()
        seq = tip.seq
        value = view.read(key, seq, NAN)
        if value is None and tip.seq != seq:
            # The clock was read late: the value may have been renewed before it expired.
            pin = tip.pin_present()
            return tip.view_at(pin).read(key, pin.seq, pin.time)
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

    def pin_live(self, tip: Tip, partition: Partition) -> Pin:
        """The present, unless the keyspace is no part of it."""
        pin = tip.pin_present()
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

    def read(self, partition: Partition, key: Slice) -> bytes | None:
        tip = self.tip
        self.check_open()
        pin = self.pin  # held, since another thread may close the snapshot meanwhile
        return tip.view_at(pin).read(key, pin.seq, pin.time)

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        self.check_open()
        tip, pin = self.tip, self.pin
        return open_scan(tip, tip.pin_twin(pin), lens, start, stop, reverse, shape, owner)

    def frozen(self, partition: Partition) -> Access:
        self.check_open()
        return self
