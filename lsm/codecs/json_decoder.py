"""Compact JSON to values, just as the `json` module reads it.

Only what `json_encoder` may write is read here. On meeting anything else a reader returns
`_UNUSUAL`, and the whole text goes to `json`, which so decides every odd case and every refusal.

A `bytes` object ends in a zero byte that is not part of it. No token holds one, so every loop
stops there.
"""

from __future__ import annotations

from json import loads
from json.decoder import scanstring  # type: ignore[attr-defined]
from typing import Any

import cython
from cython import NULL, address, bint, cast, p_char, p_const_char, p_uchar, pointer, size_t
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcmp
from cython.cimports.lsm.codecs.json_decoder import (
    EXACT_DIGITS,
    MAX_DEPTH,
    SMALL_DIGITS,
    Input,
    PyOS_string_to_double,
)
from cython.cimports.lsm.codecs.scratch import name_of, text_of
from cython.cimports.sstable.entry import Slice, slice_at, slice_of

_UNUSUAL = cython.declare(object, object())


def load_json(data: bytes, /) -> Any:
    source = cython.declare(Input)
    source.at = slice_of(data).data
    source.end = source.at + len(data)
    try:
        value = read_value(address(source), 0)
    except ValueError:  # bad UTF-8, a bad escape or too many digits
        value = _UNUSUAL
    return loads(data.decode()) if value is _UNUSUAL or source.at != source.end else value


def skip(source: pointer[Input], byte: cython.uchar) -> bint:
    if source.at[0] != byte:
        return False
    source.at += 1
    return True


def skip_word(source: pointer[Input], word: p_const_char, size: size_t) -> bint:
    if source.at + size > source.end or memcmp(source.at, word, size):
        return False
    source.at += size
    return True


def skip_digits(source: pointer[Input]) -> size_t:
    start: p_uchar = source.at
    while ord("0") <= source.at[0] <= ord("9"):
        source.at += 1
    return source.at - start


def read_value(source: pointer[Input], depth: cython.int) -> Any:
    if skip(source, ord('"')):
        return read_string(source, False)
    if source.at[0] <= ord("9"):
        return read_number(source)
    if skip(source, ord("{")):
        return read_object(source, depth + 1) if depth < MAX_DEPTH else _UNUSUAL
    if skip(source, ord("[")):
        return read_array(source, depth + 1) if depth < MAX_DEPTH else _UNUSUAL
    if skip_word(source, b"true", 4):
        return True
    if skip_word(source, b"false", 5):
        return False
    return None if skip_word(source, b"null", 4) else _UNUSUAL


def read_array(source: pointer[Input], depth: cython.int) -> Any:
    values: list[Any] = []
    if skip(source, ord("]")):
        return values
    while True:
        value = read_value(source, depth)
        if value is _UNUSUAL:
            return _UNUSUAL
        values.append(value)
        if not skip(source, ord(",")):
            return values if skip(source, ord("]")) else _UNUSUAL


def read_object(source: pointer[Input], depth: cython.int) -> Any:
    members: dict[Any, Any] = {}
    if skip(source, ord("}")):
        return members
    while skip(source, ord('"')):
        name = read_string(source, True)
        if name is _UNUSUAL or not skip(source, ord(":")):
            break
        value = read_value(source, depth)
        if value is _UNUSUAL:
            break
        members[name] = value
        if not skip(source, ord(",")):
            return members if skip(source, ord("}")) else _UNUSUAL
    return _UNUSUAL


def read_string(source: pointer[Input], is_name: bint) -> Any:
    """From just after its opening quote."""
    start: p_uchar = source.at
    at: p_uchar = start
    while at[0] >= 0x20 and at[0] != ord('"') and at[0] != ord("\\"):
        at += 1
    source.at = at
    if not skip(source, ord('"')):
        return read_escaped(source, start)
    utf8: Slice = slice_at(start, at - start)
    return name_of(utf8) if is_name else text_of(utf8)


def read_escaped(source: pointer[Input], start: p_uchar) -> Any:
    at: p_uchar = source.at
    while at < source.end and at[0] != ord('"'):
        at += 2 if at[0] == ord("\\") else 1
    if at >= source.end:
        return _UNUSUAL
    source.at = at + 1
    return scanstring(text_of(slice_at(start, source.at - start)), 0)[0]


def read_number(source: pointer[Input]) -> Any:
    start: p_uchar = source.at
    negative: bint = skip(source, ord("-"))
    first: p_uchar = source.at
    whole: size_t = skip_digits(source)
    if whole == 0 or (whole > 1 and first[0] == ord("0")):
        return _UNUSUAL
    places: size_t = 0
    if skip(source, ord(".")):
        places = skip_digits(source)
        if places == 0:
            return _UNUSUAL
    has_exponent: bint = skip(source, ord("e"))
    if has_exponent:
        if not skip(source, ord("-")):
            skip(source, ord("+"))
        if skip_digits(source) == 0:
            return _UNUSUAL
    if has_exponent or (places and whole + places > EXACT_DIGITS):
        stop = cython.declare(p_char)
        return PyOS_string_to_double(cast(p_char, start), address(stop), NULL)
    if whole > SMALL_DIGITS:
        return int(start[: source.at - start])
    digits: int64_t = 0
    while first < source.at:
        if first[0] != ord("."):
            digits = digits * 10 + (first[0] - ord("0"))
        first += 1
    if places == 0:
        return -digits if negative else digits
    scale: uint64_t = 1
    while places:
        scale *= 10
        places -= 1
    # Both are exact as floats, so their quotient is rounded once, and correctly.
    number: cython.double = cast(cython.double, digits) / cast(cython.double, scale)
    return -number if negative else number
