"""Stands between the rule and the tables, and puts references in the place of large values.

Small entries pass straight through. Checksums, compression and writes need the GIL, which is slow
to get beside a busy writer. So from the first entry that needs work, all entries wait in a queue,
until there are megabytes to do at once.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.values.separator import Kept, entry_after
from cython.cimports.sstable.entry import (
    Entry,
    Slice,
    content_of,
    holds_value,
    key_of,
    size_of,
    slice_at,
    slice_of,
    to_bytes,
)
from cython.cimports.sstable.parts import (
    PIECE_SIZE,
    Part,
    bytes_within,
    end_of,
    first_part,
    next_part,
)

from lsm.errors import CorruptionError

if TYPE_CHECKING:
    from compaction.output import Output
    from compaction.rule import Sink
    from compaction.surroundings import pack_seqs
    from lsm.values.reader import ValueReader
    from sstable.memory import Buffer, checksum, contents
else:
    from cython.cimports.compaction.surroundings import pack_seqs
    from cython.cimports.sstable.memory import checksum, contents

BATCH = cython.declare(size_t, 4 << 20)


class Separator(Sink):
    """`target` is a `disk.value_writer.ValueWriter`.

    Pieces that lie in one of the `vacated` files are read through `source`, and written again.
    """

    def __init__(
        self, output: Output, target: Any, source: ValueReader | None, vacated: Iterable[int]
    ) -> None:
        self.output = output
        self.target = target
        self.least: size_t = target.least
        self.file_size: size_t = target.file_size
        self.source = cast(ValueReader, source)
        self.vacated = pack_seqs(sorted(vacated) if source is not None else ())
        self.waiting = Buffer()  # a Kept and an entry, for each
        self.load: size_t = 0  # the bytes that wait, and those that they will move
        self.spans = Buffer()  # of the new pieces, within `waiting`
        self.frames: list[Any] = []  # for each of them: compressed, or None
        self.next_frame: size_t = 0
        self.ready = Buffer()  # `waiting`, with the references put in
        self.moved: dict[object, Any] = {}  # where each went: pieces of the current key
        self.unwritten = Buffer()
        self.file: uint64_t = 0
        self.offset: size_t = 0  # in it, after `unwritten`

    def start_key(self) -> cython.int:
        self.at_new_key = True
        return 0

    def keep(self, entry: pointer[Entry], until: uint64_t, hidden_at: uint64_t) -> cython.int:
        at_new_key: bint = self.at_new_key
        self.at_new_key = False
        work: size_t = self.work_in(entry) if entry.apart or entry.value_size >= self.least else 0
        if not work and not self.load:
            if at_new_key:
                self.output.start_key()
            return self.output.keep(entry, until, hidden_at)
        kept = cast(pointer[Kept], self.waiting.reserve(sizeof(Kept) + size_of(entry)))
        kept.until, kept.hidden_at = until, hidden_at
        kept.at_new_key, kept.has_work = at_new_key, work > 0
        self.waiting.size += sizeof(Kept)
        self.waiting.append(entry, size_of(entry))
        if work:
            self.plan(entry_after(kept))
        self.load += max(work, sizeof(Kept) + size_of(entry))
        return self.drain() if self.load >= BATCH else 0

    def finish(self) -> None:
        with cython.nogil:
            self.drain()
        self.output.finish()

    def is_vacated(self, file: uint64_t) -> bint:
        numbers = cast(pointer[uint64_t], self.vacated.data)
        at = count_below(numbers, self.vacated.size // 8, file)
        return at < self.vacated.size // 8 and numbers[at] == file

    def work_in(self, entry: pointer[Entry]) -> size_t:
        """How many of its bytes have to go to a file."""
        content = content_of(entry)
        if not entry.apart:
            return content.size if content.size >= self.least and holds_value(entry.kind) else 0
        work: size_t = 0
        part = first_part(content)
        while part < end_of(content):
            if self.is_vacated(part.file) if part.file else part.size >= self.least:
                work += part.size
            part = next_part(part)
        return work

    def plan(self, entry: pointer[Entry]) -> cython.int:
        """Note the new pieces of a waiting entry, in the order that `rewrite` will meet them."""
        content = content_of(entry)
        if not entry.apart:
            return self.plan_pieces(content)
        part = first_part(content)
        while part < end_of(content):
            if bytes_within(part).size >= self.least:
                self.plan_pieces(bytes_within(part))
            part = next_part(part)
        return 0

    def plan_pieces(self, data: Slice) -> cython.int:
        at: size_t = 0
        while at < data.size:
            span = cast(pointer[uint64_t], self.spans.extend(16))
            span[0] = data.data + at - self.waiting.data
            span[1] = min(data.size - at, cast(size_t, PIECE_SIZE))
            at += span[1]
        return 0

    def drain(self) -> cython.int:
        if not self.load:
            return 0
        with cython.gil:
            self.rewrite_waiting()
        at: size_t = 0
        while at < self.ready.size:
            kept = cast(pointer[Kept], self.ready.data + at)
            if kept.at_new_key:
                self.output.start_key()
            self.output.keep(entry_after(kept), kept.until, kept.hidden_at)
            at += sizeof(Kept) + size_of(entry_after(kept))
        self.load = self.waiting.size = self.ready.size = self.spans.size = 0
        return 0

    def rewrite_waiting(self) -> cython.int:
        self.frames = self.target.compressed(self.waiting, self.spans.copy())
        self.next_frame = 0
        at: size_t = 0
        while at < self.waiting.size:
            kept = cast(pointer[Kept], self.waiting.data + at)
            entry = entry_after(kept)
            if kept.at_new_key and self.moved:
                self.moved.clear()
            self.ready.append(kept, sizeof(Kept))
            if kept.has_work:
                self.rewrite(entry)
            else:
                self.ready.append(entry, size_of(entry))
            at += sizeof(Kept) + size_of(entry)
        self.frames = []
        return self.write_out()

    def rewrite(self, entry: pointer[Entry]) -> cython.int:
        content = content_of(entry)
        start: size_t = self.ready.size
        self.ready.append(entry, content.data - cast(p_uchar, entry))
        self.at_new_value = True
        if entry.apart:
            part = first_part(content)
            while part < end_of(content):
                if part.file and self.is_vacated(part.file):
                    self.move(part)
                elif bytes_within(part).size >= self.least:
                    self.store(bytes_within(part), NULL)
                else:
                    self.ready.append(part, sizeof(Part) + bytes_within(part).size)
                part = next_part(part)
        else:
            self.store(content, entry)
        made = cast(pointer[Entry], self.ready.data + start)
        made.apart = True
        made.value_size = self.ready.size - start - sizeof(Entry) - entry.key_size
        return 0

    def store(self, data: Slice, whole: pointer[Entry]) -> cython.int:
        """Add the parts for `data`. If it is the `whole` of an entry, the log may have it."""
        logged = None
        if whole != NULL and not self.settle_frames(data.size):
            logged = self.target.find_logged(whole.seq, to_bytes(key_of(whole)), data.size)
        piece = cython.declare(Part)
        at: size_t = 0
        while at < data.size:
            piece.size = min(data.size - at, cast(size_t, PIECE_SIZE))
            frame = self.frames[self.next_frame]
            self.next_frame += 1
            stored = slice_at(data.data + at, piece.size) if frame is None else contents(frame)
            piece.stored, piece.checksum = stored.size, checksum(stored)
            if logged is None:
                self.place(address(piece), stored)
            else:
                piece.file, piece.offset = logged[0], logged[1] + at
            self.ready.append(address(piece), sizeof(Part))
            at += piece.size
        return 0

    def settle_frames(self, size: size_t) -> bint:
        """Whether to compress the next `size` bytes: only if most of their pieces repay it."""
        count: size_t = (size + PIECE_SIZE - 1) // PIECE_SIZE
        compressed: size_t = 0
        i: size_t
        for i in range(self.next_frame, self.next_frame + count):
            compressed += self.frames[i] is not None
        if 2 * compressed >= count:
            return True
        for i in range(self.next_frame, self.next_frame + count):
            self.frames[i] = None
        return False

    def move(self, piece: pointer[Part]) -> cython.int:
        """Versions of a key may share a piece, after a touch. They still do once it has moved."""
        copy = cython.declare(Part, piece[0])
        origin: object = piece.file, piece.offset
        known = self.moved.get(origin)
        if known is None:
            try:
                stored = self.source.fetch(piece, piece + 1)
            except CorruptionError as error:  # it stays where it is, for its reader to meet
                self.target.stuck[piece.file] = str(error)
            else:
                self.place(address(copy), slice_of(stored))
            self.moved[origin] = copy.file, copy.offset
        else:
            copy.file, copy.offset = known
        return self.ready.append(address(copy), sizeof(Part))

    def place(self, piece: pointer[Part], stored: Slice) -> cython.int:
        """Write a piece, and say in `piece` where it went. A file ends between two values."""
        if not self.file or (self.at_new_value and self.offset >= self.file_size):
            self.write_out()
            self.file, self.offset = self.target.begin()
        self.at_new_value = False
        piece.file, piece.offset = self.file, self.offset
        self.offset += stored.size
        self.unwritten.append(stored.data, stored.size)
        return self.write_out() if self.unwritten.size >= 2 * BATCH else 0

    def write_out(self) -> cython.int:
        if self.unwritten.size:
            self.target.write(self.unwritten)
            self.unwritten.size = 0
        return 0
