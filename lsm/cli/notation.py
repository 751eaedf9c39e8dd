"""Keys and values as text and as JSON, by the name of their keyspace's codec.

Values of a "custom" codec stay bytes: decoding them could run code that is in the store.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Any, NoReturn
from uuid import UUID

from lsm.cli.terminal import Digits, compact_json, printable, to_json

if TYPE_CHECKING:
    from lsm.codecs.msgpack import MessagePack

_EXPECTED = {
    "int": "an integer",
    "float": "a number",
    "tuple": 'a JSON array such as ["a",1]',
    "datetime": "a time with its zone, such as 2030-01-31T12:00:00Z",
    "date": "a date such as 2030-01-31",
    "uuid": "a UUID",
    "json": "JSON",
    "msgpack": "JSON",
}
_JSON_TYPES = {"int": (int,), "float": (float, int, dict), "tuple": (list,)}


def _moment(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        raise ValueError("it has no zone")
    return moment.astimezone(UTC)


# The keys that JSON holds as strings, by the name of their codec.
_FROM_STRING: dict[str, Callable[[str], object]] = {
    "datetime": _moment,
    "date": date.fromisoformat,
    "uuid": UUID,
}


@dataclass(frozen=True)
class Notation:
    """Text that is not UTF-8 is held with surrogate escapes, as `sys.argv` holds it."""

    role: str  # "key" or "value"
    codec: str
    in_hex: bool = False

    @property
    def is_bytes(self) -> bool:
        return self.codec in ("bytes", "custom")

    def parse(self, text: str) -> Any:
        try:
            if self.is_bytes:
                return bytes.fromhex(text) if self.in_hex else text.encode(errors="surrogateescape")
            text.encode()
            if self.codec == "str":
                return text
            if self.codec == "int":
                return int(text)
            if self.codec == "float":
                return float(text) if text in ("inf", "-inf") else _finite(text)
            if self.codec in _FROM_STRING:
                return _from_string(self.codec, text)
            decode = _parse_document if self.codec == "json" else parse_json
            return self.from_fields({self.role: decode(text)})
        except (ValueError, RecursionError):
            raise ValueError(f"the {self.role} {text!r:.60} is not {self._expected}") from None

    def parse_bound(self, text: str | None) -> Any:
        return None if text is None else self.parse(text)

    @property
    def _expected(self) -> str:
        if self.is_bytes and self.in_hex:
            return "hex"
        return _EXPECTED.get(self.codec, "UTF-8 text")

    def text(self, item: Any) -> str:
        if self.is_bytes:
            data: bytes = item
            return data.hex() if self.in_hex else data.decode(errors="surrogateescape")
        if self.codec in ("str", "float"):
            return str(item)
        if self.codec in _FROM_STRING:
            return _to_string(item)
        return to_json(item if self.codec == "json" else _tagged(item))

    def show(self, item: Any) -> str:
        return printable(self.text(item))

    def fields(self, item: Any, name: str | None = None) -> dict[str, Any]:
        """What JSON cannot hold goes in base64, under a name that says so."""
        name = name or self.role
        if item is None or self.codec == "json":
            return {name: item}
        if self.codec == "msgpack":
            if _fits_json(item):
                return {name: item}
            return {f"{name}_base64": base64.b64encode(_msgpack().dumps(item)).decode()}
        if not self.is_bytes:
            return {name: _to_string(item) if self.codec in _FROM_STRING else _tagged(item)}
        try:
            return {name: item.hex() if self.in_hex else item.decode()}
        except UnicodeDecodeError:
            return {f"{name}_base64": base64.b64encode(item).decode()}

    def from_fields(self, record: dict[str, Any]) -> Any:
        name, encoded = self.role, f"{self.role}_base64"
        if (name in record) == (encoded in record):
            raise ValueError(f'expected either "{name}" or "{encoded}"')
        if encoded in record:
            if self.codec == "msgpack":
                return _msgpack().loads(_from_base64(record[encoded]))
            if not self.is_bytes:
                raise ValueError(f'"{encoded}" is for bytes, but the codec is {self.codec!r}')
            return _from_base64(record[encoded])
        item = record[name]
        if self.codec in ("json", "msgpack"):
            return item
        if type(item) not in _JSON_TYPES.get(self.codec, (str,)):
            raise ValueError(f"the {name} {to_json(item):.60} is not {self._expected}")
        if self.codec in _FROM_STRING:
            return _from_string(self.codec, item)
        return str(item).encode() if self.is_bytes else _untagged(item)


def notations(view: Any, in_hex: bool = False) -> tuple[Notation, Notation]:
    """For the keys and the values of a store, a snapshot, or a keyspace of either."""
    partition = view._lens.partition
    return Notation("key", partition.keys, in_hex), Notation("value", partition.values, in_hex)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not valid JSON")


def _finite(digits: str) -> float:
    if not math.isfinite(number := float(digits)):
        raise ValueError(f"{digits} is too large for a float")
    return number


def exact_number(digits: str) -> float | Digits:
    """A float, unless that would print as another number."""
    number = float(digits)
    try:
        is_same = repr(number) == digits or Decimal(repr(number)) == Decimal(digits)
    except InvalidOperation:  # an exponent past even its range
        is_same = False
    return number if is_same else Digits(digits)


parse_json = json.JSONDecoder(parse_constant=_refuse_constant, parse_float=_finite).decode
# Also takes NaN and Infinity, as Python writes them.
parse_exactly = json.JSONDecoder(parse_float=exact_number).decode
_parse_document = json.JSONDecoder(parse_constant=_refuse_constant, parse_float=exact_number).decode


class ExactJson:
    """The "json" codec's bytes, without rounding any number to a float."""

    @staticmethod
    def dumps(value: object) -> bytes:
        return compact_json(value).encode(errors="backslashreplace")

    @staticmethod
    def loads(data: bytes) -> Any:
        return parse_exactly(data.decode())


def with_all_digits(view: Any) -> Any:
    """The same keyspace, whose JSON values may hold `Digits`."""
    lens = view._lens
    if lens.partition.values != "json":
        return view
    exact = type(lens)(lens.partition, lens.key_codec, ExactJson)
    return type(view)(view._access, exact, view._owner)


def _from_base64(text: Any) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (TypeError, ValueError):
        raise ValueError(f"{to_json(text):.60} is not base64") from None


def _msgpack() -> MessagePack:
    from lsm.codecs import MSGPACK  # it loads compiled modules, which --help need not

    return MSGPACK


def _to_string(key: date | UUID) -> str:
    return key.isoformat() if isinstance(key, date) else str(key)


def _from_string(codec: str, text: str) -> object:
    try:
        return _FROM_STRING[codec](text)
    except (ValueError, OverflowError):
        raise ValueError(f"{to_json(text):.60} is not {_EXPECTED[codec]}") from None


def _fits_json(item: Any) -> bool:
    """Whether a MessagePack value comes back from JSON as it is."""
    unseen = [item]
    while unseen:
        match unseen.pop():
            case dict() as members if all(isinstance(name, str) for name in members):
                unseen += members.values()
            case list() as elements:
                unseen += elements
            case float() as number if math.isfinite(number):
                pass
            case None | str() | int():
                pass
            case _:
                return False
    return True


def _tagged(item: Any) -> Any:
    """For JSON: a type that it lacks becomes an object whose one member names the type."""
    if item is None or isinstance(item, str | int):
        return item
    if isinstance(item, tuple | list):
        return list(map(_tagged, item))
    if isinstance(item, bytes):
        return {"base64": base64.b64encode(item).decode()}
    if isinstance(item, float):
        return item if math.isfinite(item) else {"float": str(item)}
    if isinstance(item, date):
        return {"datetime" if isinstance(item, datetime) else "date": _to_string(item)}
    if isinstance(item, UUID):
        return {"uuid": _to_string(item)}
    # The rest are found only in MessagePack values.
    if not isinstance(item, dict):
        return {"ext": [item.code, _tagged(bytes(item.data))]}
    if all(isinstance(name, str) for name in item):
        return dict(zip(item, map(_tagged, item.values()), strict=True))
    return {"map": list(map(_tagged, item.items()))}


def _untagged(element: Any) -> Any:
    """A key, or a part of one."""
    match element:
        case list():
            return tuple(map(_untagged, element))
        case {"base64": text}:
            return _from_base64(text)
        case {"float": "inf" | "-inf" as text}:
            return float(text)
        case Digits(text):
            raise ValueError(f"{text:.60} has more digits than a number in a key can hold")
        case dict():
            for codec in _FROM_STRING:
                if isinstance(element.get(codec), str):
                    return _from_string(codec, element[codec])
            raise ValueError(f"{to_json(element):.60} cannot be part of a key")
    return element
