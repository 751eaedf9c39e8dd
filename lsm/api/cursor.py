"""A cursor: scans of one state, with a new one for each seek and each change of direction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import cast
from cython.cimports.lsm.state.scan import ITEMS, KEYS, Shape

from lsm.errors import ClosedError

if TYPE_CHECKING:
    from lsm.access.direct import Access
    from lsm.state.partition import Lens


def open_cursor(state: Access, lens: Lens, owner: object) -> PairCursor:
    """`state` must never change. `owner` is kept alive meanwhile."""
    cursor: PairCursor = PairCursor.__new__(PairCursor)
    cursor.state, cursor.lens, cursor.owner = state, lens, owner
    cursor.plain = Lens(lens.partition, None, None)
    cursor.low, cursor.high, cursor.shape = lens.partition.prefix, lens.partition.end, ITEMS
    return cursor


class PairCursor:
    """A place among the pairs of one state. It is a snapshot until it is closed or dropped.

    Each move returns the pair that it comes to, or None past an end. From there a step back
    returns the pair at that end.
    """

    if TYPE_CHECKING:
        state: Access
        lens: Lens
        plain: Lens
        owner: object
        scan: Any  # goes on from `key` in the direction `heading`, if there is one
        heading: int
        key: bytes | None  # encoded. None before the first move, and past an end
        past_end: int  # 1 after the last key, and -1 before the first
        busy: bool
        low: bytes  # with `high` and `shape`, narrowed only for a scan that can be resumed
        high: bytes
        shape: Shape

    def __init__(self) -> None:
        raise TypeError("cursors are made by cursor()")

    def seek(self, key: Any) -> Any:
        """Go to the first key at or after `key`. Cost: a seek in each memtable and run."""
        lens = self.lens
        if lens is None:
            raise ClosedError("the cursor is closed")
        return self.move(1, lens.partition.prefix + lens.key_in(key))

    def first(self) -> Any:
        """Go to the first key. Cost: that of a `seek`."""
        return self.move(1, b"")

    def last(self) -> Any:
        """Go to the last key. Cost: that of a `seek`."""
        return self.move(-1, b"")

    def next(self) -> Any:
        """Go to the next key; a new cursor goes to the first.

        Cost: a step of a scan, or a `seek` after a move in the other direction.
        """
        return self.move(1, None)

    def prev(self) -> Any:
        """Go to the key before; a new cursor goes to the last. Cost: as for `next`."""
        return self.move(-1, None)

    def _step(self, reverse: bool) -> Any:
        """The next item of such a scan, or NotImplemented at its end."""
        pair = self.move(-1 if reverse else 1, None)
        return NotImplemented if pair is None else pair[0] if self.shape == KEYS else pair

    def close(self) -> None:
        """Release the cursor's snapshot. Twice is fine. Cost: constant."""
        self.state = cast(Access, None)
        self.scan = self.owner = None

    def __enter__(self) -> PairCursor:
        if self.state is None:
            raise ClosedError("the cursor is closed")
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.close()

    def move(self, heading: cython.int, origin: bytes | None) -> Any:
        """`origin` is a stored key, empty for an end, or None for where the cursor is."""
        state, lens = self.state, self.lens
        if state is None:
            raise ClosedError("the cursor is closed")
        if self.busy:  # a read from disk lets other threads run
            raise ValueError("the cursor is already moving in another thread")
        self.busy = True
        try:
            pair = self.next_pair(state, heading, origin)
        finally:
            self.busy = False
        if pair is None or (lens.decode_key is None and lens.decode_value is None):
            return pair
        return lens.key_out(pair[0]), None if self.shape == KEYS else lens.value_out(pair[1])

    def next_pair(self, state: Access, heading: cython.int, origin: bytes | None) -> Any:
        """A move that fails leaves the cursor where it was."""
        if origin is None and self.past_end == heading:
            state.check_open()
            return None
        scan, self.scan = self.scan, None
        if origin is not None or scan is None or heading != self.heading:
            partition, key = self.plain.partition, self.key
            if origin is None and key is not None:
                origin = partition.prefix + key + (b"\0" if heading > 0 else b"")
            start = origin if origin and heading > 0 else self.low
            stop = origin if origin and heading < 0 else self.high
            scan = state.scan(self.plain, start, stop, heading < 0, self.shape, None)
        pair = next(scan, None)
        if pair is not None and self.shape == KEYS:
            pair = pair, None
        if pair is None:
            self.key, self.past_end = None, heading
        else:
            self.key, self.past_end, self.heading = pair[0], 0, heading
            self.scan = None if self.state is None else scan
        return pair
