"""Types to annotate your own code with."""

from __future__ import annotations

from typing import Protocol, Self, TypeVar

Item_co = TypeVar("Item_co", covariant=True)


class Scan(Protocol[Item_co]):
    """An iterator that is a registered snapshot until it ends, is closed or is dropped."""

    def __iter__(self) -> Self: ...

    def __next__(self) -> Item_co: ...

    def close(self) -> None: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...
