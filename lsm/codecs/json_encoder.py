"""Values to compact JSON, byte for byte as the `json` module writes them.

Only objects of exactly the plain types are written here. On meeting anything else a writer returns
False, and the whole value goes to `json`, which so decides every odd case and every refusal.
"""

from __future__ import annotations

from json import JSONEncoder
from typing import TYPE_CHECKING, Any

import cython
from cython import NULL, address, bint, cast, p_char, p_uchar, size_t
from cython.cimports.cpython.long import PyLong_AsLongLongAndOverflow
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.cpython.unicode import PyUnicode_AsUTF8String
from cython.cimports.libc.math import fabs, isfinite
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy, strlen
from cython.cimports.lsm.codecs.json_encoder import (
    MAX_DEPTH,
    Py_DTSF_ADD_DOT_0,
    PyOS_double_to_string,
)
from cython.cimports.lsm.codecs.scratch import (
    PyUnicode_IS_COMPACT_ASCII,
    add_byte,
    ascii_of,
    borrow_buffer,
    finish,
    room,
)
from cython.cimports.sstable.entry import MAX_USER_VALUE, Slice, slice_of

if TYPE_CHECKING:
    from sstable.memory import Buffer

_encode = JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
_ESCAPES = cython.declare(list, [_encode(chr(code))[1:-1].encode() for code in range(0x60)])


def dump_json(value: Any, /) -> bytes:
    out = borrow_buffer()
    if write_value(out, value, 0):
        return finish(out)
    del out
    # UTF-8 cannot hold a lone surrogate, and Python's escape for one is also JSON's.
    return _encode(value).encode(errors="backslashreplace")


def write_value(out: Buffer, value: Any, depth: cython.int) -> bint:
    if out.size > MAX_USER_VALUE:  # lists that share their parts can be of any size
        raise ValueError(f"the value is over the limit of {MAX_USER_VALUE:,} bytes")
    if type(value) is str:
        return write_string(out, value)
    if type(value) is int:
        return write_int(out, value)
    if type(value) is float:
        return write_float(out, value)
    if type(value) is dict:
        return depth < MAX_DEPTH and write_object(out, cast(dict, value), depth + 1)
    if type(value) is list or type(value) is tuple:
        return depth < MAX_DEPTH and write_array(out, value, depth + 1)
    if value is None:
        memcpy(room(out, 4), b"null", 4)
    elif value is True:
        memcpy(room(out, 4), b"true", 4)
    elif value is False:
        memcpy(room(out, 5), b"false", 5)
    else:
        return False
    return True


def write_array(out: Buffer, values: Any, depth: cython.int) -> bint:
    add_byte(out, ord("["))
    start: size_t = out.size
    for value in values:
        if out.size != start:
            add_byte(out, ord(","))
        if not write_value(out, value, depth):
            return False
    add_byte(out, ord("]"))
    return True


def write_object(out: Buffer, members: dict[Any, Any], depth: cython.int) -> bint:
    add_byte(out, ord("{"))
    start: size_t = out.size
    for name, value in members.items():
        if out.size != start:
            add_byte(out, ord(","))
        if type(name) is int:
            add_byte(out, ord('"'))
            if not write_int(out, name):
                return False
            add_byte(out, ord('"'))
        elif type(name) is not str or not write_string(out, name):
            return False
        add_byte(out, ord(":"))
        if not write_value(out, value, depth):
            return False
    add_byte(out, ord("}"))
    return True


def write_string(out: Buffer, text: Any) -> bint:
    if PyUnicode_IS_COMPACT_ASCII(text):
        write_quoted(out, ascii_of(text))
        return True
    try:
        utf8: bytes = PyUnicode_AsUTF8String(text)
    except UnicodeEncodeError:
        return False
    write_quoted(out, slice_of(utf8))
    return True


def write_quoted(out: Buffer, utf8: Slice) -> cython.int:
    add_byte(out, ord('"'))
    start: size_t = 0
    at: size_t
    for at in range(utf8.size):
        byte: cython.uchar = utf8.data[at]
        if byte < 0x20 or byte == ord('"') or byte == ord("\\"):
            memcpy(room(out, at - start), utf8.data + start, at - start)
            write_escape(out, byte)
            start = at + 1
    memcpy(room(out, utf8.size - start), utf8.data + start, utf8.size - start)
    return add_byte(out, ord('"'))


def write_escape(out: Buffer, byte: cython.uchar) -> cython.int:
    escape: bytes = _ESCAPES[byte]
    return out.append(slice_of(escape).data, len(escape))


def write_int(out: Buffer, number: Any) -> bint:
    overflow: cython.int = 0
    small: int64_t = PyLong_AsLongLongAndOverflow(number, address(overflow))
    if overflow:
        return False
    magnitude: uint64_t = small
    if small < 0:
        add_byte(out, ord("-"))
        magnitude = ~magnitude + 1
    write_digits(out, magnitude, 1)
    return True


def write_digits(out: Buffer, number: uint64_t, at_least: size_t) -> cython.int:
    size: size_t = 0
    left: uint64_t = number
    while left or size < at_least:
        size += 1
        left //= 10
    digits: p_uchar = room(out, size)
    while size:
        size -= 1
        digits[size] = ord("0") + number % 10
        number //= 10
    return 0


def write_float(out: Buffer, number: cython.double) -> bint:
    if not isfinite(number):
        return False
    # No two decimals of up to 15 digits are the same float, so one that reads back is its repr.
    if 1e-4 <= fabs(number) < 1e9:
        millionths: uint64_t = cast(uint64_t, fabs(number) * 1e6 + 0.5)
        if cast(cython.double, millionths) / 1e6 == fabs(number):
            if number < 0:
                add_byte(out, ord("-"))
            write_digits(out, millionths // 1_000_000, 1)
            add_byte(out, ord("."))
            fraction: uint64_t = millionths % 1_000_000
            places: size_t = 6
            while places > 1 and fraction % 10 == 0:
                fraction //= 10
                places -= 1
            write_digits(out, fraction, places)
            return True
    text: p_char = PyOS_double_to_string(number, ord("r"), 0, Py_DTSF_ADD_DOT_0, NULL)
    try:
        out.append(text, strlen(text))
    finally:
        PyMem_Free(text)
    return True
