"""Types to annotate your own code with."""

from __future__ import annotations

from typing import Protocol, Self, TypeVar

Item_co = TypeVar("Item_co", covariant=True)
K_co = TypeVar("K_co", covariant=True)
V_co = TypeVar("V_co", covariant=True)
KIn_contra = TypeVar("KIn_contra", contravariant=True)


class Scan(Protocol[Item_co]):
    """An iterator that is a registered snapshot until it ends, is closed or is dropped."""

    def __iter__(self) -> Self: ...

    def __next__(self) -> Item_co: ...

    def close(self) -> None: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...


class Cursor(Protocol[K_co, V_co, KIn_contra]):
    """What `cursor()` returns. Each move gives the pair that it comes to, or None past an end."""

    def seek(self, key: KIn_contra) -> tuple[K_co, V_co] | None: ...

    def first(self) -> tuple[K_co, V_co] | None: ...

    def last(self) -> tuple[K_co, V_co] | None: ...

    def next(self) -> tuple[K_co, V_co] | None: ...

    def prev(self) -> tuple[K_co, V_co] | None: ...

    def close(self) -> None: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...
