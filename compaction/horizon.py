"""Who may still read: all that the rule knows about the rest of the store."""

from __future__ import annotations

from bisect import bisect_left

from sstable.record import NamedTuple, Record


class RangeDelete(NamedTuple):
    """Hides every version older than `seq` of the keys from `start` up to `stop`."""

    start: bytes
    stop: bytes
    seq: int


class Horizon(Record):
    watermark: int  # every state from here on is readable
    snapshots: tuple[int, ...] = ()  # and these, in ascending order
    clock: float = float("-inf")  # no reader's clock is earlier
    max_versions: int | None = None

    def is_read(self, seq: int, until: int) -> bool:
        """Whether anyone can read a version written at `seq` and superseded at `until`."""
        if until > self.watermark:
            return True
        at = bisect_left(self.snapshots, seq)
        return at < len(self.snapshots) and self.snapshots[at] < until


KEEP_ALL = Horizon(watermark=0)  # the deletes too
NEWEST_ONLY = Horizon(watermark=1 << 62)
