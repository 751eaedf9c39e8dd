"""What the compiled codecs share: a buffer to write in, and quick ways to make a string."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import cast, p_char, size_t
from cython.cimports.cpython.unicode import PyUnicode_DecodeUTF8
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.lsm.codecs.scratch import (
    NAME_SLOTS,
    PyUnicode_DATA,
    PyUnicode_IS_COMPACT_ASCII,
    PyUnicode_New,
    ascii_of,
)
from cython.cimports.sstable.entry import Slice

if TYPE_CHECKING:
    from sstable.memory import Buffer
else:
    from cython.cimports.sstable.memory import Buffer

LARGEST_KEPT = cython.declare(size_t, 64 << 10)
SHORT_TEXT = cython.declare(size_t, 32)

_spare = cython.declare(Buffer, None)
_names = cython.declare(list, [""] * NAME_SLOTS)  # recent ones, in ASCII, by their hash


def borrow_buffer() -> Buffer:
    """An empty buffer that no one else has, so foreign code may encode in the midst of encoding."""
    global _spare
    out: Buffer = _spare
    _spare = None
    return Buffer() if out is None else out


def finish(out: Buffer) -> bytes:
    """The content of a borrowed buffer, which goes back. One that never does is simply freed."""
    global _spare
    content: bytes = out.copy()
    if out.capacity <= LARGEST_KEPT:
        out.size = 0
        _spare = out
    return content


def text_of(utf8: Slice) -> str:
    if 1 < utf8.size <= SHORT_TEXT:
        bits: cython.uchar = 0
        at: size_t
        for at in range(utf8.size):
            bits |= utf8.data[at]
        if bits < 0x80:
            text = PyUnicode_New(utf8.size, 0x7F)
            memcpy(PyUnicode_DATA(text), utf8.data, utf8.size)
            return cast(str, text)
    return PyUnicode_DecodeUTF8(cast(p_char, utf8.data), utf8.size, cython.NULL)


def name_of(utf8: Slice) -> Any:
    """For text that tends to repeat. A string that is used again already knows its hash."""
    if utf8.size > SHORT_TEXT:
        return text_of(utf8)
    slot: size_t = 0
    at: size_t
    for at in range(utf8.size):
        slot = slot * 31 + utf8.data[at]
    slot %= NAME_SLOTS
    name = _names[slot]
    known: Slice = ascii_of(name)
    if known.size != utf8.size or memcmp(known.data, utf8.data, utf8.size):
        name = text_of(utf8)
        if PyUnicode_IS_COMPACT_ASCII(name):
            _names[slot] = name
    return name
