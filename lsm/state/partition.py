"""A keyspace as the engine sees it: a prefix on its keys, and codecs on the way in and out."""

from __future__ import annotations

import re
from importlib import import_module
from types import ModuleType
from typing import Any

import cython
from cython import Py_ssize_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.codecs.key_decoder import read_whole, reader_behind
from cython.cimports.sstable.entry import MAX_USER_KEY, MAX_USER_VALUE, Slice, to_bytes

from lsm.codecs import KEYS_WITH_PREFIXES
from lsm.errors import ClosedError

# In a buffer's format. Z alone is a pointer to wide characters, and before a float a complex one.
_POINTER_CODE = re.compile(r"[OPXz&]|Z(?![efdg])")
_FIELD_NAME = re.compile(r":[^:]*:")


def prefix_end(prefix: bytes) -> bytes:
    """The first key after all that start with `prefix`, which has a byte other than 0xFF."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes((stem[-1] + 1,))


def _holds_pointers(view: Any) -> bool:
    if view.itemsize == 1:
        return False
    codes = _FIELD_NAME.sub(" ", view.format)
    if _POINTER_CODE.search(codes):
        return True
    # ctypes describes a union or a packed structure as plain bytes, and omits inherited fields.
    return ("B" in codes or "T" in codes) and _declares_pointers(type(view.obj))


def _declares_pointers(ctype: Any) -> bool:
    """False for any type that is not from ctypes."""
    for base in ctype.__mro__:
        if base.__module__ == "_ctypes" and base.__name__ in ("_Pointer", "CFuncPtr"):
            return True
        for field in vars(base).get("_fields_", ()):
            if _declares_pointers(field[1]):
                return True
    element = getattr(ctype, "_type_", None)
    if isinstance(element, type):
        return _declares_pointers(element)
    return element in ("O", "P", "z", "Z")


def as_bytes(data: Any, role: str, limit: Py_ssize_t) -> bytes:
    """Refuses what is too large before copying it."""
    size: Py_ssize_t = 0
    if type(data) is bytes:
        size = len(cython.cast(bytes, data))
        if size <= limit:
            return cython.cast(bytes, data)
    elif isinstance(data, str):
        raise TypeError(
            f"a {role} must be bytes, not str: call .encode(), or use a typed keyspace"
            f" such as db.keyspace(name, {role}s='str')"
        )
    else:
        try:
            view = memoryview(data)
        except TypeError:
            raise TypeError(f"a {role} must be bytes-like, not {type(data).__name__}") from None
        except ValueError:
            if not hasattr(data, "dtype"):  # such as a closed mmap
                raise
            raise TypeError(f"a {role} must be bytes-like, not an array of {data.dtype}") from None
        with view:
            if _holds_pointers(view):
                raise TypeError(
                    f"a {role} must be bytes-like, but this {type(data).__name__} holds pointers:"
                    " serialize what they point to"
                )
            size = view.nbytes
            if size <= limit:
                return view.tobytes()
    raise ValueError(f"a {role} of {size:,} bytes is over the limit of {limit:,}")


def restored_codec(portable: object) -> Any:
    return import_module(portable) if isinstance(portable, str) else portable


class Partition:
    """Number zero is the store's own, nameless keyspace. `keys` and `values` name the codecs."""

    def __init__(self, number: int, name: str | None, keys: str, values: str) -> None:
        self.number = number
        self.name = name
        self.keys = keys
        self.values = values
        self.prefix = bytes((number,)) if number < 0xFF else b"\xff" + number.to_bytes(4, "big")
        self.end = prefix_end(self.prefix)
        self.dropped: uint64_t = 0  # the commit that dropped it

    def check_live(self) -> cython.int:
        if self.dropped:
            raise ClosedError(f"keyspace {self.name!r} has been dropped")
        return 0


class Lens:
    """A codec has `dumps` and `loads`. None stands for plain bytes."""

    def __init__(self, partition: Partition, key_codec: Any, value_codec: Any) -> None:
        self.partition = partition
        self.key_codec = key_codec
        self.value_codec = value_codec
        self.encode_key = None if key_codec is None else key_codec.dumps
        self.decode_key = None if key_codec is None else key_codec.loads
        self.read_key = reader_behind(self.decode_key)
        self.encode_value = None if value_codec is None else value_codec.dumps
        self.decode_value = None if value_codec is None else value_codec.loads

    def key_in(self, key: Any) -> bytes:
        encoded = key if self.encode_key is None else self.encode_key(key)
        return as_bytes(encoded, "key", MAX_USER_KEY)

    def value_in(self, value: Any) -> bytes:
        if self.encode_value is not None:
            value = self.encode_value(value)
            if isinstance(value, str):  # as from the json module
                value = value.encode()
        return as_bytes(value, "value", MAX_USER_VALUE)

    def key_out(self, key: bytes) -> Any:
        return key if self.decode_key is None else self.decode_key(key)

    def key_from(self, key: Slice) -> Any:
        """`key_out`, for bytes that stay where they are even while foreign code runs."""
        if self.read_key == cython.NULL:
            return self.key_out(to_bytes(key))
        return read_whole(key, self.read_key)

    def value_out(self, value: bytes) -> Any:
        return value if self.decode_value is None else self.decode_value(value)

    def portable_codec(self) -> object:
        """The caller's codec object, in a form that can be pickled. A module goes by its name."""
        codec = self.value_codec if self.partition.values == "custom" else None
        return codec.__name__ if isinstance(codec, ModuleType) else codec

    def stored(self, key: Any, default: bytes) -> bytes:
        """A bound as the tree has it."""
        return default if key is None else self.partition.prefix + self.key_in(key)

    def prefix_bounds(self, prefix: Any) -> tuple[bytes, bytes]:
        """The stored keys `low <= key < high` are those that start with `prefix`.

        `high` need not be the encoding of any key, so `key_out` may refuse it.
        """
        if self.partition.keys not in KEYS_WITH_PREFIXES:
            raise TypeError(f"{self.partition.keys} keys have no prefixes: use start and stop")
        low: bytes = self.partition.prefix + self.key_in(prefix)
        return low, prefix_end(low)
