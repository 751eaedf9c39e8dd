"""Where a handle's reads and writes go: to the present, or to a snapshot.

Batches and transactions are accesses too. An access deals in stored keys and plain bytes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import bint, cast, pointer
from cython.cimports.libc.math import NAN
from cython.cimports.lsm.memtable.ops import Write
from cython.cimports.lsm.state.scan import Shape
from cython.cimports.sstable.entry import Slice

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.state.partition import Lens, Partition
    from lsm.state.pins import Pin, new_pin
    from lsm.state.scan import open_scan
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.state.pins import new_pin
    from cython.cimports.lsm.state.scan import open_scan


class Access:
    def __init__(self, tip: Tip) -> None:
        self.tip = tip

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
    def follow(self, follower: Any, store: Any) -> None:
        """Move a read-only handle on to a newer `store`, in one step."""
        earlier = follower.store  # freed after it
        store.catalog.succeed(follower.store.catalog, store.tip.seq)
        follower.store, self.tip = store, store.tip
        del earlier

    def read(self, partition: Partition, key: Slice) -> bytes | None:
        if partition.dropped:
            partition.check_live()
        tip = self.tip
        view = tip.open_view()
        seq = tip.seq
        value = view.read(key, seq, NAN)
        if value is None and tip.seq != seq:
            # The clock was read late: the value may have been renewed before it expired.
            pin = tip.pin_present()
            return tip.open_view().read(key, pin.seq, pin.time)
        return value

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        lens.partition.check_live()
        tip = self.tip
        return open_scan(tip, tip.pin_present(), lens, start, stop, reverse, shape, owner)

    def frozen(self, partition: Partition) -> Access:
        partition.check_live()
        tip = self.tip
        return PastAccess(tip, tip.pin_present())

    def write(self, partition: Partition, write: pointer[Write], sync: object) -> int | None:
        tip = self.tip  # held, since `follow` may replace it meanwhile
        to_sync = tip.sync_default if sync is None else tip.wants_sync(sync)
        if write.kind == 0:
            partition.check_live()
            tip.check_writable()
            return tip.seq
        return tip.commit_one(partition, write, to_sync)


def twin_of(pin: Pin) -> Pin:
    """Another pin on the same state, in the name of the present caller."""
    twin = new_pin()
    twin.seq, twin.time, twin.created = pin.seq, pin.time, pin.created
    pins = pin.pins
    pins.add(twin)
    return twin


class PastAccess(Access):
    """Reads the store's latest tables at its own sequence number, so it holds no files."""

    def __init__(self, tip: Tip, pin: Pin) -> None:
        self.tip = tip
        self.pin = pin

    def close(self) -> None:
        self.pin = cast(Pin, None)

    def check_open(self) -> cython.int:
        tip = self.tip
        tip.open_view()
        if self.pin is None:
            raise ClosedError("the snapshot is closed")
        return 0

    def read(self, partition: Partition, key: Slice) -> bytes | None:
        tip = self.tip
        self.check_open()
        pin = self.pin  # held, since another thread may close the snapshot meanwhile
        return tip.open_view().read(key, pin.seq, pin.time)

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bint, shape: Shape, owner: object
    ) -> object:
        self.check_open()
        pin = self.pin
        return open_scan(self.tip, twin_of(pin), lens, start, stop, reverse, shape, owner)

    def frozen(self, partition: Partition) -> Access:
        self.check_open()
        return self
