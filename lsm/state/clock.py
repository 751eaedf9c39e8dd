"""The store's time, which never goes back."""

from __future__ import annotations

from collections.abc import Callable

from cython import double
from cython.cimports.libc.math import INFINITY, isfinite


class Clock:
    """`latest` is what `now` last returned. Reading it runs no Python code, so a step that must
    be atomic calls `now` beforehand and reads `latest` within.
    """

    def __init__(self, source: Callable[[], float]) -> None:
        self.source = source
        self.latest: double = -INFINITY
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
        return self.latest
