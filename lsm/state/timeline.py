"""Times against sequence numbers, as the epochs noted them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from operator import itemgetter

Epoch = tuple[float, int]  # at this time, this was the last commit

# A datetime has whole microseconds, so it may fall just short of the time that it was made from.
ROUNDING = 1e-6
# Once there are this many, epochs may lie as far apart as 1/RESOLUTION of their age.
THIN_AT = 4096
RESOLUTION = 128

_time, _seq = itemgetter(0), itemgetter(1)


class Timeline:
    """`epochs` is replaced whole, so threads need no lock: at worst a note is lost."""

    def __init__(self, epochs: tuple[Epoch, ...], heard: list[Epoch]) -> None:
        self._epochs = epochs
        self.heard = heard  # from the log and other handles, in any order

    @property
    def epochs(self) -> tuple[Epoch, ...]:
        if heard := self.heard[:]:
            self._epochs = _merged({*self._epochs, *heard})
            del self.heard[: len(heard)]
        return self._epochs

    def note(self, time: float, seq: int) -> None:
        epochs = self.epochs
        if epochs:
            last_time, last_seq = epochs[-1]
            if seq < last_seq or (seq == last_seq and time <= last_time):
                return
            if time < last_time:  # the store was reopened under an earlier clock, and written to
                epochs = tuple((min(noted, time), at) for noted, at in epochs)
            if len(epochs) > 1 and epochs[-2][1] == seq:  # of a quiet spell, keep the two ends
                epochs = epochs[:-1]
        earlier = _thinned(epochs, time) if len(epochs) >= THIN_AT else epochs
        self._epochs = (*earlier, (time, seq))

    def seq_at(self, time: float) -> int | None:
        """The last commit at the last epoch at or before `time`."""
        epochs = self.epochs
        count = bisect_right(epochs, time + ROUNDING, key=_time)
        return epochs[count - 1][1] if count else None

    def time_of(self, seq: int) -> float:
        """The last noted time before the commit after `seq`."""
        epochs = self.epochs
        count = bisect_right(epochs, seq, key=_seq)
        return epochs[count - 1][0] if count else float("-inf")

    def latest_of(self, seq: int) -> list[Epoch]:
        """The first and the last note of `seq`, unless a later commit has been noted."""
        return [epoch for epoch in self.epochs[-2:] if epoch[1] == seq]

    def between(self, watermark: int, last_seq: int) -> tuple[Epoch, ...]:
        """The epochs that matter to the states from `watermark` to `last_seq`."""
        epochs = self.epochs
        first = max(bisect_left(epochs, watermark, key=_seq) - 1, 0)
        return epochs[first : bisect_right(epochs, last_seq, key=_seq)]

    def forget_before(self, watermark: int) -> None:
        self._epochs = self.between(watermark, 1 << 63)


def _merged(epochs: set[Epoch]) -> tuple[Epoch, ...]:
    """What `note` makes of them, in order."""
    kept: list[Epoch] = []  # newest first
    for time, seq in sorted(epochs, key=itemgetter(1, 0), reverse=True):
        if len(kept) > 1 and kept[-2][1] == seq:
            kept.pop()
        kept.append((min(time, kept[-1][0]) if kept else time, seq))
    merged = tuple(reversed(kept))
    return merged if len(merged) <= THIN_AT else (*_thinned(merged[:-1], kept[0][0]), kept[0])


def _thinned(epochs: tuple[Epoch, ...], now: float) -> tuple[Epoch, ...]:
    kept = [epochs[0]]
    for epoch, following in zip(epochs[1:], (*epochs[2:], (now, 0)), strict=True):
        if following[0] - kept[-1][0] > (now - following[0]) / RESOLUTION:
            kept.append(epoch)
    # Very short epochs over a very long time can defeat the spacing.
    return tuple(kept if len(kept) < THIN_AT * 3 // 4 else kept[::2])
