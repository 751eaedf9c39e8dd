"""Appends to one file of the log.

The same bytes go through two writers. Where the file system really reserves blocks, small records
are copied into a shared mapping, which needs no system call and survives a killed process all
the same. Everything else goes through `pwrite`: a mapped page that has no block behind it would
kill the process with SIGBUS on a full disk.

An append never lets go of the GIL, so the GIL orders appends.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.buffer import (
    Py_buffer,
    PyBUF_SIMPLE,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from cython.cimports.cpython.exc import PyErr_SetFromErrno
from cython.cimports.libc import errno as c_errno
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.posix import mman
from cython.cimports.posix.unistd import close, pwrite
from cython.cimports.wal.frame import HEADER_SIZE, LAST_FRAME, Frame
from cython.cimports.wal.segment import prefault, remap, this_thread

from wal.frame import header

if TYPE_CHECKING:
    from wal.frame import Window, frame_checksum
else:
    from cython.cimports.wal.frame import frame_checksum

# From here on one system call is cheaper than a fault for each page.
LARGE_RECORD = cython.declare(size_t, 16 << 10)
LARGEST = cython.declare(size_t, 0xF0000000)  # a writer ends a segment long before this
FIRST_STEP = cython.declare(size_t, 32 << 10)
LARGEST_STEP = cython.declare(size_t, 4 << 20)
FIRST_SPAN = cython.declare(size_t, 256 << 10)
PAGES = cython.declare(size_t, 64 << 10)  # a multiple of every page size


class Files(Protocol):
    """What the log needs of the directory that holds it."""

    reserves_blocks: bool  # so that writing to a mapped file cannot fail
    is_short_of_room: bool  # so much that it could, where a copy shares the file's blocks
    write_at: Callable[..., int]
    read_into: Callable[..., int]

    def create_log(self, number: int) -> int: ...
    def open_log(self, number: int) -> int: ...
    def name_log(self, number: int) -> None: ...
    def reserve(self, fd: int, offset: int, size: int) -> None: ...
    def rewrite(self, fd: int, size: int) -> None: ...
    def sync_file(self, fd: int) -> None: ...
    def check_owned(self) -> None: ...
    def pause(self, seconds: float) -> None: ...


def write_at(fd: cython.int, data: Any, offset: uint64_t) -> int:
    """`os.pwrite` that keeps the GIL."""
    view = cython.declare(Py_buffer)
    PyObject_GetBuffer(data, address(view), PyBUF_SIMPLE)
    try:
        while True:
            written = pwrite(fd, view.buf, view.len, offset)
            if written >= 0:
                return written
            if c_errno.errno != c_errno.EINTR:
                PyErr_SetFromErrno(OSError)
    finally:
        PyBuffer_Release(address(view))


class Segment:
    """Takes over `fd`, a file that is not likely to hold more than `expected` bytes of records."""

    def __cinit__(self) -> None:
        self.fd = -1

    def __init__(
        self, files: Files, number: int, fd: cython.int, salt: uint32_t, expected: size_t
    ) -> None:
        self.files = files
        self.write_at = files.write_at
        self.number = number
        self.fd = fd
        self.salt = salt
        self.expected: size_t = expected + HEADER_SIZE + 3 * sizeof(Frame)
        self.window = Window()
        self.size: size_t = 0
        self.synced: size_t = 0
        self.last_record: size_t = 0  # where it ends: witnesses after it need no sync
        self.mapped_bytes: size_t = 0
        self.span: size_t = 0  # of the mapping
        self.direct_from: size_t = 0 if files.is_short_of_room else LARGE_RECORD
        self.faulted: size_t = 0
        self.faulters: size_t = 0  # threads that are using the mapping without the GIL
        self.named = False  # its directory entry is on the device
        self.ended = False
        self.busy = False  # a wrapped `write_at` may let other threads run
        self.users: size_t = 0  # threads that are reserving or syncing
        self.grower: size_t = 0  # the one that is reserving blocks
        self.closing = False

    def start(self) -> None:
        start: bytes = header()
        self.write(start, len(start))
        self.join()

    def join(self) -> None:
        """Prepare to append to a file that has its header."""
        self.size = HEADER_SIZE
        if self.files.reserves_blocks:
            protection = mman.PROT_READ | mman.PROT_WRITE
            mapping = mman.mmap(NULL, FIRST_SPAN, protection, mman.MAP_SHARED, self.fd, 0)
            if mapping != mman.MAP_FAILED:
                self.mapping, self.span = cast(p_uchar, mapping), FIRST_SPAN
        if self.mapping == NULL:
            self.reserved = LARGEST

    def maps(self, size: size_t) -> bint:
        """Whether the first `size` bytes are mapped. The mapping grows if it can, and may move."""
        if size > self.span > 0 and not self.faulters:
            wanted: size_t = 4 * size if size > self.expected else min(4 * size, self.expected)
            moved = remap(self.mapping, self.span, wanted)
            if moved != mman.MAP_FAILED:
                self.mapping, self.span = cast(p_uchar, moved), wanted
        return size <= self.span

    def stop_mapping(self) -> None:
        """Append only through `pwrite` from now on."""
        self.direct_from = 0

    def note_appended(self, size: size_t, is_record: bint, is_last: bint) -> cython.void:
        """Another process has added a frame, which ends at `size`."""
        self.size = size
        self.ended |= is_last
        if is_record or is_last:
            self.last_record = size

    def reserve(self, size: size_t, ahead: size_t) -> None:
        """Make room for a record of `size` bytes, and prepare for `ahead` bytes more.

        Any thread may call this, beside appends.
        """
        self.users += 1
        try:
            needed: size_t = min(self.size + size + 3 * sizeof(Frame), LARGEST)
            if needed > self.reserved and not self.ended:
                self.grow(needed)
            # Faults are cheaper in bulk, but dirty pages that a sync must then write.
            if self.mapped_bytes >= 4 * PAGES and not self.ended:
                self.fault_in(min(self.size + ahead, self.reserved))
        finally:
            self.leave()

    def leave(self) -> cython.int:
        self.users -= 1
        if self.closing:
            self.close()
        return 0

    def grow(self, needed: size_t) -> cython.int:
        # One at a time: where the C library reserves by writing zeros, two could zero a record.
        # But one that takes a second is not in that call: it is stuck in a handler or finalizer.
        thread = this_thread()
        for _ in range(5000):
            if self.grower in (0, thread):
                break
            self.files.pause(0.0002)
        if needed <= self.reserved:
            return 0
        start: size_t = max(self.reserved, self.size) if self.reserved else 0
        # Steps grow with the file, so that a small store stays small.
        step: size_t = min(max(start, FIRST_STEP), LARGEST_STEP)
        wanted: size_t = max(needed, min(needed + step, self.expected))
        interrupted: size_t = thread if self.grower == thread else 0
        self.grower = thread
        try:
            self.files.reserve(self.fd, start, wanted - start)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            wanted = needed
            self.files.reserve(self.fd, start, wanted - start)
        finally:
            self.grower = interrupted
        self.reserved = max(self.reserved, wanted)
        return 0

    def fault_in(self, stop: size_t) -> cython.void:
        start: size_t = max(self.size, self.faulted)
        if start < stop and self.maps(self.reserved):
            start -= start % PAGES
            self.faulted = stop
            self.faulters += 1
            with cython.nogil:
                prefault(self.mapping + start, stop - start)
            self.faulters -= 1

    def has_room(self, size: size_t) -> bint:
        """Whether a record fits, with a witness and the last frame after it."""
        return self.size + size + 3 * sizeof(Frame) <= self.reserved and not self.busy

    def append(self, frame: pointer[Frame], size: size_t, to_sync: bint) -> cython.int:
        """Append the `size` bytes that follow `frame`. They must have room."""
        frame.size = size
        # A sync write-protects mapped pages, and writes a dirty one whole however large it is.
        self.put_frame(frame, size, to_sync or size >= self.direct_from)
        self.last_record = self.size
        return 0

    def put_frame(self, frame: pointer[Frame], size: size_t, direct: bint) -> cython.int:
        frame.mark = self.size ^ self.salt
        frame.synced = self.synced
        frame.checksum = frame_checksum(frame, size)
        size += sizeof(Frame)
        if direct or (self.size + size > self.span and not self.maps(self.size + size)):
            self.write(cast(p_uchar, frame), size)
        else:
            memcpy(self.mapping + self.size, frame, size)
            self.mapped_bytes += size
        self.size += size
        return 0

    def write(self, data: p_uchar, size: size_t) -> cython.int:
        """What a failed write leaves behind is overwritten by the next."""
        done: size_t = 0
        self.busy = True
        try:
            while done < size:
                self.window.data = data + done
                self.window.size = size - done
                done += cast(size_t, self.write_at(self.fd, self.window, self.size + done))
        finally:
            self.window.size = 0
            self.busy = False
        return 0

    def witness(self) -> cython.int:
        """Record how far the file is synced, so that damage there is not taken for a torn tail."""
        frame = cython.declare(Frame)
        frame.size = 0
        if not (self.ended or self.busy) and self.size + 2 * sizeof(Frame) <= self.reserved:
            self.put_frame(address(frame), 0, True)
        return 0

    def end(self) -> cython.int:
        frame = cython.declare(Frame)
        frame.size = LAST_FRAME
        self.put_frame(address(frame), 0, True)
        self.last_record = self.size
        self.ended = True
        return 0

    def __dealloc__(self) -> None:
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.span)
        if self.fd >= 0:
            close(self.fd)

    def abandon(self) -> None:
        """Close in the child of a fork, where the other threads are gone."""
        self.users = 0
        self.close()

    def close(self) -> None:
        """A thread that is still reserving or syncing finishes this as it leaves."""
        self.ended = self.closing = True
        if self.users:
            return
        mapping = self.mapping
        fd = self.fd
        span = self.span
        self.mapping = NULL
        self.reserved = self.span = 0
        self.fd = -1
        if mapping != NULL:
            with cython.nogil:
                mman.munmap(mapping, span)
        if fd >= 0:
            os.close(fd)
