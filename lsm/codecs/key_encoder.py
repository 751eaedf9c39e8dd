"""Typed keys to bytes, as `key_layout.pxd` lays them out.

Objects of exactly the plain types are written here. Any other first goes through `conversions`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from uuid import UUID

import cython
from cython import address, bint, cast, p_uchar, size_t
from cython.cimports.cpython import datetime as times
from cython.cimports.cpython.long import PyLong_AsLongLongAndOverflow
from cython.cimports.cpython.unicode import PyUnicode_AsUTF8String
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.codecs import key_layout as layout
from cython.cimports.lsm.codecs.scratch import (
    PyUnicode_IS_COMPACT_ASCII,
    add_byte,
    ascii_of,
    borrow_buffer,
    finish,
    room,
)
from cython.cimports.sstable.entry import MAX_USER_KEY, Slice, slice_of

from lsm.codecs import conversions

if TYPE_CHECKING:
    from sstable.memory import Buffer

times.import_datetime()

_FIRST_MOMENT = cython.declare(object, conversions.FIRST_MOMENT)
_UTC = cython.declare(object, conversions.FIRST_MOMENT.tzinfo)
_COMPLEMENT = bytes(range(255, -1, -1))


def dump_str(text: Any, /) -> bytes:
    return PyUnicode_AsUTF8String(text) if type(text) is str else conversions.as_utf8(text)


def dump_int(number: Any, /) -> bytes:
    out = borrow_buffer()
    write_int(out, number if type(number) is int else conversions.as_int(number))
    return finish(out)


def dump_float(number: Any, /) -> bytes:
    out = borrow_buffer()
    write_float(out, number if type(number) is float else conversions.as_float(number))
    return finish(out)


def dump_date(day: Any, /) -> bytes:
    out = borrow_buffer()
    write_date(out, day if times.PyDate_CheckExact(day) else conversions.as_date(day))
    return finish(out)


def dump_datetime(moment: Any, /) -> bytes:
    out = borrow_buffer()
    write_datetime(out, moment)
    return finish(out)


def dump_uuid(identifier: Any, /) -> bytes:
    return conversions.uuid_bytes(identifier)


def dump_tuple(elements: Any, /) -> bytes:
    out = borrow_buffer()
    write_elements(out, elements if type(elements) is tuple else conversions.as_tuple(elements), 0)
    return finish(out)


def write_number(out: Buffer, number: uint64_t, size: size_t) -> cython.int:
    """Its lowest `size` bytes."""
    digits: p_uchar = room(out, size)
    while size:
        size -= 1
        digits[size] = number & 0xFF
        number >>= 8
    return 0


def write_bytes(out: Buffer, data: bytes) -> cython.int:
    return out.append(slice_of(data).data, len(data))


def write_escaped(out: Buffer, tag: cython.uchar, text: Slice) -> cython.int:
    zeros: size_t = 0
    at: size_t
    for at in range(text.size):
        zeros += text.data[at] == 0
    written: p_uchar = room(out, text.size + zeros + 3)
    written[0] = tag
    written += 1
    for at in range(text.size):
        written[0] = text.data[at]
        written += 1
        if text.data[at] == 0:
            written[0] = 0xFF
            written += 1
    written[0], written[1] = 0, 1
    return 0


def write_int(out: Buffer, number: Any) -> cython.int:
    overflow: cython.int = 0
    small: int64_t = PyLong_AsLongLongAndOverflow(number, address(overflow))
    if overflow:
        return write_long_int(out, number)
    magnitude: uint64_t = ~small if small < 0 else small
    size: size_t = 0
    while magnitude:
        size += 1
        magnitude >>= 8
    add_byte(out, 0x7F - size if small < 0 else 0x80 + size)
    return write_number(out, small, size)


def write_long_int(out: Buffer, number: Any) -> cython.int:
    magnitude = ~number if number < 0 else number
    size = (magnitude.bit_length() + 7) // 8
    if size > 0xFFFF:
        raise ValueError("the integer is too large for a key")
    length = bytes((0x80 + size,)) if size < layout.LONG_INT else b"\xff" + size.to_bytes(2)
    encoded = length + magnitude.to_bytes(size)
    return write_bytes(out, encoded.translate(_COMPLEMENT) if number < 0 else encoded)


def write_float(out: Buffer, number: cython.double) -> cython.int:
    if number != number:
        raise ValueError("NaN has no place in the order of keys")
    bits: uint64_t = 0
    if number != 0:  # so that -0.0 is the key 0.0
        memcpy(address(bits), address(number), 8)
    return write_number(out, ~bits if number < 0 else bits | layout.SIGN_BIT, 8)


def write_date(out: Buffer, day: Any) -> cython.int:
    ordinal: uint64_t = day.toordinal()
    return write_number(out, ordinal - 1, 4)


def write_datetime(out: Buffer, moment: Any) -> cython.int:
    if times.PyDateTime_CheckExact(moment) and moment.tzinfo is _UTC:
        elapsed = moment - _FIRST_MOMENT
    else:
        elapsed = conversions.since_first_moment(moment)
    days: int64_t = elapsed.days
    seconds: int64_t = elapsed.seconds
    microseconds: int64_t = elapsed.microseconds
    if not 0 <= days < layout.DAYS:
        raise ValueError(f"{moment} is outside the years 1 to 9999 in UTC")
    microseconds += days * layout.MICROSECONDS_A_DAY + seconds * 1_000_000
    return write_number(out, microseconds, 8)


def write_elements(out: Buffer, elements: tuple[Any, ...], depth: cython.int) -> cython.int:
    if depth > layout.MAX_NESTING:
        raise ValueError(f"tuples nest {layout.MAX_NESTING} deep at most")
    if out.size > MAX_USER_KEY:  # tuples that share their parts can be of any size
        raise ValueError(f"the key is over the limit of {MAX_USER_KEY:,} bytes")
    for element in elements:
        if write_plain_element(out, element, depth):
            continue
        if times.PyDateTime_Check(element):
            add_byte(out, layout.DATETIME)
            write_datetime(out, element)
        elif isinstance(element, UUID) and not hasattr(element, "__index__"):
            add_byte(out, layout.UUID)
            write_bytes(out, conversions.uuid_bytes(element))
        elif not write_plain_element(out, conversions.as_element(element), depth):
            raise TypeError(f"this {type(element).__name__} cannot be part of a key")
    return 0


def write_plain_element(out: Buffer, element: Any, depth: cython.int) -> bint:
    """False, with nothing written, if it is not of a plain type."""
    if type(element) is str:
        if PyUnicode_IS_COMPACT_ASCII(element):
            write_escaped(out, layout.STR, ascii_of(element))
        else:
            utf8: bytes = PyUnicode_AsUTF8String(element)
            write_escaped(out, layout.STR, slice_of(utf8))
    elif type(element) is int:
        add_byte(out, layout.INT)
        write_int(out, element)
    elif type(element) is bytes:
        write_escaped(out, layout.BYTES, slice_of(cast(bytes, element)))
    elif type(element) is float:
        add_byte(out, layout.FLOAT)
        write_float(out, element)
    elif type(element) is tuple:
        add_byte(out, layout.TUPLE)
        write_elements(out, cast(tuple, element), depth + 1)
        add_byte(out, layout.END)
    elif element is None:
        add_byte(out, layout.NONE)
    elif element is True or element is False:
        add_byte(out, layout.TRUE if element is True else layout.FALSE)
    elif times.PyDate_CheckExact(element):
        add_byte(out, layout.DATE)
        write_date(out, element)
    else:
        return False
    return True
