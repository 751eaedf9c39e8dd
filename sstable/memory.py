"""Raw memory that can be used without the GIL, and shown to libraries without a copy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, cast, p_uchar, p_void, size_t
from cython.cimports.cpython.buffer import (
    Py_buffer,
    PyBUF_SIMPLE,
    PyBuffer_FillInfo,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.stdlib import calloc, free, realloc
from cython.cimports.libc.string import memcpy
from cython.cimports.posix import mman
from cython.cimports.sstable.entry import Slice, slice_at
from cython.cimports.sstable.memory import HUGE_PAGE, MADV_HUGEPAGE

from sstable.crc import crc32c


def out_of_memory() -> cython.int:
    with cython.gil:
        raise MemoryError


class Buffer:
    """Bytes that grow at the end. Growing may move them."""

    if TYPE_CHECKING:
        data: p_uchar
        size: int
        capacity: int

    def __dealloc__(self) -> None:
        free(self.data)

    def reserve(self, extra: size_t) -> p_uchar:
        """Make room for `extra` more bytes, and return where they go."""
        if self.size + extra >= self.capacity:
            capacity: size_t = max(self.size + extra + 64, self.capacity + self.capacity // 2)
            moved = cast(p_uchar, realloc(self.data, capacity))
            if moved == NULL:
                out_of_memory()
            self.data = moved
            self.capacity = capacity
        return self.data + self.size

    def extend(self, extra: size_t) -> p_uchar:
        added = self.reserve(extra)
        self.size += extra
        return added

    def append(self, source: p_void, size: size_t) -> cython.int:
        memcpy(self.extend(size), source, size)
        return 0

    def copy(self) -> bytes:
        return self.data[: self.size] if self.size else b""

    def release(self) -> cython.void:
        free(self.data)
        self.data = NULL
        self.size = self.capacity = 0

    def __getbuffer__(self, view: cython.pointer[Py_buffer], flags: cython.int) -> None:
        PyBuffer_FillInfo(view, self, self.data, self.size, 1, flags)


class Region:
    """Zeroed memory at a fixed address. Pages that are never touched cost nothing.

    Past its first `modest` bytes a large region asks for huge pages, which spare page faults and
    TLB misses but are paid for 2 MiB at a time.
    """

    def __init__(self, size: size_t, modest: size_t = 0) -> None:
        self.size = size
        if size < HUGE_PAGE:
            self.data = cast(p_uchar, calloc(size + 1, 1))
            if self.data == NULL:
                raise MemoryError
            return
        flags = mman.MAP_PRIVATE | mman.MAP_ANON | mman.MAP_NORESERVE
        mapping = mman.mmap(NULL, size + HUGE_PAGE, mman.PROT_READ | mman.PROT_WRITE, flags, -1, 0)
        if mapping == mman.MAP_FAILED:
            raise MemoryError
        self.mapping = mapping
        self.data = cast(p_uchar, mapping) + (HUGE_PAGE - cast(size_t, mapping) % HUGE_PAGE)
        mman.madvise(self.data + modest, size - modest, MADV_HUGEPAGE)

    def __dealloc__(self) -> None:
        if self.mapping == NULL:
            free(self.data)
        else:
            mman.munmap(self.mapping, self.size + HUGE_PAGE)


class Window:
    """Shows someone else's memory through the buffer protocol. `wal.frame` has a twin."""

    if TYPE_CHECKING:
        shown: Slice

    def __getbuffer__(self, view: cython.pointer[Py_buffer], flags: cython.int) -> None:
        PyBuffer_FillInfo(view, self, self.shown.data, self.shown.size, 1, flags)


def contents(exporter: Any) -> Slice:
    """The bytes of an immutable object, valid for as long as it lives."""
    view = cython.declare(Py_buffer)
    PyObject_GetBuffer(exporter, address(view), PyBUF_SIMPLE)
    found = slice_at(cast(p_uchar, view.buf), view.len)
    PyBuffer_Release(address(view))
    return found


_window = cython.declare(Window, Window())
_keeping_gil = cython.declare(tuple, (_window, 0, 0))


def checksum(data: Slice) -> int64_t:
    _window.shown = data
    return crc32c(*_keeping_gil)
