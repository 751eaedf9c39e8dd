"""The codecs of the first release, unchanged: the reference for stored bytes and for refusals.

An integer from zero up is a length and big-endian digits: one byte 0x80 + n for n < 127 digits,
else 0xFF and n in two bytes. A negative one is the bitwise complement of the encoding of ~n.

A tuple is its elements in a row, each a tag and a body that ends itself, so a tuple's encoding is
a prefix of exactly the tuples that start with it. In str and bytes, 0x00 becomes 0x00 0xFF, and
0x00 0x01 ends them. Elements of different types sort by tag.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Callable
from operator import index
from typing import Any, NamedTuple, Protocol


class Codec(Protocol):
    """Turns values into bytes and back, as the `pickle` module does."""

    def dumps(self, value: Any, /) -> bytes | str: ...

    def loads(self, data: bytes, /) -> Any: ...


class _Pair(NamedTuple):
    dumps: Callable[[Any], bytes]
    loads: Callable[[bytes], Any]


_COMPLEMENT = bytes(range(255, -1, -1))
_END, _NONE, _BYTES, _STR, _TUPLE, _INT, _FLOAT, _FALSE, _TRUE = range(9)
_CONSTANTS = {_NONE: None, _FALSE: False, _TRUE: True}
_MAX_NESTING = 100


def _expected(kind: str, value: object) -> TypeError:
    return TypeError(f"this keyspace takes {kind}, not {type(value).__name__}")


def _dump_str(text: Any) -> bytes:
    if not isinstance(text, str):
        raise _expected("str", text)
    return text.encode()


def _dump_int(number: Any) -> bytes:
    if type(number) is bool or not hasattr(number, "__index__"):
        raise _expected("int", number)
    number = index(number)
    if number < 0:
        return _dump_int(~number).translate(_COMPLEMENT)
    size = (number.bit_length() + 7) // 8
    if size > 0xFFFF:
        raise ValueError("the integer is too large for a key")
    length = bytes((0x80 + size,)) if size < 0x7F else b"\xff" + size.to_bytes(2)
    return length + int.to_bytes(number, size)


def _read_int(data: bytes, at: int) -> tuple[int, int]:
    flip = 0xFF if data[at] < 0x80 else 0
    size, at = (data[at] ^ flip) - 0x80, at + 1
    if size == 0x7F:
        size, at = (data[at] ^ flip) << 8 | data[at + 1] ^ flip, at + 2
    number = int.from_bytes(data[at : at + size])
    return number - (1 << 8 * size) if flip else number, at + size


def _dump_float(number: float) -> bytes:
    if number != number:
        raise ValueError("NaN has no place in the order of keys")
    bits = struct.pack(">d", number + 0.0)  # so that -0.0 is the key 0.0
    return bits.translate(_COMPLEMENT) if number < 0 else bytes((bits[0] | 0x80,)) + bits[1:]


def _load_float(bits: bytes) -> float:
    plain = bytes((bits[0] & 0x7F,)) + bits[1:] if bits[0] & 0x80 else bits.translate(_COMPLEMENT)
    return float(struct.unpack(">d", plain)[0])


def _dump_tuple(elements: Any, depth: int = 0) -> bytes:
    if not isinstance(elements, tuple):
        raise _expected("tuple", elements)
    if depth > _MAX_NESTING:
        raise ValueError(f"tuples nest {_MAX_NESTING} deep at most")
    out = bytearray()
    for element in elements:
        if isinstance(element, str | bytes):
            out.append(_STR if isinstance(element, str) else _BYTES)
            text = element.encode() if isinstance(element, str) else element
            out += text.replace(b"\0", b"\0\xff") + b"\0\1"
        elif element is None or type(element) is bool:
            out.append(_NONE if element is None else _FALSE + element)
        elif isinstance(element, tuple):
            out += bytes((_TUPLE, *_dump_tuple(element, depth + 1), _END))
        elif isinstance(element, float):
            out += bytes((_FLOAT,)) + _dump_float(element)
        elif hasattr(element, "__index__"):
            out += bytes((_INT,)) + _dump_int(element)
        else:
            raise _expected("tuples of None, bool, int, float, str, bytes and tuple", element)
    return bytes(out)


def _read_tuple(data: bytes, at: int) -> tuple[tuple[Any, ...], int]:
    elements = []
    element: Any
    while at < len(data) and data[at] != _END:
        tag, at = data[at], at + 1
        if tag in (_STR, _BYTES):
            end = data.index(b"\0\1", at)
            text = data[at:end].replace(b"\0\xff", b"\0")
            element, at = text.decode() if tag == _STR else text, end + 2
        elif tag == _INT:
            element, at = _read_int(data, at)
        elif tag == _TUPLE:
            element, at = _read_tuple(data, at)
        elif tag == _FLOAT:
            element, at = _load_float(data[at : at + 8]), at + 8
        else:
            element = _CONSTANTS[tag]
        elements.append(element)
    return tuple(elements), at + 1


_to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
_STRINGS = _Pair(_dump_str, bytes.decode)

KEY_CODECS: dict[str, _Pair | None] = {
    "bytes": None,
    "str": _STRINGS,
    "int": _Pair(_dump_int, lambda data: _read_int(data, 0)[0]),
    "tuple": _Pair(_dump_tuple, lambda data: _read_tuple(data, 0)[0]),
}
VALUE_CODECS: dict[str, _Pair | None] = {
    "bytes": None,
    "str": _STRINGS,
    "json": _Pair(lambda value: _to_json(value).encode(), lambda data: json.loads(data.decode())),
}
CUSTOM = "custom"  # what is saved for a codec object
