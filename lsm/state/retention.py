"""How much of the past stays readable: the saved settings, named snapshots, and time."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from compaction.horizon import Horizon
from lsm.base.options import Settings
from lsm.disk.manifest import Manifest, SavedSnapshot
from lsm.errors import SnapshotTooOldError
from lsm.state.catalog import check_name
from lsm.state.pins import Pin, saved_pins
from lsm.state.timeline import ROUNDING, Timeline
from lsm.state.tip import Tip


def saved_snapshots(named: dict[str, Pin]) -> tuple[SavedSnapshot, ...]:
    return tuple(
        SavedSnapshot(name, pin.seq, pin.time, pin.created, pin.origin)
        for name, pin in named.items()
    )


class Retention:
    def __init__(self, tip: Tip, manifest: Manifest) -> None:
        self._tip = tip
        self.timeline = Timeline(manifest.epochs)
        self.named = saved_pins(tip.pins, manifest.snapshots)  # replaced whole
        self.configure(manifest.settings)
        tip.pins.rewind_time(tip.clock.latest)

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self._tip.pins.configure(settings.gc == "interval", settings.keep_history > 0)

    def note_time(self) -> tuple[float, int]:
        tip = self._tip
        tip.clock.now()
        tip.catch_up()
        epoch = tip.clock.latest, tip.seq
        due = self._unchanged_since()
        if self.timeline.time_of(epoch[1]) <= due < epoch[0]:
            self.timeline.note(due, epoch[1])
        self.timeline.note(*epoch)
        self.timeline.forget_before(self._recent_watermark())
        return epoch

    def _recent_watermark(self) -> int:
        return self.watermark()

    def _unchanged_since(self) -> float:
        """With no thread an epoch runs late, but before any commit: so it held when it was due."""
        return float(self._tip.next_epoch)

    def note_later_time(self) -> None:
        """Let a collection see the present, without moving an epoch already noted at this time."""
        if self._tip.clock.now() > self.timeline.time_of(self._tip.seq):
            self.note_time()

    def others(self) -> list[Pin]:
        """The snapshots that other handles have registered, as pins that hold nothing."""
        return []

    def registered(self) -> list[Pin]:
        """Every snapshot of the store. A view of a named one does not count twice."""
        pins = self.others() + self._tip.pins.all()
        named = {pin.seq for pin in pins if pin.name is not None}
        return [pin for pin in pins if not (pin.is_view and pin.seq in named)]

    def seqs(self, others: list[Pin]) -> tuple[int, ...]:
        return tuple(sorted([*self._tip.pins.seqs(), *(pin.seq for pin in others)]))

    def holders(self, pins: list[Pin]) -> list[Pin]:
        """Those that hold the watermark back."""
        return [pin for pin in pins if pin.is_feed or self.settings.gc == "watermark"]

    def watermark(self) -> int:
        self._limit_history()
        return self._tip.advance_watermark()

    def _limit_history(self) -> None:
        if keep := self.settings.keep_history:
            old_enough = self.timeline.seq_at(self._tip.clock.now() - keep)
            self._tip.pins.history_limit = old_enough or 0

    def horizon(self, through: int | None = None) -> Horizon:
        """Who may still read. The state at `through`, if given, stays readable too."""
        watermark = self.watermark()
        now = self._tip.clock.now()
        time = min(self.timeline.time_of(watermark), now - self.settings.keep_history)
        clock = min(now, self._tip.pins.advance_time(time))
        if through is not None:
            watermark = min(watermark, through)
        return Horizon(watermark, self._tip.pins.seqs(), clock, self.settings.max_versions)

    def horizon_for(self, pins: list[Pin]) -> Horizon:
        """What the horizon would become if only `pins` were registered."""
        registry, now = self._tip.pins, self._tip.clock.now()
        holders = self.holders(pins)
        limit = min(self._tip.seq, registry.history_limit, *(pin.seq for pin in holders))
        watermark = max(registry.watermark, limit)
        times = [self.timeline.time_of(watermark), now - self.settings.keep_history]
        time = max(registry.watermark_time, min(times + [pin.time for pin in holders]))
        clock = min(now, time, *(pin.time for pin in pins))
        snapshots = tuple(sorted(pin.seq for pin in pins))
        return Horizon(watermark, snapshots, clock, self.settings.max_versions)

    def find(self, name: str) -> Pin:
        check_name("snapshot", name)
        return self.named[name]

    def view_of(self, name: str) -> Pin:
        """A pin that keeps the state of a named snapshot, whatever becomes of the name."""
        return self.find(name)

    def pin_at(self, at: Any, *, feed: bool = False) -> Pin:
        """Register the past, by sequence number or by time."""
        tip = self._tip
        tip.check_open()
        if isinstance(at, datetime) and not feed:
            return self._pin_time(at)
        if type(at) is bool or not hasattr(at, "__index__"):
            wanted = "a sequence number" if feed else "a sequence number or a datetime"
            raise TypeError(f"expected {wanted}, not {at!r:.60}")
        seq = at.__index__()
        if seq < 0:
            raise ValueError("a sequence number cannot be negative")
        if seq > tip.seq:
            raise ValueError(f"that commit is in the future: the last is {tip.seq}")
        if not feed or seq < tip.pins.limit(tip.seq):  # or a pin of ours holds it already
            self.watermark()
        time = min(self.timeline.time_of(seq), tip.clock.now())
        return tip.pin_past(seq, time, exact_time=False, feed=feed)

    def _pin_time(self, at: datetime) -> Pin:
        try:
            time = at.timestamp()
        except (OverflowError, ValueError):  # at the very ends of the calendar
            time = float("-inf" if at.year < 1970 else "inf")
        if time > self._tip.clock.now() + ROUNDING:
            raise ValueError(f"{at} is in the future")
        if self._tip.clock.latest >= self._tip.next_epoch:
            self.note_later_time()
        self.horizon()
        seq = self.timeline.seq_at(time)
        if seq is None:
            raise SnapshotTooOldError(f"the state at {at} is gone, or is from before the store")
        time = min(time, self._tip.clock.latest)
        return self._tip.pin_past(seq, time, exact_time=True, feed=False)
