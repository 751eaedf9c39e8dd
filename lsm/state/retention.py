"""How much of the past stays readable: the saved settings, the snapshots of every handle, and time.

The invariant: a collector sees a snapshot's post, or keeps its state anyway. No lock is needed,
because each side writes one word of the board and then reads the other's:

    a snapshot   posts itself, then checks that it is not older than the board allows
    a collector  raises what the board allows, then reads the posts

For example, a collector raises `seen` to 9 and finds no post. A handle that then posts commit 8
sees the 9, catches up, and posts again. A snapshot of the past checks the board's watermark, which
rises only as far as the first look lets it; a second look finds one that slipped in between.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from compaction.horizon import Horizon
from lsm import invariants
from lsm.disk.manifest import Manifest, SavedSnapshot
from lsm.errors import SnapshotTooOldError
from lsm.state.catalog import check_name
from lsm.state.peers import Peers
from lsm.state.pinning import pin_past, pin_twin
from lsm.state.pins import Pin, named_pins
from lsm.state.timeline import ROUNDING, Timeline
from lsm.state.tip import Tip


def saved_snapshots(named: dict[str, Pin]) -> tuple[SavedSnapshot, ...]:
    return tuple(
        SavedSnapshot(name, pin.seq, pin.time, pin.created, pin.origin)
        for name, pin in named.items()
    )


class Retention:
    def __init__(self, tip: Tip, peers: Peers, manifest: Manifest) -> None:
        self._tip = tip
        self._peers = peers
        self._board = peers.board
        self._epochs_heard = 0  # of those on the board
        self.timeline = Timeline(manifest.epochs, tip.link.epochs)
        # These two follow the manifest. The replayer replaces them, in one step.
        self.named = named_pins(tip.pins, manifest.snapshots, {})
        self.settings = manifest.settings
        tip.pins.configure(self.settings.gc == "interval", self.settings.keep_history > 0, 0)
        tip.pins.rewind_time(tip.clock.latest)

    def note_time(self) -> tuple[float, int]:
        tip = self._tip
        tip.clock.now()
        tip.catch_up()
        epoch = tip.clock.latest, tip.seq
        # With no thread an epoch runs late. Its state held when it was due, or since the commit.
        due = self._board.commit_time if self._peers.may_write else tip.next_epoch
        if self.timeline.time_of(epoch[1]) <= due < epoch[0]:
            self.timeline.note(due, epoch[1])
        self.timeline.note(*epoch)
        # Beside other writers, as someone last found it: a look at every seat is too dear here.
        recent = self._board.raise_watermark(0) if self._peers.may_write else self.watermark()
        self.timeline.forget_before(recent)
        return epoch

    def note_later_time(self) -> None:
        """Let a collection see the present, without moving an epoch already noted at this time."""
        if self._tip.clock.now() > self.timeline.time_of(self._tip.seq):
            self.note_time()

    def others(self) -> list[Pin]:
        """The snapshots that other handles have registered, as pins that hold nothing."""
        pins = []
        for pid, posted in self._peers.posts():
            pin = Pin()
            pin.seq, pin.time, pin.created, pin.is_feed, pin.is_view = posted[:5]
            pin.place, pin.is_firm, pin.pid = posted.origin, posted.is_firm, pid
            pins.append(pin)
        return pins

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
        tip, pins, board = self._tip, self._tip.pins, self._board
        self._hear_epochs()
        seq = tip.seq  # before the settings, which are then at least as new
        if keep := self.settings.keep_history:
            old_enough = self.timeline.seq_at(tip.clock.now() - keep) or 0
            # Another handle's epochs may have let history go further.
            pins.history_limit = max(old_enough, board.raise_watermark(0))
        wanted = min(pins.limit(seq), pins.history_limit)
        if wanted > pins.watermark and pins.keeps_all:
            if self._peers.may_write:
                board.raise_seen(wanted)
                wanted = self._held_back(wanted, self.others())
                board.raise_watermark(wanted)
            pins.agreed = max(pins.agreed, self._held_back(wanted, self.others()))
        return int(pins.advance(tip.seq))

    def _hear_epochs(self) -> None:
        """From the log, and those that are only on the board."""
        tip, posted = self._tip, []
        if (board := tip.clock.board) and (count := board.epochs_posted) != self._epochs_heard:
            self._epochs_heard, posted = count, board.posted_epochs()
        tip.catch_up()
        self.timeline.heard += [each for each in posted if each[1] <= tip.seq]

    def _held_back(self, seq: int, others: list[Pin]) -> int:
        """Our own pins count too: catching up may just have brought a named one."""
        return min(self._tip.pins.limit(seq), *(pin.seq for pin in self.holders(others)), seq)

    def horizon(self, through: int | None = None) -> Horizon:
        """Who may still read. The state at `through`, if given, stays readable too."""
        tip = self._tip
        watermark = self.watermark()
        now = tip.clock.now()
        time = min(self.timeline.time_of(watermark), now - self.settings.keep_history)
        others = self.others()
        if self._peers.may_write:
            self._peers.await_commit()  # which may be an append with an earlier time
            tip.catch_up()
            time = self._held_back_time(time, others)
            if time > tip.pins.watermark_time:
                self._board.raise_watermark_time(time)
                others = self.others()
        earliest = tip.pins.advance_time(self._held_back_time(time, others))
        return Horizon(
            watermark if through is None else min(watermark, through),
            self.seqs(others),
            min(now, earliest, *(pin.time for pin in others)),
            self.settings.max_versions,
        )

    def check_kept(self, horizon: Horizon) -> None:
        """After a flush or a merge. Only a firm post counts, since another may yet be refused."""
        if invariants.enabled:
            seqs = [pin.seq for pin in self.others() if pin.is_firm]
            seqs += () if self._tip.link.is_shared else self._tip.pins.seqs()
            is_kept = all(horizon.is_read(seq, seq + 1) for seq in seqs)
            invariants.require(is_kept, "a merge knows every snapshot")

    def _held_back_time(self, time: float, others: list[Pin]) -> float:
        return min([time, *(pin.time for pin in self.holders(others + self._tip.pins.all()))])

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
        return self._confirmed(lambda: pin_twin(self._tip, self.find(name), True))

    def pin_at(self, at: Any, *, feed: bool = False) -> Pin:
        """Register the past, by sequence number or by time."""
        try:
            return self._confirmed(partial(self._pin_at, at, feed))
        except SnapshotTooOldError:
            if feed or isinstance(at, datetime) or (pin := self._lean_on_another(at)) is None:
                raise
            return pin

    def _confirmed(self, register: Callable[[], Pin]) -> Pin:
        """A pin may lean on a named snapshot only if that was still there once it was posted."""
        while True:
            self._tip.look()
            named = self.named
            pin = register()
            self._tip.look()
            if self.named is named:
                pin.affirm()
                return pin

    def _lean_on_another(self, seq: int) -> Pin | None:
        """A state below the watermark that a snapshot of another handle keeps."""

        def keepers() -> dict[float, Pin]:
            return {pin.time: pin for pin in self.others() if pin.is_firm and pin.seq == seq}

        if not self._peers.may_write or not (before := keepers()):
            return None
        pin = pin_twin(self._tip, before[max(before)])
        self._board.make_news()
        if pin.time not in keepers():
            return None
        pin.affirm()
        return pin

    def _pin_at(self, at: Any, feed: bool) -> Pin:
        tip = self._tip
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
        return pin_past(tip, seq, time, exact_time=False, feed=feed)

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
        return pin_past(self._tip, seq, time, exact_time=True, feed=False)
