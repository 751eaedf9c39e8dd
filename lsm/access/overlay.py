"""What a transaction sees at one moment: its snapshot, with its own writes laid over it."""

from __future__ import annotations

from bisect import bisect_left, insort
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any, Protocol, Self

from lsm.access.direct import Access, PastAccess
from lsm.access.write_set import Pending, WriteSet
from lsm.base.locks import Lock, Rank
from lsm.state.kinds import APPEND, DELETE, EXPIRING, ITEMS, KEYS, VALUES
from lsm.state.partition import Lens
from lsm.state.spans import Spans

# The stored key, whether it is an append, and the value, or None if it leaves none.
OwnWrite = tuple[bytes, bool, bytes | None]

FIRST_PAGE, LARGEST_PAGE = 2, 512  # own writes that a scan fetches at a time
MANY_DEAD = 8


class _Transaction(Protocol):
    serializable: bool
    scanned: list[list[bytes]]

    @property
    def finished(self) -> bool: ...

    def check_open(self) -> int: ...

    def exclusively(self) -> AbstractContextManager[None]: ...


class Overlay(Access):
    """Made under the transaction's lock. It copies no writes, but undoes those that come later."""

    def __init__(
        self, transaction: _Transaction, base: PastAccess, pending: WriteSet, now: float
    ) -> None:
        super().__init__(base.tip)
        self.transaction = transaction
        self.base = base
        self.pending = pending
        self.deletes = 0 if pending.ranges is None else len(pending.ranges.tombstones)
        self._now = now
        self._earlier: dict[bytes, tuple[Pending | None, int]] = {}  # of the keys changed since
        self._changed: list[bytes] = []  # in order, those of them that had a write
        self._link: list[Any] | None = None  # the last change that is undone
        if pending.writes or self.deletes:
            pending.prepare_for_scans()
            self._link = pending.undo

    def check_open(self) -> int:
        return self.transaction.check_open()

    def scan(
        self, lens: Lens, start: bytes, stop: bytes, reverse: bool, shape: int, owner: object
    ) -> OverlayScan:
        self.check_open()
        reached = [stop, stop] if reverse else [start, start]
        self._note_read(reached)
        return OverlayScan(self, lens, (start, stop), reached, reverse, shape, owner)

    def count_keys(self, lens: Lens, start: bytes, stop: bytes) -> int:
        if start >= stop:
            return 0
        self._note_read([start, stop])
        base, ranges = self.base, self.pending.ranges
        tombstones = [] if ranges is None else ranges.tombstones[: self.deletes]
        deleted = Spans((each.start, each.stop) for each in tombstones)
        total = sum(base.count_keys(lens, *gap) for gap in deleted.gaps(start, stop))
        while start < stop:
            page, start = self.own_writes(start, stop, False, LARGEST_PAGE, with_values=False)
            for key, _, value in page:
                total += value is not None
                total -= key not in deleted and base.expiry(lens.partition, key) is not None
        return total

    def _note_read(self, span: list[bytes]) -> None:
        if self.transaction.serializable:
            self.transaction.scanned.append(span)

    def own_writes(
        self, start: bytes, stop: bytes, reverse: bool, most: int, *, with_values: bool
    ) -> tuple[list[OwnWrite], bytes]:
        """The first few writes in a range, and the edge up to which there are no others."""
        edge = start if reverse else stop
        if self._link is None:
            return [], edge
        with self.transaction.exclusively():
            self._undo_changes()
            ordered = self.pending.ordered.between(start, stop, reverse)
            keys: list[bytes] = list(islice(ordered, most))
            if changed := self._changed:  # a range delete may have taken them out since
                low, high = bisect_left(changed, start), bisect_left(changed, stop)
                low, high = (
                    (max(low, high - most), high) if reverse else (low, min(high, low + most))
                )
                keys = sorted({*keys, *changed[low:high]}, reverse=reverse)[:most]
            if len(keys) == most:
                edge = keys[-1] if reverse else keys[-1] + b"\0"
            return [own for key in keys if (own := self._write_to(key, with_values))], edge

    def _undo_changes(self) -> None:
        while self._link is not None and (link := self._link[3]):
            key, earlier, size, _ = link
            if key not in self._earlier:
                if earlier is not None:
                    insort(self._changed, key)
                self._earlier[key] = earlier, size
            self._link = link

    def _write_to(self, key: bytes, with_value: bool) -> OwnWrite | None:
        write, size = self._earlier.get(key) or (self.pending.writes[key], None)
        if write is None:
            return None
        if write.kind == DELETE or (write.kind == EXPIRING and write.expires <= self._now):
            return key, False, None
        return key, write.kind == APPEND, bytes(write.value[:size]) if with_value else b""

    def _emptied(self) -> Spans | None:
        """Where the transaction is known to see nothing, if it has not written since."""
        unchanged = self._link is not None and self._link[3] is None and not self._earlier
        return self.pending.emptied if unchanged else None

    def skip_empty(self, origin: bytes, reverse: bool) -> bytes:
        if not self.pending.emptied:
            return origin
        with self.transaction.exclusively():
            emptied = self._emptied()
            return origin if emptied is None else emptied.skip(origin, reverse)

    def note_empty(self, start: bytes, stop: bytes) -> None:
        with self.transaction.exclusively():
            if (emptied := self._emptied()) is not None:
                emptied.add(start, stop)


class OverlayScan:
    """Merges a scan of the snapshot with pages of the transaction's own writes.

    `reached` is widened to the keys that the caller has learnt about: no more, so that a scan
    that stops early does not conflict with writes beyond.
    """

    def __init__(
        self,
        overlay: Overlay,
        lens: Lens,
        bounds: tuple[bytes, bytes],
        reached: list[bytes],
        reverse: bool,
        shape: int,
        owner: object,
    ) -> None:
        self._overlay: Overlay | None = overlay
        self._transaction = overlay.transaction
        self._lens = lens
        self._bounds = bounds
        self._reached = reached
        self._reverse = reverse
        self._shape = shape
        self._owner = owner
        self._limit = bounds[not reverse]
        # Where the snapshot's next stretch, and the next page of writes, begin.
        self._base_from = self._own_from = overlay.skip_empty(bounds[reverse], reverse)
        self._base: Any = None
        self._ahead: tuple[bytes, bytes] | None = None
        self._own: list[OwnWrite] = []  # the next one last
        self._page = FIRST_PAGE
        self._dead = 0  # keys and stretches passed on the way to the first pair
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
            self._release()
        self._transaction.check_open()
        overlay = self._overlay
        if overlay is None:
            raise StopIteration
        is_first = self._reached[0] == self._reached[1]
        while pair := self._next_stored(overlay):
            key, value = pair
            if value is None:
                self._dead += 1
                continue
            if is_first:
                self._note_empty(overlay, key + b"\0" if self._reverse else key)
            if self._reverse:
                self._reached[0] = key
            else:
                self._reached[1] = key + b"\0"
            if self._shape == VALUES:
                return self._lens.value_out(value)
            decoded = self._lens.key_out(key[len(self._lens.partition.prefix) :])
            return decoded if self._shape == KEYS else (decoded, self._lens.value_out(value))
        if is_first:
            self._note_empty(overlay, self._limit)
        self._reached[:] = self._bounds
        self.close()
        raise StopIteration

    def _note_empty(self, overlay: Overlay, edge: bytes) -> None:
        if self._dead >= MANY_DEAD:
            overlay.note_empty(*self._between(self._bounds[self._reverse], edge))

    def _between(self, origin: bytes, edge: bytes) -> tuple[bytes, bytes]:
        return (edge, origin) if self._reverse else (origin, edge)

    def _is_short_of(self, origin: bytes, edge: bytes) -> bool:
        return origin > edge if self._reverse else origin < edge

    def _next_stored(self, overlay: Overlay) -> tuple[bytes, bytes | None] | None:
        if self._ahead is None:
            self._ahead = self._next_of_base(overlay)
        if self._closed:  # by another thread, so the base has ended early
            raise StopIteration
        ahead = self._ahead
        while not self._own and self._is_short_of(self._own_from, self._limit):
            if ahead is not None and (ahead[0] < self._own_from) != self._reverse:
                break
            start, stop = self._between(self._own_from, self._limit)
            page, edge = overlay.own_writes(
                start, stop, self._reverse, self._page, with_values=self._shape != KEYS
            )
            self._own, self._own_from = page[::-1], edge
            self._page = min(2 * self._page, LARGEST_PAGE)
        if self._own:
            key, is_append, value = self._own[-1]
            if ahead is None or not self._is_short_of(ahead[0], key):
                self._own.pop()
                if ahead is not None and key == ahead[0]:
                    self._ahead = None
                    if is_append:
                        return key, ahead[1] + (value or b"")
                return key, value
        self._ahead = None
        return ahead

    def _next_of_base(self, overlay: Overlay) -> tuple[bytes, bytes] | None:
        """The snapshot's next pair outside the transaction's range deletes."""
        partition, keys_only = self._lens.partition, self._shape == KEYS
        while not self._closed:
            if (base := self._base) is not None and (item := next(base, None)) is not None:
                key, value = (item, b"") if keys_only else item
                return partition.prefix + key, value
            origin = self._base_from
            if not self._is_short_of(origin, self._limit):
                break
            covered, edge = overlay.pending.stretch_from(origin, self._reverse, overlay.deletes)
            if edge is None or self._is_short_of(self._limit, edge):
                edge = self._limit
            if covered:
                self._dead += 1
            else:
                start, stop = self._between(origin, edge)
                plain, shape = Lens(partition, None, None), KEYS if keys_only else ITEMS
                base = overlay.base.scan(plain, start, stop, self._reverse, shape, self._owner)
            self._base, self._base_from = base, edge
        return None

    def close(self) -> None:
        self._closed = True
        self._release()

    def _release(self) -> None:
        self._overlay = self._base = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
