"""Frozen dataclasses, for what users are given, without the cost of `dataclasses` at start-up.

That module and one class for each result take a sixth of the time to open a store. So a class here
gets plain methods, and asks `dataclasses` for its fields only when an encoder or a printer does.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

__all__ = ["dataclass", "field"]

if TYPE_CHECKING:
    from dataclasses import dataclass, field
else:
    _MISSING = object()

    class field:
        def __init__(self, *, default=_MISSING, kw_only=False):
            self.default, self.kw_only = default, kw_only

    def dataclass(*, frozen):
        def decorate(cls):
            cls._fields = dict(getattr(cls, "_fields", {}))
            for name, kind in cls.__annotations__.items():
                given = vars(cls).get(name, _MISSING)
                made = given if isinstance(given, field) else field(default=given)
                made.kind, cls._fields[name] = kind, made
                if given is made:
                    setattr(cls, name, made.default)
            cls.__match_args__ = tuple(n for n, each in cls._fields.items() if not each.kw_only)
            defaults = {name: each.default for name, each in cls._fields.items()}
            cls._defaults = {name: each for name, each in defaults.items() if each is not _MISSING}
            for name, method in vars(_Methods).items():
                if callable(method) or isinstance(method, _FromTwin):
                    setattr(cls, name, method)
            return cls

        return decorate

    class _FromTwin:
        """An attribute of a real dataclass that has the same fields."""

        def __init__(self, take):
            self._take = take

        def __get__(self, instance, cls):
            import dataclasses

            def real(each):
                default = dataclasses.MISSING if each.default is _MISSING else each.default
                return dataclasses.field(default=default, kw_only=each.kw_only)

            owner = next(each for each in cls.__mro__ if "_fields" in vars(each))
            if "_twin" not in vars(owner):
                fields = [(name, each.kind, real(each)) for name, each in owner._fields.items()]
                owner._twin = dataclasses.make_dataclass(owner.__name__, fields, frozen=True)
                owner.__repr__ = owner._twin.__repr__  # which `pprint` takes as leave to wrap lines
            return self._take(owner._twin, cls)

    def _signature(twin, cls):
        import inspect

        return inspect.signature(twin) if cls.__init__ is _Methods.__init__ else None

    class _Methods:
        __dataclass_fields__ = _FromTwin(lambda twin, _: twin.__dataclass_fields__)
        __dataclass_params__ = _FromTwin(lambda twin, _: twin.__dataclass_params__)
        __signature__ = _FromTwin(_signature)

        def __init__(self, *values: Any, **named: Any):
            held = vars(self)
            held.update(zip(self.__match_args__, values, strict=False), **named)
            is_surplus = len(held) < len(values) + len(named)
            if named or len(held) < len(self._fields):
                is_surplus |= not held.keys() <= self._fields.keys()
                held.update(self._defaults | held)
            if is_surplus or len(held) < len(self._fields):
                raise TypeError(f"{type(self).__name__} takes {', '.join(self._fields)}, each once")
            if hasattr(self, "__post_init__"):
                self.__post_init__()

        def _values(self):
            return tuple(getattr(self, name) for name in self._fields)

        def __eq__(self, other):
            return (
                self._values() == other._values() if type(other) is type(self) else NotImplemented
            )

        def __hash__(self):
            return hash(self._values())

        def __repr__(self):
            fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields)
            return f"{type(self).__qualname__}({fields})"

        def __setstate__(self, state):
            """Earlier releases pickled some results as lists."""
            vars(self).update(
                zip(self._fields, state, strict=False) if type(state) is list else state
            )

        def __setattr__(self, name, value):
            _check_not_frozen(self, name)
            object.__setattr__(self, name, value)

        def __delattr__(self, name):
            _check_not_frozen(self, name)
            object.__delattr__(self, name)

    def _check_not_frozen(result, name):
        """A subclass may have attributes of its own."""
        if name in result._fields or "_fields" in vars(type(result)):
            from dataclasses import FrozenInstanceError

            raise FrozenInstanceError(f"cannot change field {name!r}")
