"""Sets of keys, held as ranges."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import cython
from cython import bint
from cython.cimports.lsm.state.range_deletes import count_before
from cython.cimports.sstable.entry import Slice, compare, slice_of, to_bytes


class Spans:
    """A union of half-open key ranges. Its owner keeps others out while it changes."""

    def __init__(self, spans: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self.edges: list[bytes] = []  # a start, its stop, the next start, all rising
        for start, stop in sorted(spans):
            self.add(start, stop)

    def __len__(self) -> int:
        return len(self.edges) // 2

    def __contains__(self, key: bytes) -> bool:
        return bool(count_before(self.edges, slice_of(key), True) & 1)

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return zip(self.edges[::2], self.edges[1::2], strict=True)

    def add(self, start: bytes, stop: bytes) -> cython.int:
        if compare(slice_of(start), slice_of(stop)) < 0:
            first = count_before(self.edges, slice_of(start), False)
            last = count_before(self.edges, slice_of(stop), True)
            if first + 2 == last and not first & 1:  # one span grows, as behind a queue
                self.edges[first], self.edges[first + 1] = start, stop
                return 0
            ends = [] if first & 1 else [start]
            if not last & 1:
                ends.append(stop)
            self.edges[first:last] = ends
        return 0

    def remove_key(self, key: Slice) -> cython.int:
        at = count_before(self.edges, key, True)
        if at & 1:
            hole: bytes = to_bytes(key)
            start, stop, after = self.edges[at - 1], self.edges[at], hole + b"\0"
            pieces = [] if start == hole else [start, hole]
            if after != stop:
                pieces += [after, stop]
            self.edges[at - 1 : at + 1] = pieces
        return 0

    def drop_shreds(self) -> None:
        """Forget each span that just one key parts from the span before, and from the next."""
        edges = self.edges
        kept = edges[:2]
        at: cython.Py_ssize_t
        for at in range(2, len(edges), 2):
            follows: bint = edges[at] == edges[at - 1] + b"\0"
            if not (follows and at + 2 < len(edges) and edges[at + 2] == edges[at + 1] + b"\0"):
                kept += edges[at : at + 2]
        edges[:] = kept

    def far_edge(self, key: Slice, reverse: bint) -> bytes | None:
        """Where a scan from `key` leaves the span that it starts in, if it starts in one."""
        at = count_before(self.edges, key, not reverse)
        edge: bytes | None = self.edges[at - reverse] if at & 1 else None
        return edge

    def skip(self, key: bytes, reverse: bint) -> bytes:
        """`key`, or the far edge of the span that a scan from it starts in."""
        edge = self.far_edge(slice_of(key), reverse)
        return key if edge is None else edge

    def overlaps(self, start: bytes, stop: bytes) -> bool:
        first = count_before(self.edges, slice_of(start), True)
        return bool(first & 1 or first < count_before(self.edges, slice_of(stop), False))

    def gaps(self, start: bytes, stop: bytes) -> list[tuple[bytes, bytes]]:
        """The parts of a range that lie outside the union, in order."""
        first = count_before(self.edges, slice_of(start), True)
        last = count_before(self.edges, slice_of(stop), False)
        edges = [start, *self.edges[first:last], stop][first & 1 :]
        return list(zip(edges[::2], edges[1::2], strict=False))

    def copy(self) -> Spans:
        twin: Spans = Spans.__new__(Spans)
        twin.edges = self.edges[:]
        return twin
