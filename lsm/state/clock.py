"""The store's time, which never goes back."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from cython import address, double
from cython.cimports.libc.math import INFINITY, isfinite
from cython.cimports.lsm.disk.board import raise_time

if TYPE_CHECKING:
    from lsm.disk.board import Board


class Clock:
    """`latest` is what `now` last returned. Reading it runs no Python code, so a step that must
    be atomic calls `now` beforehand and reads `latest` within. The GIL guards it.
    """

    def __init__(self, source: Callable[[], float]) -> None:
        self.source = source
        self.latest: double = -INFINITY
        self.board: Board | None = None  # of a shared store, whose handles have one time
        self.now()

    def now(self) -> double:
        reading = self.source()
        try:
            time: double = reading
        except TypeError:
            raise TypeError(f"clock must return seconds as a number, not {reading!r}") from None
        if not isfinite(time):
            raise ValueError(f"clock must return a finite number, not {reading!r}")
        self.latest = max(self.latest, time)
        return self.agree()

    def agree(self) -> double:
        """Bring `latest` up to every handle's time, and theirs up to ours."""
        if self.board is not None:
            ours: double = self.latest if self.board.is_ours() else -INFINITY
            theirs: double = raise_time(address(self.board.header.time), ours)
            self.latest = max(self.latest, theirs)
        return self.latest
