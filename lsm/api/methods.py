"""The read and write methods that stores, keyspaces, snapshots, batches and transactions share.

The public classes inherit them, so that no interpreted frame stands between a caller and the
engine. A handle is an access, which says where its calls go, and a lens, which says how its keys
and values are encoded.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, Py_ssize_t, address, bint, cast, double, pointer
from cython.cimports.cpython.pyport import PY_SSIZE_T_MAX
from cython.cimports.libc.math import INFINITY
from cython.cimports.lsm.api.methods import SHORT_KEY, clamped_index
from cython.cimports.lsm.memtable.ops import DELETE_RANGE, DROP_KEYSPACE, Write, join_key
from cython.cimports.lsm.state.scan import ITEMS, KEYS, Shape
from cython.cimports.lsm.values.reader import Cut
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRING,
    MAX_USER_VALUE,
    PUT,
    slice_at,
    slice_of,
)

from lsm.base.options import seconds

if TYPE_CHECKING:
    from lsm.access.direct import Access, PresentAccess
    from lsm.api.cursor import open_cursor
    from lsm.state.partition import Lens
else:
    from cython.cimports.lsm.access.direct import PresentAccess
    from cython.cimports.lsm.api.cursor import open_cursor

WORTH_A_FLUSH = cython.declare(Py_ssize_t, 1 << 20)  # to spare a touch from copying the value


def write_of(prefix: bytes, kind: cython.int, key: bytes, value: bytes, time: double) -> Write:
    write = cython.declare(Write)
    write.kind, write.time = kind, time
    write.prefix, write.key, write.value = slice_of(prefix), slice_of(key), slice_of(value)
    return write


@cython.nonecheck(True)  # in case `__init__` never ran
@cython.cclass
class Handle:
    def __init__(self, access: Access, lens: Lens, owner: Any) -> None:
        self._access = access
        self._lens = lens
        self._owner = owner  # the store's handle, which closes it when dropped

    def fetch(self, access: Access, key: object, cut: pointer[Cut]) -> bytes | None:
        """The stored value, or None. With a `cut`, only that much of it."""
        encoded = self._lens.key_in(key)
        partition = self._lens.partition
        if len(encoded) > SHORT_KEY - 8:
            encoded = partition.prefix + encoded
            return access.read(partition, slice_of(encoded), cut)
        stored = cython.declare(cython.uchar[SHORT_KEY])
        end = join_key(slice_of(partition.prefix), slice_of(encoded), stored)
        return access.read(partition, slice_at(stored, end - address(stored[0])), cut)

    def length_of(self, key: object) -> Py_ssize_t:
        """Of the stored value, or -1."""
        cut = cython.declare(Cut, Cut(0, 0, 0, False))
        if self.fetch(self._access, key, address(cut)) is None:
            return -1
        return cut.size

    def bounds(self, start: object, stop: object, prefix: object) -> tuple[bytes, bytes]:
        lens = self._lens
        low: bytes = lens.stored(start, lens.partition.prefix)
        high: bytes = lens.stored(stop, lens.partition.end)
        if prefix is None:
            return low, high
        first, end = lens.prefix_bounds(prefix)
        return max(low, first), min(high, end)

    def open_scan(
        self, start: object, stop: object, prefix: object, reverse: bint, shape: Shape
    ) -> object:
        low, high = self.bounds(start, stop, prefix)
        return self._access.scan(self._lens, low, high, reverse, shape, self)

    def expiry_after(self, ttl: object) -> double:
        if ttl is None:
            return INFINITY
        tip = self._access.current()
        return seconds("ttl", ttl) + tip.clock.now()

    def submit(
        self, kind: cython.int, key: bytes, value: bytes, time: double, sync: object
    ) -> object:
        partition = self._lens.partition
        write = write_of(partition.prefix, kind, key, value, time)
        return self._access.write(partition, address(write), sync)

    def submit_after(
        self,
        seq: Any,
        kind: cython.int,
        key: bytes,
        value: bytes,
        apart: bint,
        time: double,
        sync: object,
    ) -> bint:
        """On the present, this writes nothing and returns False unless commit `seq` is the last."""
        access, partition = self._access, self._lens.partition
        write = write_of(partition.prefix, kind, key, value, time)
        return access.write_after(seq or 0, partition, address(write), apart, sync)

    def read_to_touch(self, key: bytes, cut: pointer[Cut]) -> bytes | None:
        """The value's parts if it has any that a commit can refer to, or else the value."""
        access = self._access
        cut[0] = Cut(0, PY_SSIZE_T_MAX, 0, True)
        return access.read(self._lens.partition, slice_of(key), cut)


@cython.nonecheck(True)
@cython.cclass
class ReadMethods(Handle):
    def get(self, key: object, default: object = None) -> object:
        """The value of `key`, or `default`.

        Cost: one lookup in each memtable and run, which usually reads one block at most.
        """
        value = self.fetch(self._access, key, NULL)
        return default if value is None else self._lens.value_out(cast(bytes, value))

    def __getitem__(self, key: Any) -> Any:
        value = self.fetch(self._access, key, NULL)
        if value is None:
            raise KeyError(key)
        return self._lens.value_out(cast(bytes, value))

    def __contains__(self, key: object) -> bool:
        found: bool = self.length_of(key) >= 0
        return found

    def get_many(self, keys: Any) -> list[Any]:
        """The values of `keys` in one state of the store, with None for those that are absent.

        Cost: a `get` for each key.
        """
        if isinstance(keys, (bytes, str)):
            raise TypeError("get_many takes an iterable of keys, not one key")
        access = self._access.frozen(self._lens.partition)
        values = []
        for key in keys:
            value = self.fetch(access, key, NULL)
            values.append(None if value is None else self._lens.value_out(value))
        return values

    def value_size(self, key: Any) -> Any:
        """How many bytes are stored for `key`, before any codec decodes them. None if it is absent.

        Cost: the lookup of a `get`. No large value is read.
        """
        length = self.length_of(key)
        return None if length < 0 else length

    def get_slice(self, key: Any, start: Any, stop: Any = None) -> Any:
        """`value[start:stop]` of the bytes stored for `key`, undecoded. None if it is absent.

        As in any slice, a negative bound counts from the end, and one past an end stops there.

        Cost: the lookup of a `get`. Of a large value, it reads the pieces of 64 KiB that it needs.
        """
        cut = cython.declare(Cut, Cut(0, PY_SSIZE_T_MAX, 0, False))
        if start is not None:
            cut.start = clamped_index(start, NULL)
        if stop is not None:
            cut.stop = clamped_index(stop, NULL)
        return self.fetch(self._access, key, address(cut))

    def scan(
        self, start: Any = None, stop: Any = None, *, prefix: Any = None, reverse: bint = False
    ) -> Any:
        """Iterate over the (key, value) pairs with `start <= key < stop`, within `prefix`.

        The scan sees the state at this call, and is a snapshot until it ends, is closed or is
        dropped.

        Cost: a seek in each memtable and run, then a step for each version in the range.
        """
        return self.open_scan(start, stop, prefix, reverse, ITEMS)

    def scan_keys(
        self, start: Any = None, stop: Any = None, *, prefix: Any = None, reverse: bint = False
    ) -> Any:
        """Like `scan`, but the keys alone. Cost: a `scan` that copies and decodes no value."""
        return self.open_scan(start, stop, prefix, reverse, KEYS)

    def count(self, start: Any = None, stop: Any = None, *, prefix: Any = None) -> Any:
        """Exactly how many keys there are with `start <= key < stop`, within `prefix`.

        Cost: what has changed in the range since it was compacted, and the blocks that hold a
        bound, an expired key or kept versions.
        """
        low, high = self.bounds(start, stop, prefix)
        return self._access.count_keys(self._lens, low, high)

    def cursor(self) -> Any:
        """A cursor over the state at this call, with `seek`, `first`, `last`, `next` and `prev`.

        Cost: constant. It is a snapshot until it is closed or dropped.
        """
        lens = self._lens
        return open_cursor(self._access.detached(lens.partition), lens, self)

    def _resumable_scan(self, start: Any, stop: Any, prefix: Any, keys_only: bint) -> Any:
        lens = self._lens
        low, high = self.bounds(start, stop, prefix)
        cursor = open_cursor(self._access.detached(lens.partition), lens, self)
        cursor.low, cursor.high, cursor.shape = low, high, KEYS if keys_only else ITEMS
        return cursor

    def expiry(self, key: Any) -> Any:
        """The `clock` time at which `key` expires, or None if it never does. KeyError if absent.

        Cost: that of a `get`, with no value copied.
        """
        lens = self._lens
        expires = self._access.expiry(lens.partition, lens.partition.prefix + lens.key_in(key))
        if expires is None:
            raise KeyError(key)
        return expires if expires < INFINITY else None

    def _scan_all(self, shape: Shape, reverse: bint) -> Any:
        return self.open_scan(None, None, None, reverse, shape)


@cython.nonecheck(True)
@cython.cclass
class WriteMethods(Handle):
    def put(self, key: Any, value: Any, *, ttl: Any = None, sync: Any = None) -> Any:
        """Set the value of `key`. With a `ttl`, it is gone after that long.

        Cost: the size of the key and value, and a sync if one is asked for.
        """
        stored_key, stored_value = self._lens.key_in(key), self._lens.value_in(value)
        if ttl is None:
            return self.submit(PUT, stored_key, stored_value, 0, sync)
        expires = self.expiry_after(ttl)
        kind: cython.int = EXPIRING if expires < INFINITY else PUT
        return self.submit(kind, stored_key, stored_value, expires, sync)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.submit(PUT, self._lens.key_in(key), self._lens.value_in(value), 0, None)

    def delete(self, key: Any, *, sync: Any = None) -> Any:
        """Remove `key`, if it is there. Cost: that of a `put`."""
        return self.submit(DELETE, self._lens.key_in(key), b"", 0, sync)

    def __delitem__(self, key: Any) -> None:
        stored = self._lens.key_in(key)
        self.submit(0, b"", b"", 0, None)
        if isinstance(self, ReadMethods) and self.length_of(key) < 0:
            raise KeyError(key)
        self.submit(DELETE, stored, b"", 0, None)

    def delete_range(self, start: Any, stop: Any, *, sync: Any = None) -> Any:
        """Remove the keys with `start <= key < stop`. None is an open end.

        Cost: that of a `put`, however many keys it removes.
        """
        lens = self._lens
        low = b"" if start is None else lens.key_in(start)
        high = lens.stored(stop, lens.partition.end)
        kind: cython.int = DELETE_RANGE if lens.partition.prefix + low < high else 0
        return self.submit(kind, low, high, 0, sync)

    def delete_prefix(self, prefix: Any, *, sync: Any = None) -> Any:
        """Remove the keys that start with `prefix`. Cost: that of a `delete_range`."""
        lens = self._lens
        low, high = lens.prefix_bounds(prefix)
        return self.submit(DELETE_RANGE, low[len(lens.partition.prefix) :], high, 0, sync)

    def append(self, key: Any, suffix: Any, *, sync: Any = None) -> Any:
        """Add `suffix` to the value of `key` without reading it. The key keeps its expiry.

        Cost: that of a `put` of the suffix.
        """
        lens = self._lens
        if lens.value_codec is not None and lens.partition.values != "str":
            raise TypeError(f"append needs bytes or str values, not {lens.partition.values} ones")
        return self.submit(APPEND, lens.key_in(key), lens.value_in(suffix), 0, sync)

    def _drop(self) -> Any:
        return self.submit(DROP_KEYSPACE, b"", self._lens.partition.end, 0, None)

    # A read and then a write. In a transaction that is all. On the present, the write is made only
    # if no commit has come since before the read. If one has, these return NotImplemented with
    # nothing changed, and the caller does the same in a transaction.

    def _try_touch(self, key: Any, ttl: Any, sync: Any) -> Any:
        lens = self._lens
        encoded, expires = lens.key_in(key), self.expiry_after(ttl)
        stored: bytes = lens.partition.prefix + encoded
        seq = self.submit(0, b"", b"", 0, sync)
        cut = cython.declare(Cut)
        value = self.read_to_touch(stored, address(cut))
        if (
            value is not None
            and len(value) >= WORTH_A_FLUSH
            and type(self._access) is PresentAccess
        ):
            tip = self._access.current()
            if len(value) >= tip.large_value_size and not cut.as_parts:
                upkeep = tip.upkeep
                upkeep.flush_if_free()  # which sets the value apart, mostly without a copy
                seq = self.submit(0, b"", b"", 0, sync)
                value = self.read_to_touch(stored, address(cut))
        if value is None:
            return False
        if cut.size > MAX_USER_VALUE:
            raise ValueError("touch puts the value again, but appends have taken it past 256 MiB")
        kind: cython.int = EXPIRING if expires < INFINITY else PUT
        done: bint = self.submit_after(seq, kind, encoded, value, cut.as_parts, expires, sync)
        return True if done else NotImplemented

    def _try_popitem(self) -> Any:
        lens = self._lens
        seq = self.submit(0, b"", b"", 0, None)
        typed: bint = lens.decode_key is not None or lens.decode_value is not None
        plain: Lens = Lens(lens.partition, None, None) if typed else lens
        start, stop = lens.partition.prefix, lens.partition.end
        scan: Any = self._access.scan(plain, start, stop, False, ITEMS, self)
        pair = next(scan, None)
        scan = None  # or its snapshot would keep the version that is about to be deleted
        if pair is None:
            raise KeyError("popitem(): there are no keys")
        item = (lens.key_out(pair[0]), lens.value_out(pair[1])) if typed else pair
        done: bint = self.submit_after(seq, DELETE, pair[0], b"", False, 0, None)
        return item if done else NotImplemented
