"""A transaction's scan: its snapshot, with its own writes laid over it."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Protocol, Self

from lsm.base.locks import Lock, Rank
from lsm.state.kinds import KEYS, VALUES
from lsm.state.partition import Lens
from lsm.state.scan import TreeScan


class _Transaction(Protocol):
    @property
    def finished(self) -> bool: ...

    def check_open(self) -> int: ...


class Spans:
    """A union of half-open key ranges."""

    def __init__(self, spans: Iterable[tuple[bytes, bytes]]) -> None:
        self._edges: list[bytes] = []
        for start, stop in sorted(spans):
            if self._edges and start <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], stop)
            elif start < stop:
                self._edges += [start, stop]

    def __contains__(self, key: bytes) -> bool:
        return bisect_right(self._edges, key) % 2 == 1

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def overlaps(self, start: bytes, stop: bytes) -> bool:
        first = bisect_right(self._edges, start)
        return first % 2 == 1 or first < bisect_left(self._edges, stop)

    def gaps(self, start: bytes, stop: bytes) -> list[tuple[bytes, bytes]]:
        """The parts of a range that lie outside the union, in order."""
        first = bisect_right(self._edges, start)
        edges = [start, *self._edges[first : bisect_left(self._edges, stop)], stop][first % 2 :]
        return list(zip(edges[::2], edges[1::2], strict=False))


class OverlayScan:
    """`base` scans the snapshot, once for each gap between the transaction's range deletes.

    `own` lists the pending writes in range: the stored key, whether it is an append, the value.

    `reached` is widened to the keys that the caller has learnt about: no more, so that a scan
    that stops early does not conflict with writes beyond.
    """

    def __init__(
        self,
        transaction: _Transaction,
        base: list[TreeScan],
        own: list[tuple[bytes, bool, bytes | None]],
        lens: Lens,
        bounds: tuple[bytes, bytes],
        reached: list[bytes],
        reverse: bool,
        shape: int,
    ) -> None:
        self._transaction = transaction
        self._base = base if reverse else base[::-1]
        self._own = own if reverse else own[::-1]  # the next one last
        self._lens = lens
        self._bounds = bounds
        self._reached = reached
        self._reverse = reverse
        self._shape = shape
        self._ahead: tuple[bytes, bytes] | None = None
        self._closed = False
        self._turn = Lock(Rank.SCAN)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> object:
        if self._closed:
            raise StopIteration
        if self._turn.is_held():
            raise ValueError("the scan is already running in another thread")
        with self._turn.hold():
            return self._next_item()

    def _next_item(self) -> object:
        if self._transaction.finished:
            self._close_base()
        self._transaction.check_open()
        while pair := self._next_stored():
            key, value = pair
            if value is None:
                continue
            if self._reverse:
                self._reached[0] = key
            else:
                self._reached[1] = key + b"\0"
            if self._shape == VALUES:
                return self._lens.value_out(value)
            decoded = self._lens.key_out(key[len(self._lens.partition.prefix) :])
            return decoded if self._shape == KEYS else (decoded, self._lens.value_out(value))
        self._reached[:] = self._bounds
        self.close()
        raise StopIteration

    def _next_stored(self) -> tuple[bytes, bytes | None] | None:
        while self._ahead is None and self._base:
            if pair := next(self._base[-1], None):
                self._ahead = self._lens.partition.prefix + pair[0], pair[1]
            else:
                self._base.pop()
        if self._closed:  # by another thread, so the base has ended early
            raise StopIteration
        ahead = self._ahead
        if self._own:
            key, is_append, value = self._own[-1]
            if ahead is None or (key >= ahead[0] if self._reverse else key <= ahead[0]):
                self._own.pop()
                if ahead is not None and key == ahead[0]:
                    self._ahead = None
                    if is_append:
                        return key, ahead[1] + (value or b"")
                return key, value
        self._ahead = None
        return ahead

    def close(self) -> None:
        self._closed = True
        self._close_base()

    def _close_base(self) -> None:
        for scan in self._base[:]:
            scan.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
