"""Classes of named fields, for the engine's own use, that cost next to nothing to define.

A dataclass takes a millisecond, which every program that opens a store would pay for each. What
users are given must still pass for a dataclass: see `lsm.base.results`.

It lives in this package because `compaction` and `lsm` both stand on it.
"""

from __future__ import annotations

from collections import namedtuple
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

_REQUIRED = object()


@dataclass_transform(frozen_default=True)
class Record:
    field_types: ClassVar[dict[str, str]] = {}
    _defaults: ClassVar[dict[str, Any]] = {}  # for every field, in order
    _positional: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, *, kw_only: bool = False) -> None:
        own = cls.__annotations__
        cls.field_types = cls.field_types | own
        cls._defaults = cls._defaults | {name: vars(cls).get(name, _REQUIRED) for name in own}
        cls._positional += () if kw_only else tuple(own)

    def __init__(self, *values: Any, **named: Any) -> None:
        given = dict(zip(self._positional, values, strict=False), **named)
        fields = self._defaults | given
        is_surplus = len(given) < len(values) + len(named) or len(fields) > len(self._defaults)
        if is_surplus or id(_REQUIRED) in map(id, fields.values()):
            raise TypeError(f"{type(self).__name__} takes {', '.join(self._defaults)}, each once")
        vars(self).update(fields)
        self.__post_init__()

    def __post_init__(self) -> None:
        """May check the fields, and change them or add to them through `vars(self)`."""

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._defaults}

    def __eq__(self, other: Any) -> bool:
        return self._fields() == other._fields() if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(self._fields().values()))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"

    if not TYPE_CHECKING:  # which would take it to allow any attribute

        def __setattr__(self, name, value):
            raise AttributeError(f"a {type(self).__name__} cannot be changed")


R = TypeVar("R", bound=Record)


def replace(record: R, /, **changes: Any) -> R:
    return type(record)(**record._fields() | changes)


if TYPE_CHECKING:
    from typing import NamedTuple as NamedTuple
else:

    class _Tuples(type):
        """`typing` compiles each annotation, and setting the compiler up takes two milliseconds."""

        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = body["__annotations__"]
            made = namedtuple(name, fields, defaults=[body[key] for key in fields if key in body])
            for key in body.keys() - fields:
                setattr(made, key, body[key])
            return made

    class NamedTuple(metaclass=_Tuples):
        pass
