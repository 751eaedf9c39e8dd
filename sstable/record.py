"""Frozen dataclasses that cost next to nothing to define.

`dataclasses` takes 10 ms to import and 1 ms for each class, which would be a quarter of the time
that it takes to open a store. So the classes that an open store needs are records. They work with
`dataclasses.asdict`, `fields` and `replace` all the same, in a program that imports those.

It lives in this package because `compaction` and `lsm` both stand on it.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar, dataclass_transform

R = TypeVar("R", bound="Record")
_REQUIRED: Any = object()


class _NamedOnly:
    def __init__(self, default: object) -> None:
        self.default = default


def field(*, default: Any, kw_only: Literal[True]) -> Any:
    return _NamedOnly(default)


class _AsDataclass:
    """What `dataclasses` asks of a class, taken from a real one that has the same fields."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type[Record]) -> Any:
        dataclasses = sys.modules.get("dataclasses")
        if dataclasses is None:
            raise AttributeError(self.name)
        if "_twin" not in vars(owner):
            fields = []
            for name, default in owner._defaults.items():
                default = dataclasses.MISSING if default is _REQUIRED else default
                made = dataclasses.field(default=default, kw_only=name not in owner._positional)
                fields.append((name, owner.field_types[name], made))
            owner._twin = dataclasses.make_dataclass(owner.__name__, fields, frozen=True)
        return getattr(owner._twin, self.name)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
class Record:
    field_types: ClassVar[dict[str, str]] = {}
    _defaults: ClassVar[dict[str, Any]] = {}  # for every field, in order
    _fill: ClassVar[Any]
    _positional: ClassVar[tuple[str, ...]] = ()
    _twin: ClassVar[type]

    def __init_subclass__(cls, *, kw_only: bool = False) -> None:
        cls.field_types = cls.field_types | cls.__annotations__
        cls._defaults = cls._defaults.copy()
        for name in cls.__annotations__:
            default = vars(cls).get(name, _REQUIRED)
            if isinstance(default, _NamedOnly):
                default = default.default
                setattr(cls, name, default)
            elif not kw_only and name not in cls._defaults:
                cls._positional += (name,)
            cls._defaults[name] = default
        cls._fill = _compile_and_fill
        cls.__match_args__ = cls._positional  # type: ignore[attr-defined, misc]

    def __init__(self, *values: Any, **named: Any) -> None:
        self._fill(*values, **named)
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
        return f"{type(self).__qualname__}({fields})"

    if not TYPE_CHECKING:  # which knows all this of a dataclass
        __dataclass_fields__ = _AsDataclass()
        __dataclass_params__ = _AsDataclass()

        def __replace__(self, /, **changes):
            return replace(self, **changes)

        def __setattr__(self, name, value=None):
            error = getattr(sys.modules.get("dataclasses"), "FrozenInstanceError", AttributeError)
            raise error(f"cannot change field {name!r}")

        __delattr__ = __setattr__


def _compile_and_fill(first: Record, /, *values: Any, **named: Any) -> None:
    """A function with the class's own parameters is the quickest, but a class may never be used."""
    kind = type(first)
    parameters = {
        name: name if default is _REQUIRED else f"{name}=defaults[{name!r}]"
        for name, default in kind._defaults.items()
    }
    positional = [parameters.pop(name) for name in kind._positional]
    signature = ", ".join([*positional, *(["*"] if parameters else []), *parameters.values()])
    fields = ", ".join(f"{name}={name}" for name in kind._defaults)
    source = f"lambda self, /, {signature}: self.__dict__.update({fields})"
    kind._fill = eval(source, {"defaults": kind._defaults})
    kind._fill.__qualname__ = kind.__qualname__
    first._fill(*values, **named)


def replace(record: R, /, **changes: Any) -> R:
    return type(record)(**record._fields() | changes)
