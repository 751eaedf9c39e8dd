"""Everything that a reader needs, swapped whole: memtables, runs of tables, and range deletes.

Sources are listed newest first, and a key's versions in one are all newer than those in the next.
Only the first memtable and the range deletes still grow, by commits that a reader's sequence
number leaves out.

A read needs no registered snapshot: it is done with the memtables, whose newest versions may be
overwritten, before it first lets go of the GIL.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, Py_ssize_t, bint, cast, double, pointer, size_t, sizeof
from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
from cython.cimports.libc.math import INFINITY, isnan
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.memtable.arena import home_slot
from cython.cimports.lsm.values.reader import Cut, fit
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRED,
    EXPIRING,
    MAX_USER_VALUE,
    NEVER,
    PUT,
    TOO_OLD,
    Entry,
    Slice,
    after,
    content_of,
    hash_key,
    is_absent,
    key_of,
    last_delta_of,
    newest_seq,
    prefetch,
    slice_at,
    slice_of,
    time_of,
    to_bytes,
    value_of,
)
from cython.cimports.sstable.parts import Part, first_part, inline_part, next_part, parts_size

from lsm.errors import SnapshotTooOldError

if TYPE_CHECKING:
    from lsm.disk.manifest import Manifest
    from lsm.memtable.arena import Memtable
    from lsm.state.clock import Clock
    from lsm.state.gaps import Gaps
    from lsm.state.joins import Joined, Joins
    from lsm.state.range_deletes import RangeDeletes
    from lsm.values.reader import ValueReader
    from sstable.run import Run
else:
    from cython.cimports.lsm.memtable.arena import Memtable
    from cython.cimports.sstable.run import Run

MANY_APPENDS = cython.declare(cython.Py_ssize_t, 8)


def too_old(marker: pointer[Entry], seq: uint64_t) -> Exception:
    return SnapshotTooOldError(
        f"max_versions has dropped this key's versions {marker.seq} to {newest_seq(marker)},"
        f" and the state at {seq} needs one of them"
    )


def as_parts(plain: bytes) -> bytes:
    """Bytes of any length, as parts that hold them."""
    data = slice_of(plain)
    count: size_t = (data.size + MAX_USER_VALUE - 1) // MAX_USER_VALUE
    parts: bytes = PyBytes_FromStringAndSize(NULL, count * sizeof(Part) + data.size)
    part = first_part(slice_of(parts))
    while data.size:
        part[0] = inline_part(min(data.size, cast(size_t, MAX_USER_VALUE)))
        memcpy(part + 1, data.data, part.size)
        data, part = after(data, part.size), next_part(part)
    return parts


class View:
    """A read's `time` is its snapshot's, or NaN for the present."""

    def __init__(
        self,
        memtables: tuple[Memtable, ...],
        runs: tuple[Run, ...],
        values: ValueReader,
        ranges: RangeDeletes,
        manifest: Manifest,
        lease: Any,
        clock: Clock,
    ) -> None:
        self.memtables = memtables
        self.runs = runs
        self.values = values
        self.ranges = ranges
        self.manifest = manifest  # what is durable: the tables, as the runs here hold them open
        self.clock = clock
        self.lease = lease  # keeps those tables from being deleted
        self.gaps = Gaps()
        self.joins = Joins()

    def inherit(self, earlier: View) -> View:
        """Share what readers of the same store have worked out. It holds by sequence number."""
        self.gaps, self.joins = earlier.gaps, earlier.joins
        return self

    def with_memtables(self, memtables: Any) -> View:
        view: View = View(
            memtables, self.runs, self.values, self.ranges, self.manifest, self.lease, self.clock
        )
        return view.inherit(self)

    def find(self, key: Slice, key_hash: uint64_t, seq: uint64_t) -> pointer[Entry]:
        """The newest version at or below `seq`, valid until Python code next runs."""
        entry: pointer[Entry] = NULL
        # Each source starts with a cache miss. Asked for together, they cost about as much as one.
        for memtable in self.memtables:
            prefetch(home_slot(cast(Memtable, memtable), key_hash))
        for run in self.runs:
            cast(Run, run).prepare(key_hash)
        for memtable in self.memtables:
            entry = cast(Memtable, memtable).find(key, key_hash, seq)
            if entry != NULL:
                return entry
        for run in self.runs:
            entry = cast(Run, run).find(key, key_hash, seq)
            if entry != NULL:
                break
        return entry

    def read(self, key: Slice, seq: uint64_t, time: double, cut: pointer[Cut]) -> bytes | None:
        """The value of `key`, or None. With a `cut`, only that much of it."""
        floor = self.ranges.hidden_below(key, seq)
        entry = self.find(key, hash_key(key), seq)
        if entry == NULL:
            return None
        if entry.kind == PUT and entry.seq >= floor and not entry.apart and cut == NULL:
            return to_bytes(value_of(entry))
        return self.resolve(entry, seq, floor, time, cut)

    def resolve(
        self, entry: pointer[Entry], seq: uint64_t, floor: uint64_t, time: double, cut: pointer[Cut]
    ) -> bytes | None:
        """The value that a key's newest version stands for, where those below `floor` are gone."""
        if is_absent(entry.kind) or newest_seq(entry) < floor:
            return None
        if entry.kind == TOO_OLD:
            raise too_old(entry, seq)
        if entry.kind == APPEND:
            joined = self.join(entry, seq, floor, True)
            expired: bint = joined.expires < INFINITY and self.has_expired(joined.expires, time)
            return None if expired else self.value_of_joined(joined, cut)
        expires: double = time_of(entry) if entry.kind == EXPIRING else INFINITY
        # The clock is foreign code, so what is needed of the entry is copied first.
        if entry.apart:
            parts = to_bytes(content_of(entry))
            if expires < INFINITY and self.has_expired(expires, time):
                return None
            return self.take(slice_of(parts), True, cut)
        value = self.take(content_of(entry), False, cut)
        return None if expires < INFINITY and self.has_expired(expires, time) else value

    def take(self, content: Slice, apart: bint, cut: pointer[Cut]) -> bytes:
        """What a read asks for of an entry's content, which is copied before any file is read."""
        if cut == NULL:
            return self.values.read(to_bytes(content)) if apart else to_bytes(content)
        fit(cut, parts_size(content) if apart else content.size)
        cut.as_parts &= apart and content.size < cut.size and self.values.lists(content)
        if cut.as_parts:
            return to_bytes(content)
        if apart and cut.start < cut.stop:
            return self.values.read(to_bytes(content), cut.start, cut.stop)
        return to_bytes(slice_at(content.data + (0 if apart else cut.start), cut.stop - cut.start))

    def value_of_joined(self, joined: Joined, cut: pointer[Cut]) -> bytes:
        value = cast(bytes, joined.value)
        if cut == NULL and not joined.apart:
            return value
        return self.take(slice_of(value), joined.apart, cut)

    def join(
        self, entry: pointer[Entry], seq: uint64_t, floor: uint64_t, with_value: bint
    ) -> Joined:
        """What an append makes of the versions below it, whether or not that has expired."""
        key: bytes = to_bytes(key_of(entry))
        newest: uint64_t = entry.seq
        known = self.joins.find(key, newest, with_value)
        usable: bint = known is not None and (
            not known.apart or self.values.lists(slice_of(cast(bytes, known.value)))
        )
        if usable and known.seq == newest:
            return known
        key_hash = hash_key(slice_of(key))
        below: uint64_t = newest - 1
        written: double = time_of(entry)
        suffix = to_bytes(content_of(entry)) if with_value else None
        plain: Py_ssize_t = 0 if entry.apart else -1  # the pieces from here on are parts, if any
        # Only now, with the entry copied: a new list may set off the garbage collector.
        pieces: list[Any] = [suffix]
        stamps = [(written, newest)]
        expires: double = INFINITY
        last_delta: uint64_t = NEVER
        is_gone: bint = False
        while True:
            entry = self.find(slice_of(key), key_hash, below)
            if entry == NULL or entry.kind == DELETE or newest_seq(entry) < floor:
                break
            if entry.kind == TOO_OLD:
                raise too_old(entry, seq)
            if entry.kind == EXPIRED:
                expires, last_delta, is_gone = time_of(entry), last_delta_of(entry), True
                break
            is_known: bint = usable and known.seq == entry.seq
            apart: bint = known.apart if is_known else entry.apart
            if apart and plain < 0:
                plain = len(pieces)
            piece = known.value if is_known else to_bytes(content_of(entry)) if with_value else None
            pieces.append(
                as_parts(cast(bytes, piece)) if with_value and plain >= 0 and not apart else piece
            )
            if is_known:
                expires = known.expires
                break
            if entry.kind != APPEND:
                expires = time_of(entry) if entry.kind == EXPIRING else INFINITY
                break
            written, below = time_of(entry), entry.seq - 1
            stamps.append((written, below + 1))
        if expires < INFINITY:
            late = len(stamps) - 1  # the first append after the expiry starts a new value
            while late >= 0 and stamps[late][0] < expires and stamps[late][1] <= last_delta:
                late -= 1
            if late >= 0:
                del pieces[late + 1 :]
                expires, is_gone = INFINITY, False
        joined: Joined = Joined.__new__(Joined)
        if is_gone:  # and not kept: it does not say which later appends go with it
            joined.seq, joined.expires = newest, -INFINITY
            return joined
        joined.apart = with_value and 0 <= plain < len(pieces)
        if joined.apart:
            for at in range(plain):
                pieces[at] = as_parts(pieces[at])
        pieces.reverse()
        joined.seq, joined.expires = newest, expires
        joined.value = b"".join(pieces) if with_value else None
        if known is not None or len(stamps) >= MANY_APPENDS:
            self.joins.keep(key, joined, known)
        return joined

    def has_expired(self, expires: double, time: double) -> bint:
        return expires <= (self.clock.now() if isnan(time) else time)

    def expiry(self, key: Slice, seq: uint64_t) -> double:
        """Until when `key` has a value in the state at `seq`: infinite for ever or for never."""
        floor = self.ranges.hidden_below(key, seq)
        entry = self.find(key, hash_key(key), seq)
        if entry == NULL or is_absent(entry.kind) or newest_seq(entry) < floor:
            return -INFINITY
        if entry.kind == TOO_OLD:
            raise too_old(entry, seq)
        if entry.kind == APPEND:
            return self.join(entry, seq, floor, False).expires
        return time_of(entry) if entry.kind == EXPIRING else INFINITY

    def versions(self, key: bytes, seq: uint64_t) -> list[tuple[int, str, bytes | None]]:
        """What is stored for `key` at or below `seq`, with the range deletes that hide it."""
        found: list[tuple[int, str, bytes | None]] = []
        key_hash = hash_key(slice_of(key))
        while True:
            entry = self.find(slice_of(key), key_hash, seq)
            if entry == NULL:
                return found
            kind: cython.int = DELETE if is_absent(entry.kind) else entry.kind
            written: uint64_t = entry.seq
            value = None if kind == DELETE else self.take(content_of(entry), entry.apart, NULL)
            if kind != TOO_OLD:
                first_hider: uint64_t = 0
                hider = self.ranges.hidden_below(slice_of(key), seq)
                while hider > written:
                    first_hider = hider
                    hider = self.ranges.hidden_below(slice_of(key), hider - 1)
                if first_hider:
                    found.append((first_hider, "delete", None))
                name = "delete" if kind == DELETE else "append" if kind == APPEND else "put"
                found.append((written, name, value))
            seq = written - 1
