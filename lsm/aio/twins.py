"""Makes the asynchronous twins of plain methods, and gives twins the words of the plain ones."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from lsm.aio.calls import call, on_thread

T = TypeVar("T")
P = ParamSpec("P")
Coroutines = Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]


def documented_as(plain: type) -> Callable[[type[T]], type[T]]:
    """A public method or property with no docstring takes that of its namesake in `plain`."""

    def document(twin: type[T]) -> type[T]:
        for name, member in vars(twin).items():
            if not name.startswith("_") and member.__doc__ is None:
                member.__doc__ = getattr(plain, name).__doc__
        return twin

    return document


def quick(method: Callable[Concatenate[Any, P], T]) -> Coroutines[P, T]:
    @wraps(method)
    async def twin(self: Any, /, *arguments: P.args, **options: P.kwargs) -> T:
        return await call(partial(method, self.blocking, *arguments, **options))

    return twin


def slow(method: Callable[Concatenate[Any, P], T]) -> Coroutines[P, T]:
    @wraps(method)
    async def twin(self: Any, /, *arguments: P.args, **options: P.kwargs) -> T:
        return await on_thread(partial(method, self.blocking, *arguments, **options))

    return twin
