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

    def close(self) -> None:
        """Release its snapshot. Twice is fine. Cost: constant."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...


class Cursor(Protocol[K_co, V_co, KIn_contra]):
    """What `cursor()` returns. Each move gives the pair that it comes to, or None past an end."""

    def seek(self, key: KIn_contra) -> tuple[K_co, V_co] | None:
        """Go to the first key at or after `key`. Cost: a seek in each memtable and run."""

    def first(self) -> tuple[K_co, V_co] | None:
        """Go to the first key. Cost: that of a `seek`."""

    def last(self) -> tuple[K_co, V_co] | None:
        """Go to the last key. Cost: that of a `seek`."""

    def next(self) -> tuple[K_co, V_co] | None:
        """Go to the key after this one. Cost: a step of a scan, or a `seek` after `prev`."""

    def prev(self) -> tuple[K_co, V_co] | None:
        """Go to the key before this one. Cost: a step of a scan, or a `seek` after `next`."""

    def close(self) -> None:
        """Release its snapshot. Twice is fine. Cost: constant."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...
