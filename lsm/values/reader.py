"""Reads values from their parts, past the block cache, and checks each piece that it reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from cython import NULL, bint, cast, p_char, pointer, size_t
from cython.cimports.compaction.surroundings import count_below
from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
from cython.cimports.cpython.pyport import PY_SSIZE_T_MAX
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.sstable.entry import Slice, slice_at, slice_of
from cython.cimports.sstable.parts import (
    Part,
    bytes_within,
    end_of,
    first_part,
    next_part,
    parts_size,
)

if TYPE_CHECKING:
    from compaction.surroundings import pack_seqs
    from sstable.file import TableFile
    from sstable.memory import checksum
    from sstable.unpack import Unpacker
else:
    from cython.cimports.compaction.surroundings import pack_seqs
    from cython.cimports.sstable.memory import checksum


class ValueReader:
    """The files of values of one manifest. They are not deleted for as long as this lives.

    `listed` are those that its tables refer to. `unknown(number)` is the error for a reference to
    a file that is not here.
    """

    def __init__(
        self,
        files: dict[int, TableFile],
        listed: Iterable[int],
        unknown: Callable[[int], Exception],
    ) -> None:
        self.files = files
        self.listed = pack_seqs(sorted(listed))
        self.unknown = unknown
        self.unpacker = Unpacker(None)

    def lists(self, parts: Slice) -> bint:
        """Whether the tables refer to every file that `parts` do. It runs no Python code."""
        numbers = cast(pointer[uint64_t], self.listed.data)
        count: size_t = self.listed.size // 8
        part = first_part(parts)
        while part < end_of(parts):
            at = count_below(numbers, count, part.file)
            if part.file and (at == count or numbers[at] != part.file):
                return False
            part = next_part(part)
        return True

    def file_of(self, piece: pointer[Part]) -> TableFile:
        file: TableFile | None = self.files.get(piece.file)
        if file is None:
            raise self.unknown(piece.file)
        return file

    def fetch(self, first: pointer[Part], end: pointer[Part]) -> bytes:
        """Pieces that lie one after another in a file, as they are stored."""
        file, last = self.file_of(first), end - 1
        data = file.read(first.offset, cast(size_t, last.offset - first.offset) + last.stored)
        piece = first
        while piece < end:
            stored = slice_at(slice_of(data).data + (piece.offset - first.offset), piece.stored)
            if checksum(stored) != piece.checksum:
                raise file.damaged(piece.offset, "a value's checksum is wrong")
            piece += 1
        return data

    def expand(self, piece: pointer[Part]) -> bytes:
        frame = self.fetch(piece, piece + 1)
        data = self.unpacker.unpack(slice_of(frame), piece.size)
        if data is None:
            raise self.file_of(piece).damaged(piece.offset, "a value cannot be decompressed")
        return data

    def read(self, parts: bytes, start: size_t = 0, stop: size_t = PY_SSIZE_T_MAX) -> bytes:
        """The value's bytes from `start` up to `stop`."""
        stop = min(stop, parts_size(slice_of(parts)))
        if start >= stop:
            return b""
        part, end = first_part(slice_of(parts)), end_of(slice_of(parts))
        at: size_t = 0  # in the value: where `part` starts
        while at + part.size <= start:
            at += part.size
            part = next_part(part)
        result: bytes = cast(bytes, None)
        data: bytes
        while at < stop:
            following = next_part(part)
            found = bytes_within(part)
            if part.file:
                if part.stored < part.size:
                    data = self.expand(part)
                else:
                    following = end_of_run(part, end, stop - at)
                    data = self.fetch(part, following)
                found = slice_of(data)
                if at == start and at + found.size == stop:
                    return data
            if result is None:
                result = PyBytes_FromStringAndSize(NULL, stop - start)
            low: size_t = max(at, start)
            size: size_t = min(at + found.size, stop) - low
            memcpy(slice_of(result).data + (low - start), found.data + (low - at), size)
            at += found.size
            part = following
        return result

    def check(self, parts: bytes) -> None:
        """Read the value, but never hold much of it."""
        for start in range(0, parts_size(slice_of(parts)), 4 << 20):
            self.read(parts, start, start + (4 << 20))


def end_of_run(piece: pointer[Part], end: pointer[Part], wanted: size_t) -> pointer[Part]:
    """Past the raw pieces from `piece` on that one read can take, for `wanted` bytes."""
    following = piece + 1
    size: size_t = piece.size
    while (
        size < wanted
        and following < end
        and following.file == piece.file
        and following.offset == piece.offset + size
        and following.stored == following.size
    ):
        size += following.size
        following += 1
    return following


def pieces_of(parts: bytes) -> list[tuple[int, int, int]]:
    """The file, offset and stored size of each piece."""
    found = []
    part = first_part(slice_of(parts))
    while part < end_of(slice_of(parts)):
        if part.file:
            found.append((part.file, part.offset, part.stored))
        part = next_part(part)
    return found


def renumbered(parts: bytes, numbers: dict[int, int]) -> bytes:
    """The same parts, once their files have been renamed."""
    copy: bytes = PyBytes_FromStringAndSize(cast(p_char, slice_of(parts).data), len(parts))
    part = first_part(slice_of(copy))
    while part < end_of(slice_of(copy)):
        if part.file:
            part.file = numbers[part.file]
        part = next_part(part)
    return copy
