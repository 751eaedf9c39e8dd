"""Counts the bytes that a rule keeps, as the user wrote them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, cast, pointer, size_t
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.entry import APPEND, TOO_OLD, Entry, content_of, key_of, prefix_size
from cython.cimports.sstable.parts import Part, first_part, value_length

from compaction.horizon import Horizon

if TYPE_CHECKING:
    from compaction.rule import Sink
    from compaction.surroundings import pack_seqs
else:
    from cython.cimports.compaction.surroundings import pack_seqs


def user_bytes(entry: pointer[Entry], last: pointer[Part]) -> size_t:
    """A touch shares a large value with the version before it. `last` is for noticing that."""
    if entry.kind == TOO_OLD:
        return 0
    key_size: size_t = entry.key_size - prefix_size(key_of(entry))
    if entry.apart and content_of(entry).size:
        first = first_part(content_of(entry))
        if first.file and first.file == last.file and first.offset == last.offset:
            return key_size
        last[0] = first[0]
    return key_size + value_length(entry)


class Tally(Sink):
    if TYPE_CHECKING:
        last: Part

    def __init__(self, horizon: Horizon) -> None:
        self.watermark = horizon.watermark
        self.snapshots = pack_seqs(horizon.snapshots)
        self.owned = pack_seqs([0] * len(horizon.snapshots))
        self.total: uint64_t = 0

    def start_key(self) -> cython.int:
        self.only_deltas = True
        return 0

    def keep(self, entry: pointer[Entry], until: uint64_t, hidden_at: uint64_t) -> cython.int:
        size = user_bytes(entry, address(self.last))
        self.total += size
        if until <= self.watermark and size:
            snapshots = cast(pointer[uint64_t], self.snapshots.data)
            first = count_below(snapshots, self.snapshots.size // 8, entry.seq)
            if count_below(snapshots, self.snapshots.size // 8, until) == first + 1:
                if self.only_deltas and until != hidden_at:
                    size = entry.key_size - prefix_size(key_of(entry))
                cast(pointer[uint64_t], self.owned.data)[first] += size
        self.only_deltas &= entry.kind == APPEND
        return 0

    def owned_bytes(self) -> list[int]:
        """For each of the horizon's snapshots, the bytes of the versions that only it reads."""
        return memoryview(self.owned.copy()).cast("Q").tolist()
