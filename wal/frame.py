"""The bytes of a segment: a header, then frames. All integers are little-endian.

    header   magic (8 bytes), version (4), CRC-32C of both (4)
    frame    checksum (4)   CRC-32C of the rest of the frame and the record
             size (4)       of the record; 0xFFFFFFFF, with no record, ends the segment
             mark (4)       the frame's offset, XOR the segment's salt
             synced (4)     how much of the segment was on the device before this frame was
                            written. Above zero, all earlier segments were too
             the record

The mark lets a reader find frames beyond damage, and never mistake a copy of one inside a record.
A frame of size zero only bears witness to a sync.
"""

from __future__ import annotations

import struct
from typing import TYPE_CHECKING

import cython
from cython import cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.buffer import Py_buffer, PyBuffer_FillInfo
from cython.cimports.libc.stdint import int64_t
from cython.cimports.wal.frame import Frame

from wal.crc import crc32c as crc32c

MAGIC = b"snaplsmL"
VERSION = 1


def header(version: int = VERSION) -> bytes:
    start = MAGIC + struct.pack("<I", version)
    return start + struct.pack("<I", crc32c(start))


def salt(log_id: int, number: int) -> int:
    return crc32c(struct.pack("<QQ", log_id, number))


class Window:
    """Shows raw memory through the buffer protocol.

    `sstable.memory` has a twin of this and of the checksum: the price of two packages that need
    nothing of each other.
    """

    if TYPE_CHECKING:
        data: p_uchar
        size: int

    def __getbuffer__(self, view: pointer[Py_buffer], flags: cython.int) -> None:
        PyBuffer_FillInfo(view, self, self.data, self.size, 1, flags)


# One argument tuple serves every call: a commit must not allocate, nor let go of the GIL, which
# the library does for large buffers unless told otherwise.
_window = cython.declare(Window, Window())
_small = cython.declare(tuple, (_window,))
_large = cython.declare(tuple, (_window, 0, 0))
_crc32c = cython.declare(object, crc32c)


def frame_checksum(frame: pointer[Frame], size: size_t) -> int64_t:
    _window.data = cast(p_uchar, frame) + 4
    _window.size = sizeof(Frame) - 4 + size
    return _crc32c(*_small) if size < 4096 else _crc32c(*_large)
