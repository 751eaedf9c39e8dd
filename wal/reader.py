"""Reads a segment's frames from where it last stopped, and judges what lies beyond a bad one.

Others may still be appending. Reading runs no Python code and keeps the GIL, so a caller can apply
each record as it comes.

After a power cut the unsynced pages of a file may have reached the device in any order, so good
frames after a bad one prove nothing by themselves. The log is damaged only if one of them says
that the bad one had been synced.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.exc import PyErr_SetFromErrno
from cython.cimports.libc import errno
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.stdlib import free, malloc
from cython.cimports.posix.unistd import pread
from cython.cimports.wal.frame import HEADER_SIZE, LAST_FRAME, Frame
from cython.cimports.wal.reader import OPEN_END

from wal.frame import header, salt

if TYPE_CHECKING:
    from wal.frame import frame_checksum
    from wal.segment import Files, Segment
else:
    from cython.cimports.wal.frame import frame_checksum

FIRST_READ = cython.declare(size_t, 1024)
LARGEST_READ = cython.declare(size_t, 1 << 20)
_HEADER = cython.declare(bytes, header())


def read_into(fd: cython.int, into: size_t, size: size_t, offset: uint64_t) -> int:
    """`pread` to the address `into`. It keeps the GIL, and makes no object that is collected."""
    while True:
        got = pread(fd, cast(p_uchar, into), size, offset)
        if got >= 0:
            return got
        if errno.errno != errno.EINTR:
            PyErr_SetFromErrno(OSError)


class NewerLogError(Exception):
    pass


def read_copy(content: bytes, log_id: int | None, number: int) -> SegmentReader:
    """A reader of a whole segment in memory, which can also look beyond a bad frame.

    A salvage that has lost `log_id` passes None, and the first frame is taken at its word.
    """
    reader: SegmentReader = SegmentReader(number)
    reader.content, reader.ended = content, False
    if log_id is not None:
        reader.salt = salt(log_id, number)
    elif len(content) >= HEADER_SIZE + sizeof(Frame):
        reader.salt = cast(pointer[Frame], cast(p_uchar, content) + HEADER_SIZE).mark ^ HEADER_SIZE
    version = int.from_bytes(content[8:12], "little")
    if not reader.has_header() and content[:HEADER_SIZE] == header(version):
        raise NewerLogError(f"log format {version}")
    return reader


class SegmentReader:
    """`offset` is where the frames read so far end. With no `file`, the segment counts as read.

    A handle that may append gives its own `segment` on the same file, and that is kept in step.
    """

    def __init__(
        self,
        number: int,
        files: Files | None = None,
        file: Any = None,
        salt: uint32_t = 0,
        segment: Segment | None = None,
    ) -> None:
        self.number = number
        self.base: uint64_t = (number & 0xFFFFFFFF) << 32
        self.read_into: Any = None if files is None else files.read_into
        self.file = file
        self.fd = -1 if file is None else file.fileno()
        self.salt = salt
        self.segment = segment
        self.offset: size_t = 0
        self.start: size_t = 0  # of the last of those frames
        self.ended = file is None
        self.content: bytes | None = None  # in place of a file
        self.buffer: p_uchar = NULL
        self.buffer_start: size_t = 0
        self.buffer_capacity: size_t = 0

    def __dealloc__(self) -> None:
        free(self.buffer)

    def position(self) -> uint64_t:
        """The segment and the offset as one number, which only rises along the log."""
        return self.base | (OPEN_END if self.ended else self.offset)

    def end(self) -> uint64_t:
        """The position after the last whole frame that the file has now. `offset` stays."""
        if self.ended or not self.has_header():
            return self.position()
        offset: size_t = self.offset
        self.look_afresh()
        try:
            while self.peek(OPEN_END):
                self.ended = self.frame.size == LAST_FRAME
                self.offset += sizeof(Frame) + self.record_size
            return self.position()
        finally:
            self.offset, self.ended = offset, False
            self.look_afresh()

    def has_header(self) -> bint:
        if self.offset == 0:
            self.look_afresh()
            found = self.bytes_at(HEADER_SIZE, OPEN_END)
            if found != NULL and found[:HEADER_SIZE] == _HEADER:
                self.offset = HEADER_SIZE
        return self.offset > 0

    def look_afresh(self) -> cython.void:
        """Forget bytes that were read ahead: the file may have changed there since."""
        self.buffer_size: size_t = 0
        self.read_ahead: size_t = FIRST_READ
        if self.buffer_capacity > LARGEST_READ:
            free(self.buffer)
            self.buffer, self.buffer_capacity = NULL, 0

    def peek(self, limit: size_t) -> bint:
        """Whether a whole frame comes next, short of `limit`. If so, it is `frame`.

        Unless `limit` is OPEN_END, the file must be at least that long.
        """
        if self.ended or self.offset == 0:
            return False
        frame = cast(pointer[Frame], self.bytes_at(sizeof(Frame), limit))
        if frame == NULL or frame.mark != self.offset ^ self.salt:
            return False
        self.record_size: size_t = 0 if frame.size == LAST_FRAME else frame.size
        self.frame = cast(pointer[Frame], self.bytes_at(sizeof(Frame) + self.record_size, limit))
        return self.frame != NULL and self.frame.checksum == frame_checksum(
            self.frame, self.record_size
        )

    def step(self) -> cython.void:
        """Go past the frame that `peek` found."""
        self.ended = self.frame.size == LAST_FRAME
        self.start = self.offset
        self.offset += sizeof(Frame) + self.record_size
        if self.segment is not None:
            self.segment.note_appended(self.offset, self.record_size > 0, self.ended)

    def __iter__(self) -> SegmentReader:
        return self

    def __next__(self) -> bytes:
        while self.peek(OPEN_END):
            self.step()
            if self.record_size:
                return bytes(cast(p_uchar, self.frame + 1)[: self.record_size])
        raise StopIteration

    def skip_records(self) -> None:
        while self.peek(OPEN_END):
            self.step()

    def synced_beyond(self, offset: size_t) -> bool:
        """Whether a frame after `offset` says that more than `offset` bytes were synced."""
        at = self.next_frame(offset)
        while at and self.frame.synced <= offset:
            at = self.next_frame(at)
        return bool(at)

    def resume(self) -> bool:
        """Move on to the next good frame after damage, for a salvage. False if there is none."""
        at: size_t = 0 if self.ended else self.next_frame(self.offset)
        self.offset = at or self.offset
        return bool(at)

    def next_frame(self, after: size_t) -> size_t:
        """Where the first whole frame of `content` after that offset starts, or zero."""
        content, offset, ended = cast(bytes, self.content), self.offset, self.ended
        data: p_uchar = cast(p_uchar, content)
        at: size_t = after + 1
        try:
            while at + sizeof(Frame) <= cast(size_t, len(content)):
                if cast(pointer[Frame], data + at).mark == at ^ self.salt:
                    self.offset, self.ended = at, False
                    if self.peek(OPEN_END):
                        return at
                at += 1
            return 0
        finally:
            self.offset, self.ended = offset, ended

    def is_blocked(self) -> bool:
        """Whether something other than a frame comes next: a torn tail, or damage."""
        self.look_afresh()
        found = NULL if self.ended else self.bytes_at(sizeof(Frame), OPEN_END)
        if found == NULL or cast(p_uchar, found)[: sizeof(Frame)] == bytes(sizeof(Frame)):
            return False
        return not self.peek(OPEN_END)

    def bytes_at(self, size: size_t, limit: size_t) -> p_uchar:
        """The next `size` bytes, or NULL if there are fewer."""
        if self.offset + size > limit:
            return NULL
        if self.content is not None:
            is_there: bint = self.offset + size <= cast(size_t, len(self.content))
            return cast(p_uchar, self.content) + self.offset if is_there else NULL
        if limit != OPEN_END and self.segment is not None and self.segment.maps(limit):
            return self.segment.mapping + self.offset
        if self.offset + size <= self.buffer_start + self.buffer_size and self.buffer_size:
            return self.buffer + (self.offset - self.buffer_start)
        last = cython.declare(cython.uchar)
        if size > LARGEST_READ and not self.read(address(last), 1, self.offset + size - 1):
            return NULL  # before a size that may be damaged is allocated
        wanted: size_t = min(max(size, self.read_ahead), limit - self.offset)
        self.read_ahead = min(4 * self.read_ahead, LARGEST_READ)
        self.buffer_start, self.buffer_size = self.offset, 0
        if wanted > self.buffer_capacity:
            free(self.buffer)
            self.buffer = cast(p_uchar, malloc(wanted))
            self.buffer_capacity = 0 if self.buffer == NULL else wanted
            if self.buffer == NULL:
                raise MemoryError
        while self.buffer_size < size:
            have: size_t = self.buffer_size
            got = self.read(self.buffer + have, wanted - have, self.offset + have)
            if got == 0:
                return NULL
            self.buffer_size += got
        return self.buffer

    def read(self, into: p_uchar, size: size_t, offset: size_t) -> size_t:
        read_into = self.read_into
        return read_into(self.fd, cast(size_t, into), size, offset)
