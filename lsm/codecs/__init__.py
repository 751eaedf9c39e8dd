"""The named codecs of typed keyspaces. Key codecs keep order: a < b implies dumps(a) < dumps(b).

`key_layout.pxd` describes the bytes of keys, which `key_encoder` writes and `key_decoder` reads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Protocol

from lsm.codecs import json_decoder, json_encoder, key_decoder, key_encoder
from lsm.codecs.msgpack import MessagePack
from sstable.record import NamedTuple

KeyCodecName = Literal["bytes", "str", "int", "float", "datetime", "date", "uuid", "tuple"]
ValueCodecName = Literal["bytes", "str", "json", "msgpack"]


class Codec(Protocol):
    """Turns values into bytes and back, as the `pickle` module does."""

    def dumps(self, value: Any, /) -> bytes | str: ...

    def loads(self, data: bytes, /) -> Any: ...


class _Pair(NamedTuple):
    dumps: Callable[[Any], bytes]
    loads: Callable[[bytes], Any]


_STRINGS = _Pair(key_encoder.dump_str, key_decoder.load_str)
MSGPACK = MessagePack()

KEY_CODECS: dict[str, _Pair | None] = {
    "bytes": None,
    "str": _STRINGS,
    "int": _Pair(key_encoder.dump_int, key_decoder.load_int),
    "tuple": _Pair(key_encoder.dump_tuple, key_decoder.load_tuple),
    "float": _Pair(key_encoder.dump_float, key_decoder.load_float),
    "datetime": _Pair(key_encoder.dump_datetime, key_decoder.load_datetime),
    "date": _Pair(key_encoder.dump_date, key_decoder.load_date),
    "uuid": _Pair(key_encoder.dump_uuid, key_decoder.load_uuid),
}
KEYS_WITH_PREFIXES = ("bytes", "str", "tuple")
VALUE_CODECS: dict[str, _Pair | MessagePack | None] = {
    "bytes": None,
    "str": _STRINGS,
    "json": _Pair(json_encoder.dump_json, json_decoder.load_json),
    "msgpack": MSGPACK,
}
CUSTOM = "custom"  # what is saved for a codec object
