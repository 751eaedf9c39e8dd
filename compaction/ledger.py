"""Works out, while a table is written, what it would shed later. See `tables.Garbage`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, cast, double, pointer, size_t, sizeof
from cython.cimports.compaction.ledger import EXPIRY_BANDS, STRIPES, Band, Cell
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.libc.math import log2
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRING,
    NEVER,
    Entry,
    hash_key,
    key_of,
    size_of,
    time_of,
    to_bytes,
)
from cython.cimports.sstable.parts import value_length

from compaction.horizon import Horizon
from compaction.tables import Debt, Garbage

if TYPE_CHECKING:
    from compaction.surroundings import pack_seqs
    from sstable.memory import Buffer
else:
    from cython.cimports.compaction.surroundings import pack_seqs

MAX_SAMPLES = cython.declare(size_t, 384)
MAX_SAMPLE_BYTES = cython.declare(size_t, 1 << 20)


def choose_marks(horizon: Horizon, last_seq: int) -> list[int]:
    """Sequence numbers at which readers are likely to go: snapshots, then even steps."""
    marks = set(horizon.snapshots[:: len(horizon.snapshots) // 9 + 1])
    marks.add(horizon.watermark)
    steps = STRIPES - len(marks)
    span = max(0, last_seq - horizon.watermark)
    marks.update([horizon.watermark + span * step // steps for step in range(1, steps)])
    return sorted(marks)


class Ledger:
    """Versions whose lives start between the same two marks, and end so too, are one debt."""

    if TYPE_CHECKING:
        cells: pointer[Cell]
        bands: pointer[Band]

    def __init__(self, horizon: Horizon, last_seq: int) -> None:
        self.marks = pack_seqs(choose_marks(horizon, last_seq))
        self.watermark = horizon.watermark
        self.clock = horizon.clock
        self.hiders = Buffer()
        self.samples = Buffer()  # entries without their values
        self.sample_mask: uint64_t = 0
        self.sample_count: size_t = 0
        self.last_hider: uint64_t = 0

    def sample(self, entry: pointer[Entry], key_hash: uint64_t) -> cython.int:
        """Meet a key's newest version. Sampling by hash is blind to patterns in the keys."""
        self.only_deltas = True
        if key_hash >> 32 & self.sample_mask:
            return 0
        copy = cast(pointer[Entry], self.samples.extend(sizeof(Entry) + entry.key_size))
        memmove(copy, entry, sizeof(Entry) + entry.key_size)
        copy.value_size = 0
        self.sample_count += 1
        if self.sample_count > MAX_SAMPLES or self.samples.size > MAX_SAMPLE_BYTES:
            self.sample_mask = 2 * self.sample_mask + 1
            at = self.samples.data
            end = at + self.samples.size
            self.samples.size = self.sample_count = 0
            while at < end:
                copy = cast(pointer[Entry], at)
                at += size_of(copy)
                if not hash_key(key_of(copy)) >> 32 & self.sample_mask:
                    memmove(self.samples.extend(size_of(copy)), copy, size_of(copy))
                    self.sample_count += 1
        return 0

    def record(self, entry: pointer[Entry], until: uint64_t, hidden_at: uint64_t) -> cython.int:
        size: size_t = entry.key_size + (value_length(entry) if entry.apart else entry.value_size)
        if until != NEVER:
            # What only deltas supersede lives on in them, all but its key.
            folds: cython.bint = self.only_deltas and until != hidden_at
            self.owe(entry.seq, until, entry.key_size if folds else size)
        elif entry.kind == EXPIRING and time_of(entry) > self.clock:
            self.owe_at(time_of(entry), size)
        elif entry.seq > self.watermark and entry.kind in (DELETE, EXPIRING):
            self.owe(entry.seq, entry.seq, size)
        self.only_deltas &= entry.kind == APPEND
        if hidden_at != NEVER and hidden_at != self.last_hider:
            self.last_hider = hidden_at
            self.hiders.append(address(hidden_at), 8)
        return 0

    def owe(self, seq: uint64_t, until: uint64_t, size: size_t) -> cython.void:
        marks = cast(pointer[uint64_t], self.marks.data)
        count: size_t = self.marks.size // 8
        stripe = count_below(marks, count, seq) * STRIPES + count_below(marks, count, until)
        cell = address(self.cells[stripe])
        cell.seq = min(cell.seq, seq) if cell.size else seq
        cell.until = max(cell.until, until)
        cell.size += size

    def owe_at(self, expires: double, size: size_t) -> cython.void:
        # Four bands for each doubling of the time left, from a millisecond on.
        place: double = 4 * (log2(expires - self.clock) + 10)
        band = address(self.bands[cast(size_t, min(max(place, 0.0), EXPIRY_BANDS - 1.0))])
        band.expires = max(band.expires, expires) if band.size else expires
        band.size += size

    def garbage(self) -> Garbage:
        hiders = cast(pointer[uint64_t], self.hiders.data)
        debts = []
        expiries = []
        i: size_t
        for i in range(STRIPES * STRIPES):
            if self.cells[i].size:
                debts.append(Debt(self.cells[i].seq, self.cells[i].until, self.cells[i].size))
        for i in range(EXPIRY_BANDS):
            if self.bands[i].size:
                expiries.append((self.bands[i].expires, self.bands[i].size))
        return Garbage(
            debts=tuple(debts),
            expiries=tuple(expiries),
            hiders=tuple(sorted({hiders[i] for i in range(self.hiders.size // 8)})),
        )

    def sampled(self) -> list[tuple[bytes, int]]:
        """Some keys of the table, each with its newest sequence number."""
        found = []
        at: size_t = 0
        while at < self.samples.size:
            entry = cast(pointer[Entry], self.samples.data + at)
            found.append((to_bytes(key_of(entry)), entry.seq))
            at += size_of(entry)
        return found
