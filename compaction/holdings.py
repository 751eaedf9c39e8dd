"""Works out, while a table is written, what it holds in files of values. See `tables.Holdings`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import cast, p_const_void, pointer, size_t, sizeof
from cython.cimports.compaction.holdings import Piece
from cython.cimports.libc.stdlib import qsort
from cython.cimports.sstable.entry import Entry, content_of, key_of, to_bytes
from cython.cimports.sstable.parts import end_of, first_part, next_part

from compaction.tables import Holdings

if TYPE_CHECKING:
    from sstable.memory import Buffer

SAMPLES = cython.declare(size_t, 32)
LONGEST_SAMPLE = cython.declare(size_t, 256)  # the manifest holds them


def compare_pieces(a: p_const_void, b: p_const_void) -> cython.int:
    left, right = cast(pointer[Piece], a), cast(pointer[Piece], b)
    if left.file != right.file:
        return -1 if left.file < right.file else 1
    return (left.offset > right.offset) - (left.offset < right.offset)


class Census:
    def __init__(self) -> None:
        self.pieces = Buffer()
        self.keys = Buffer()  # entries whose `value_size` is that of their pieces, with no value
        self.value_bytes: size_t = 0

    def record(self, entry: pointer[Entry]) -> cython.int:
        """Meet an entry that is apart."""
        size: size_t = 0
        part = first_part(content_of(entry))
        while part < end_of(content_of(entry)):
            if part.file:
                piece = cast(pointer[Piece], self.pieces.extend(sizeof(Piece)))
                piece.file, piece.offset, piece.stored = part.file, part.offset, part.stored
                size += part.size
            part = next_part(part)
        self.value_bytes += size
        start: size_t = self.keys.size
        self.keys.append(entry, sizeof(Entry) + entry.key_size)
        cast(pointer[Entry], self.keys.data + start).value_size = size
        return 0

    def holdings(self) -> Holdings:
        if not self.pieces.size:
            return Holdings()
        return Holdings(self.value_bytes, tuple(self.held().items()), tuple(self.samples()))

    def held(self) -> dict[int, int]:
        """A piece that several versions share counts once."""
        pieces = cast(pointer[Piece], self.pieces.data)
        count: size_t = self.pieces.size // sizeof(Piece)
        with cython.nogil:
            qsort(pieces, count, sizeof(Piece), compare_pieces)
        held = {}
        size: size_t = 0
        i: size_t
        for i in range(count):
            if i == 0 or compare_pieces(pieces + i - 1, pieces + i):
                size += pieces[i].stored
            if i + 1 == count or pieces[i + 1].file != pieces[i].file:
                held[pieces[i].file] = size
                size = 0
        return held

    def samples(self) -> list[tuple[bytes, int]]:
        """The keys that lie at even steps through the bytes, so that a large one is not missed."""
        step: size_t = self.value_bytes // SAMPLES + 1
        passed: size_t = step // 2
        found = []
        at: size_t = 0
        while at < self.keys.size:
            entry = cast(pointer[Entry], self.keys.data + at)
            passed += entry.value_size
            if passed >= step and entry.key_size <= LONGEST_SAMPLE:
                found.append((to_bytes(key_of(entry)), passed // step * step))
            passed %= step
            at += sizeof(Entry) + entry.key_size
        return found
