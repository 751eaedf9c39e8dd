"""The mapping protocol and the types of the methods that `methods` compiles.

The compiled methods take any object. Their signatures here exist only for type checkers, so that
calls still go straight to the compiled ones.
"""

from __future__ import annotations

from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableMapping,
    ValuesView,
)
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from lsm.api.methods import ReadMethods, WriteMethods
from lsm.base.options import Duration
from lsm.interface import Cursor, Scan
from lsm.state.kinds import KEYS, VALUES

Bytes = bytes | bytearray | memoryview

K = TypeVar("K")  # keys and values as they come out,
V = TypeVar("V")
KIn = TypeVar("KIn")  # and as they may go in
VIn = TypeVar("VIn")
T = TypeVar("T")


class Reads(ReadMethods, Mapping[K, V], Generic[K, V, KIn]):
    __slots__ = ()

    if TYPE_CHECKING:

        @overload  # type: ignore[override]
        def get(self, key: KIn, default: None = None) -> V | None: ...
        @overload
        def get(self, key: KIn, default: T) -> V | T: ...
        def get(self, key: KIn, default: T | None = None) -> V | T | None: ...

        def __getitem__(self, key: K | KIn) -> V: ...

        def get_many(self, keys: Iterable[KIn]) -> list[V | None]: ...

        def value_size(self, key: KIn) -> int | None: ...

        def get_slice(self, key: KIn, start: int, stop: int | None = None) -> bytes | None: ...

        def scan(
            self,
            start: KIn | None = None,
            stop: KIn | None = None,
            *,
            prefix: KIn | None = None,
            reverse: bool = False,
        ) -> Scan[tuple[K, V]]: ...

        def scan_keys(
            self,
            start: KIn | None = None,
            stop: KIn | None = None,
            *,
            prefix: KIn | None = None,
            reverse: bool = False,
        ) -> Scan[K]: ...

        def count(
            self, start: KIn | None = None, stop: KIn | None = None, *, prefix: KIn | None = None
        ) -> int: ...

        def cursor(self) -> Cursor[K, V, KIn]: ...

        def expiry(self, key: KIn) -> float | None: ...

    def _each(self, shape: int, *, reverse: bool = False) -> Scan[Any]:
        scan: Scan[Any] = self._scan_all(shape, reverse)
        return scan

    def __iter__(self) -> Iterator[K]:
        return self._each(KEYS)

    def __reversed__(self) -> Iterator[K]:
        return self._each(KEYS, reverse=True)

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        return next(self._each(KEYS), self) is not self

    def keys(self) -> KeysView[K]:
        """A view of the keys, in order. Cost: constant, and a scan to iterate."""
        return _Keys(self)

    def items(self) -> ItemsView[K, V]:
        """A view of the pairs, in key order. Cost: constant, and a scan to iterate."""
        return _Items(self)

    def values(self) -> ValuesView[V]:
        """A view of the values, in key order. Cost: constant, and a scan to iterate."""
        return _Values(self)


class _View:
    """The standard views would count for `bool`, start late, and look each key up again."""

    _mapping: Reads[Any, Any, Any]

    def __bool__(self) -> bool:
        return bool(self._mapping)


class _Keys(_View, KeysView[Any]):
    def __iter__(self) -> Iterator[Any]:
        return iter(self._mapping)

    def __reversed__(self) -> Iterator[Any]:
        return self._mapping._each(KEYS, reverse=True)


class _Items(_View, ItemsView[Any, Any]):
    def __iter__(self) -> Iterator[Any]:
        return self._mapping.scan()

    def __reversed__(self) -> Iterator[Any]:
        return self._mapping.scan(reverse=True)


class _Values(_View, ValuesView[Any]):
    def __iter__(self) -> Iterator[Any]:
        return self._mapping._each(VALUES)

    def __reversed__(self) -> Iterator[Any]:
        return self._mapping._each(VALUES, reverse=True)

    def __contains__(self, value: object) -> bool:
        return any(each == value for each in self)


class Stages(WriteMethods, Generic[KIn, VIn]):
    """Writes that wait for a later commit."""

    __slots__ = ()

    if TYPE_CHECKING:

        def put(self, key: KIn, value: VIn, *, ttl: Duration | None = None) -> None: ...  # type: ignore[override]

        def __setitem__(self, key: KIn, value: VIn, /) -> None: ...

        def delete(self, key: KIn) -> None: ...  # type: ignore[override]

        def delete_range(self, start: KIn | None, stop: KIn | None) -> None: ...  # type: ignore[override]

        def delete_prefix(self, prefix: KIn) -> None: ...  # type: ignore[override]

        def append(self, key: KIn, suffix: VIn) -> None: ...  # type: ignore[override]


class Commits(WriteMethods, Generic[KIn, VIn]):
    """Writes that are each a commit, and return its sequence number."""

    __slots__ = ()

    if TYPE_CHECKING:

        def put(
            self, key: KIn, value: VIn, *, ttl: Duration | None = None, sync: bool | None = None
        ) -> int: ...

        def __setitem__(self, key: KIn, value: VIn, /) -> None: ...

        def delete(self, key: KIn, *, sync: bool | None = None) -> int: ...

        def delete_range(
            self, start: KIn | None, stop: KIn | None, *, sync: bool | None = None
        ) -> int: ...

        def delete_prefix(self, prefix: KIn, *, sync: bool | None = None) -> int: ...

        def append(self, key: KIn, suffix: VIn, *, sync: bool | None = None) -> int: ...


class Transacts(Reads[K, V, KIn], Stages[KIn, VIn], MutableMapping[K, V]):  # type: ignore[misc]
    """Reads and writes within a transaction."""

    __slots__ = ()

    def clear(self) -> None:
        """Remove every key. Cost: constant."""
        self.delete_range(None, None)

    def touch(self, key: KIn, ttl: Duration | None) -> bool:
        """Have `key` expire after `ttl`, or never with None. Returns whether it was there.

        Cost: a `get` and a `put`. A large value that has been flushed is not written again.
        """
        return bool(self._try_touch(key, ttl, None))

    if not TYPE_CHECKING:  # the inherited signatures hold

        def pop(self, key, *default, **named):
            """Remove `key` and return its value, or a default. Cost: a `get` and a `delete`."""
            return super().pop(key, *default, **named)

        def popitem(self):
            """Remove and return the first pair. Cost: a seek, a `get` and a `delete`."""
            return super().popitem()

        def setdefault(self, key, default=None):
            """The value of `key`, which is set to `default` if it has none. Cost: a `get`."""
            return super().setdefault(key, default)

        def update(self, other=(), /, **named):
            """Put the pairs. Cost: their size."""
            super().update(other, **named)
