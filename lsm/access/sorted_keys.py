"""A set of keys in order, as a list of short lists, so that a change moves little memory."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from operator import itemgetter

PAGE = 512  # keys. A page is split at twice this

_first = itemgetter(0)


class SortedKeys:
    def __init__(self, keys: Iterable[bytes]) -> None:
        ordered = sorted(keys)
        self._pages = [ordered[at : at + PAGE] for at in range(0, len(ordered), PAGE)]  # none empty

    def add(self, key: bytes) -> None:
        """`key` must be new."""
        if not self._pages:
            self._pages.append([key])
            return
        at = self._page_of(key)
        page = self._pages[at]
        insort(page, key)
        if len(page) >= 2 * PAGE:
            self._pages[at : at + 1] = page[:PAGE], page[PAGE:]

    def remove(self, key: bytes) -> None:
        """`key` must be there."""
        at = self._page_of(key)
        page = self._pages[at]
        if len(page) == 1:
            del self._pages[at]
        else:
            del page[bisect_left(page, key)]

    def between(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[bytes]:
        """The keys from `start` up to `stop`. Nothing may change while they are read."""
        places = range(self._page_of(start), bisect_left(self._pages, stop, key=_first))
        for at in reversed(places) if reverse else places:
            page = self._pages[at]
            inside = range(bisect_left(page, start), bisect_left(page, stop))
            yield from map(page.__getitem__, reversed(inside) if reverse else inside)

    def _page_of(self, key: bytes) -> int:
        return max(0, bisect_right(self._pages, key, key=_first) - 1)
