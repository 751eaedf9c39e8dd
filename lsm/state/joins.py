"""Values that reads have put together from many appends, so that the next adds only what is new.

What a key held after one commit never changes, so nothing here is ever out of date. Only the
parts of a large value are, once a merge has moved its pieces.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import Py_ssize_t, bint, cast, size_t
from cython.cimports.libc.stdint import uint64_t

BUDGET = cython.declare(size_t, 16 << 20)  # bytes
OVERHEAD = cython.declare(size_t, 256)
MAX_FOR_A_KEY = cython.declare(Py_ssize_t, 4)  # the present's, and those of a few snapshots


class Joined:
    """A key after the append at `seq`. `value` is None if the reader needed only the expiry."""

    if TYPE_CHECKING:
        seq: int
        value: bytes | None
        apart: bool  # `value` is its parts
        expires: float


def footprint(key: bytes, joined: Joined) -> size_t:
    return OVERHEAD + len(key) + (0 if joined.value is None else len(joined.value))


class Joins:
    def __init__(self) -> None:
        self.by_key: dict[bytes, list[Joined]] = {}
        self.size: size_t = 0

    def find(self, key: bytes, seq: uint64_t, with_value: bint) -> Joined:
        """The latest at or below `seq`, or None."""
        best: Joined = cast(Joined, None)
        each: Joined
        kept: list[Joined] | None = self.by_key.get(key)
        if kept is not None:
            for each in kept:
                usable: bint = each.seq <= seq and (each.value is not None or not with_value)
                if usable and (best is None or each.seq > best.seq):
                    best = each
        return best

    def keep(self, key: bytes, joined: Joined, replaced: Joined | None) -> cython.int:
        """`replaced` is the one that it was made from, or None."""
        size = footprint(key, joined)
        if size > BUDGET:
            return 0
        fresh: list[Joined] = []  # first, since making it may run a finalizer
        kept: list[Joined] | None = self.by_key.get(key)
        if kept is not None:
            if (
                replaced is not None
                and replaced in kept
                and (joined.value is not None or replaced.value is None)
            ):
                kept.remove(replaced)
                self.size -= footprint(key, replaced)
            elif len(kept) == MAX_FOR_A_KEY:
                self.size -= footprint(key, kept.pop(0))
        if self.size + size > BUDGET:
            self.by_key.clear()
            self.size, kept = 0, None
        if kept is None:
            kept = self.by_key[key] = fresh
        kept.append(joined)
        self.size += size
        return 0
