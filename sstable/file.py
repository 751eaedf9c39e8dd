"""A table's file, with a bound on the descriptors that the process spends on tables."""

from __future__ import annotations

import os
import resource
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import cython
from cython import NULL, size_t
from cython.cimports.cpython.bytes import PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cython.cimports.libc import errno
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.posix.unistd import close, pread
from cython.cimports.sstable.file import magic_of, pread_if_cached, write_behind

from sstable.format import DamagedTableError

BRIEF_READ = cython.declare(size_t, 256 << 10)
MAX_DESCRIPTORS = 4096
TMPFS = cython.declare(cython.uint, 0x01021994)
RAMFS = cython.declare(cython.uint, 0x858458F6)

_open_files: deque[weakref.ref[TableFile]] = deque()  # in the order of opening


_before_slow_read = cython.declare(object, type(None))


def watch_slow_reads(before: Callable[[], object]) -> None:
    """Have `before` called ahead of each read that may wait for a device. It may raise."""
    global _before_slow_read
    _before_slow_read = before


def read_at(fd: cython.int, size: size_t, offset: uint64_t) -> bytes:
    """`os.pread`, except that a small read from the page cache keeps the GIL.

    Giving it up for two microseconds can cost a switch interval to get it back. Where the
    system cannot tell what is cached, any read may wait for a device, and so gives it up.
    """
    if size <= BRIEF_READ:
        data: bytes = PyBytes_FromStringAndSize(NULL, size)
        count = pread_if_cached(fd, PyBytes_AS_STRING(data), size, offset)
        if count < 0 and errno.errno == errno.EOPNOTSUPP and magic_of(fd) in (TMPFS, RAMFS):
            count = pread(fd, PyBytes_AS_STRING(data), size, offset)  # there is no device
        if count == len(data):
            return data
    _before_slow_read()
    return os.pread(fd, size, offset)


def file_system_magic(fd: cython.int) -> int:
    """The number by which Linux tells one type of file system from another, or zero."""
    with cython.nogil:
        magic = magic_of(fd)
    return int(magic)


def start_writing(fd: cython.int, offset: uint64_t, size: uint64_t) -> None:
    """Send pages towards the device, so that the table's sync is short and stalls no one else.

    It promises nothing, and leaves any failure for that sync to report.
    """
    with cython.nogil:
        write_behind(fd, offset, size)


class PlainFiles:
    """What a table needs of its owner. A store passes its own."""

    read_at = staticmethod(read_at)

    def open_table(self, path: str) -> int:
        return os.open(path, os.O_RDONLY)

    def damaged(self, path: str, offset: int, reason: str) -> Exception:
        return DamagedTableError(path, offset, reason)


class Descriptor:
    """Closed by its last user, so that a read in progress never loses it."""

    def __init__(self, number: cython.int) -> None:
        self.number = number

    def __dealloc__(self) -> None:
        close(self.number)


class TableFile:
    def __init__(self, path: Any, files: Any = None) -> None:
        self.path = path
        self.files = files or PlainFiles()
        self.descriptor: Descriptor | None = None

    def reopen(self) -> Descriptor:
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4
        while len(_open_files) >= (allowed if 0 < allowed < MAX_DESCRIPTORS else MAX_DESCRIPTORS):
            oldest: TableFile | None = _open_files.popleft()()
            if oldest is not None:
                oldest.descriptor = None
        descriptor = self.descriptor = Descriptor(self.files.open_table(self.path))
        _open_files.append(weakref.ref(self))
        return descriptor

    def read(self, offset: uint64_t, size: size_t) -> bytes:
        descriptor: Descriptor | None = self.descriptor
        if descriptor is None:
            descriptor = self.reopen()
        data: bytes = self.files.read_at(descriptor.number, size, offset)
        while len(data) < cython.cast(cython.Py_ssize_t, size):
            more = self.files.read_at(descriptor.number, size - len(data), offset + len(data))
            if not more:
                raise self.damaged(offset + len(data), "the file is cut short")
            data += more
        return data

    def damaged(self, offset: uint64_t, reason: str) -> Exception:
        return self.files.damaged(self.path, offset, reason)

    def close(self) -> None:
        """Give the descriptor back. A later read opens the file again."""
        self.descriptor = None
