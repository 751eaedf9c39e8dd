"""Uncommitted writes as their net effect: range deletes first, then one entry for each key.

Once they are kept in order, each change also leaves a link [key, earlier write, its size, next] at
the end of a chain. A scan holds the link that was last when it began, and so can undo what came
later. The links that no scan holds are freed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import address, bint, cast, double, pointer, size_t, sizeof
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    MAX_COMMIT,
    MAX_RECORD,
    RECORD_HEAD,
    Op,
    Write,
    encode_op,
    encoded_size,
    next_op,
    op_key,
    op_value,
)
from cython.cimports.lsm.state.range_deletes import Stretch
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRING,
    MAX_USER_VALUE,
    NEVER,
    PUT,
    STAMP_SIZE,
    after,
    is_stamped,
    load_time,
    slice_of,
    to_bytes,
)

from lsm.access.sorted_keys import SortedKeys

if TYPE_CHECKING:
    from lsm.state.range_deletes import RangeDeletes, Tombstone
    from lsm.state.spans import Spans
    from lsm.values.reader import ValueReader
    from sstable.memory import Buffer
else:
    from cython.cimports.lsm.state.range_deletes import Tombstone


def check_size(user_bytes: size_t, count: size_t) -> cython.int:
    """Refuse a commit of `count` operations with so many bytes of keys and values."""
    if user_bytes > MAX_COMMIT:
        raise ValueError("one commit holds at most 1 GiB: split it, or use ingest()")
    if user_bytes + count * (sizeof(Op) + STAMP_SIZE + 5) > MAX_RECORD:
        raise ValueError(f"{count:,} operations are too many for one commit: use ingest()")
    return 0


class Pending:
    def __init__(self, kind: cython.int, value: bytes | bytearray, expires: double) -> None:
        self.kind = kind
        self.value = value  # a bytearray once it has been appended to
        self.expires = expires
        self.parts: bytes | None = None  # where the store has the same value already


class WriteSet:
    def __init__(self) -> None:
        self.writes: dict[bytes, Pending] = {}
        self.ranges: RangeDeletes | None = None
        self.ordered: Any = None  # the keys of `writes`, once something needs them in order
        self.undo: list[Any] | None = None  # the last link
        self.emptied: Spans | None = None  # where scans have found nothing, nor would now
        self.size: size_t = 0
        self.has_appends = self.has_parts = False

    def add(self, write: pointer[Write], now: double) -> cython.int:
        key = to_bytes(write.prefix) + to_bytes(write.key)
        earlier: Pending | None = self.writes.get(key)
        extends: bint = (
            write.kind == APPEND
            and earlier is not None
            and not (
                earlier.kind == DELETE or (earlier.kind == EXPIRING and earlier.expires <= now)
            )
        )
        size: size_t = self.size + write.value.size
        if earlier is None or write.kind == DELETE_RANGE:
            size += write.key.size
        elif not extends:
            size -= len(earlier.value)
        check_size(size, self.count() + 1)
        if write.kind == DELETE_RANGE:
            self.size = size
            return self.delete_range(key, to_bytes(write.value))
        if self.undo is not None:
            self.note_change(key, earlier)
            if self.emptied is not None and write.kind != DELETE:
                self.emptied.remove_key(slice_of(key))
        if extends and earlier is not None:
            if len(earlier.value) + write.value.size > MAX_USER_VALUE:
                raise ValueError("within one commit a value may grow to 256 MiB at most")
            value = earlier.value
            grown = bytearray(value) if type(value) is bytes else value
            grown += to_bytes(write.value)
            earlier.value, earlier.parts = grown, None
        else:
            on_nothing: bint = write.kind == APPEND and (
                earlier is not None or self.is_deleted(key)
            )
            kind: cython.int = PUT if on_nothing else write.kind
            self.writes[key] = Pending(kind, to_bytes(write.value), write.time)
            self.has_appends |= kind == APPEND
            if earlier is None and self.ordered is not None:
                self.ordered.add(key)
        self.size = size
        return 0

    def note_change(self, key: bytes, earlier: Pending | None) -> cython.int:
        last = self.undo
        if last is not None:
            link = [key, earlier, 0 if earlier is None else len(earlier.value), None]
            last[3] = self.undo = link
        return 0

    def add_ops(self, op: pointer[Op], end: pointer[Op], now: double) -> cython.int:
        write = cython.declare(Write)
        while op < end:
            write.kind, write.key, write.value, write.time = op.kind, op_key(op), op_value(op), 0
            write.prefix = write.key
            write.prefix.size = 1  # as good as the real one, for counting bytes
            write.key = after(write.key, 1)
            if is_stamped(op.kind):
                write.time = load_time(write.value.data)
                write.value = after(write.value, STAMP_SIZE)
            self.add(address(write), now)
            op = next_op(op)
        return 0

    def delete_range(self, start: bytes, stop: bytes) -> cython.int:
        for key in self.keys_between(start, stop):
            self.note_change(key, self.writes[key])
            freed: size_t = len(key) - 1 + len(self.writes.pop(key).value)
            self.size -= min(self.size, freed)
            self.ordered.remove(key)
        if self.ranges is None:
            self.ranges = RangeDeletes()
        self.note_change(b"", None)  # which is no key, but shows that something has changed
        return self.ranges.add(Tombstone(start, stop, len(self.ranges.tombstones) + 1))

    def is_deleted(self, key: bytes) -> bint:
        """Whether one of these range deletes covers `key`."""
        return self.ranges is not None and self.ranges.hidden_below(slice_of(key), NEVER) != 0

    def stretch_from(self, key: bytes, reverse: bint, deletes: size_t) -> tuple[bool, bytes | None]:
        """Whether the first so many range deletes cover a scan from `key`, and up to where."""
        if self.ranges is None or not deletes:
            return False, None
        stretch = cython.declare(Stretch)
        cover = self.ranges.cover_from(slice_of(key), reverse, deletes, address(stretch))
        edge = stretch.start if reverse else stretch.stop
        found = to_bytes(edge) if edge.data else None
        return cover is not None, found

    def prepare_for_scans(self) -> None:
        if self.ordered is None:
            self.ordered = SortedKeys(self.writes)
        if self.undo is None:
            self.emptied = Spans()
            self.undo = [b"", None, 0, None]

    def keys_between(self, start: bytes, stop: bytes) -> list[bytes]:
        if not self.writes:
            return []
        if self.ordered is None:
            self.ordered = SortedKeys(self.writes)
        return list(self.ordered.between(start, stop))

    def count(self) -> size_t:
        return len(self.writes) + (0 if self.ranges is None else len(self.ranges.tombstones))

    def record(self, values: ValueReader | None) -> Buffer:
        """A value that is in one of the files of `values` is logged as a reference."""
        record: Buffer = Buffer()
        record.extend(RECORD_HEAD)
        write = cython.declare(Write)
        write.prefix = slice_of(b"")
        tombstone: Tombstone
        for tombstone in [] if self.ranges is None else self.ranges.tombstones:
            write.kind = DELETE_RANGE
            write.key, write.value = slice_of(tombstone.start), slice_of(tombstone.stop)
            encode_op(address(write), record.extend(encoded_size(address(write))))
        pending: Pending
        for key, pending in self.writes.items():
            parts = pending.parts
            apart: bint = parts is not None and values is not None and values.lists(slice_of(parts))
            value: bytes = cast(bytes, parts) if apart else bytes(pending.value)
            write.kind, write.time = pending.kind, pending.expires
            write.key, write.value = slice_of(key), slice_of(value)
            out = record.extend(encoded_size(address(write)))
            encode_op(address(write), out)
            cast(pointer[Op], out).apart = apart
        return record
