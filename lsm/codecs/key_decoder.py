"""Bytes to typed keys, as `key_layout.pxd` lays them out.

Each reader takes what it needs from the front of `rest`. Bytes that no key encodes to raise
`ValueError`, so no two stored keys read as one.
"""

from __future__ import annotations

from datetime import date
from typing import Any
from uuid import UUID

import cython
from cython import address, bint, cast, p_uchar, pointer, size_t
from cython.cimports.cpython import datetime as times
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.codecs import key_layout as layout
from cython.cimports.lsm.codecs.key_decoder import Reader
from cython.cimports.lsm.codecs.scratch import name_of, text_of
from cython.cimports.sstable.entry import Slice, slice_at, slice_of, to_bytes

from lsm.codecs.conversions import FIRST_MOMENT

times.import_datetime()


def load_str(data: bytes, /) -> str:
    return text_of(slice_of(data))


def load_int(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_int)


def load_float(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_float)


def load_date(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_date)


def load_datetime(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_datetime)


def load_uuid(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_uuid)


def load_tuple(data: bytes, /) -> Any:
    return read_whole(slice_of(data), read_tuple)


def reader_behind(load: object) -> Reader:
    """With `read_whole` it does what `load` does, and needs no `bytes`. NULL if there is none."""
    if load is load_tuple:
        return read_tuple
    if load is load_int:
        return read_int
    return cython.NULL


def _damaged(cause: str) -> ValueError:
    return ValueError(f"a stored key does not fit its keyspace's codec: {cause}")


def read_whole(rest: Slice, read: Reader) -> Any:
    key = read(address(rest))
    if rest.size:
        raise _damaged("bytes follow its end")
    return key


def take(rest: pointer[Slice], size: size_t) -> p_uchar:
    if size > rest.size:
        raise _damaged("it ends too soon")
    rest.data += size
    rest.size -= size
    return rest.data - size


def number_at(digits: p_uchar, size: size_t, flip: cython.uchar) -> uint64_t:
    number: uint64_t = 0
    at: size_t
    for at in range(size):
        number = number << 8 | (digits[at] ^ flip)
    return number


def read_int(rest: pointer[Slice]) -> Any:
    length: cython.uchar = take(rest, 1)[0]
    flip: cython.uchar = 0xFF if length < 0x80 else 0
    size: size_t = (length ^ flip) - 0x80
    if size == layout.LONG_INT:
        size = number_at(take(rest, 2), 2, flip)
        if size < layout.LONG_INT:
            raise _damaged("a short integer has a long length")
    digits: p_uchar = take(rest, size)
    if size and digits[0] == flip:
        raise _damaged("an integer has a leading zero")
    if size < 8 or (size == 8 and digits[0] ^ flip < 0x80):
        small: int64_t = number_at(digits, size, flip)
        return ~small if flip else small
    return int.from_bytes((b"\xff" if flip else b"\0") + digits[:size], signed=True)


def read_float(rest: pointer[Slice]) -> Any:
    bits: uint64_t = number_at(take(rest, 8), 8, 0)
    bits = bits ^ layout.SIGN_BIT if bits & layout.SIGN_BIT else ~bits
    number: cython.double = 0
    memcpy(address(number), address(bits), 8)
    if number != number or bits == layout.SIGN_BIT:
        raise _damaged("a float is NaN or -0.0")
    return number


def read_date(rest: pointer[Slice]) -> Any:
    days: uint64_t = number_at(take(rest, 4), 4, 0)
    if days >= layout.DAYS:
        raise _damaged("a date is after the year 9999")
    return date.fromordinal(days + 1)


def read_datetime(rest: pointer[Slice]) -> Any:
    elapsed: uint64_t = number_at(take(rest, 8), 8, 0)
    days: uint64_t = elapsed // layout.MICROSECONDS_A_DAY
    if days >= layout.DAYS:
        raise _damaged("a datetime is after the year 9999")
    elapsed %= layout.MICROSECONDS_A_DAY
    return FIRST_MOMENT + times.timedelta_new(days, elapsed // 1_000_000, elapsed % 1_000_000)


def read_uuid(rest: pointer[Slice]) -> Any:
    return UUID(bytes=take(rest, 16)[:16])


def read_escaped(rest: pointer[Slice], is_text: bint) -> Any:
    size: size_t = 0
    has_zeros: bint = False
    while True:
        if size + 2 > rest.size:
            raise _damaged("a string has no end")
        if rest.data[size]:
            size += 1
        elif rest.data[size + 1] == 1:
            break
        elif rest.data[size + 1] == 0xFF:
            has_zeros = True
            size += 2
        else:
            raise _damaged("a string has a bare zero")
    body: Slice = slice_at(take(rest, size + 2), size)
    if has_zeros:
        plain: bytes = to_bytes(body).replace(b"\0\xff", b"\0")
        return text_of(slice_of(plain)) if is_text else cast(object, plain)
    return name_of(body) if is_text else cast(object, to_bytes(body))


def read_element(rest: pointer[Slice], depth: cython.int) -> Any:
    tag: cython.uchar = take(rest, 1)[0]
    if tag == layout.STR or tag == layout.BYTES:
        return read_escaped(rest, tag == layout.STR)
    if tag == layout.INT:
        return read_int(rest)
    if tag == layout.FLOAT:
        return read_float(rest)
    if tag == layout.NONE:
        return None
    if tag == layout.FALSE or tag == layout.TRUE:
        return tag == layout.TRUE
    if tag == layout.DATE:
        return read_date(rest)
    if tag == layout.DATETIME:
        return read_datetime(rest)
    if tag == layout.UUID:
        return read_uuid(rest)
    if tag != layout.TUPLE:
        raise _damaged(f"no type has the tag {tag}")
    if depth >= layout.MAX_NESTING:
        raise _damaged("tuples nest too deep")
    inner = read_elements(rest, depth + 1)
    take(rest, 1)
    return inner


def has_element(rest: pointer[Slice]) -> bint:
    return rest.size != 0 and rest.data[0] != layout.END


def read_elements(rest: pointer[Slice], depth: cython.int) -> tuple[Any, ...]:
    """Most keys have few elements, and a list to gather them in would double their cost."""
    if not has_element(rest):
        return ()
    first = read_element(rest, depth)
    if not has_element(rest):
        return (first,)
    second = read_element(rest, depth)
    if not has_element(rest):
        return first, second
    third = read_element(rest, depth)
    if not has_element(rest):
        return first, second, third
    elements = [first, second, third]
    while has_element(rest):
        elements.append(read_element(rest, depth))
    return tuple(elements)


def read_tuple(rest: pointer[Slice]) -> Any:
    return read_elements(rest, 0)
