"""Retention beside other handles, whose snapshots are posted on the board.

The invariant: a collector sees a snapshot's post, or keeps its state anyway. No lock is needed,
because each side writes one word and then reads the other's:

    a snapshot   posts itself, then checks that it is not older than the board allows
    a collector  raises what the board allows, then reads the posts

For example, a collector raises `seen` to 9 and finds no post. A handle that then posts commit 8
sees the 9, catches up, and posts again. A snapshot of the past checks the board's watermark, which
rises only as far as the first look lets it; a second look finds one that slipped in between.

A read-only handle posts nothing and raises nothing. It reads the posts to tell who holds the space.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from math import inf
from typing import Any

from compaction.horizon import Horizon
from lsm.errors import SnapshotTooOldError
from lsm.sharing.turns import Turns
from lsm.state.loaded import LoadedStore
from lsm.state.pins import Pin
from lsm.state.retention import Retention


class SharedRetention(Retention):
    def __init__(self, store: LoadedStore) -> None:
        super().__init__(store.tip, store.manifest)
        self._directory = store.directory
        self._catalog = store.catalog
        self.turns: Turns | None = None  # if this handle writes
        self._epochs_heard = 0
        store.tip.pins.agreed = store.manifest.watermark

    def tidy(self) -> None:
        """After catching up, let go of what only an earlier state needed."""
        tip = self._tip
        self.timeline.forget_before(tip.pins.watermark)
        if any(partition.dropped for partition in self._catalog.all()):
            manifest = tip.view.manifest
            listed = [each.dropped - 1 for each in manifest.keyspaces if each.dropped]
            oldest = min(manifest.flushed_seq, manifest.watermark, *tip.pins.seqs()[:1], *listed)
            self._catalog.forget_dropped(oldest)

    def others(self) -> list[Pin]:
        turns = self.turns
        if turns is None:
            with suppress(OSError):  # no writer has been here, or the system cannot tell
                if self._directory.seats().is_current():
                    return self._read_posts()
            return []
        # A state can pass between posts, and through the manifest, while we read. That makes news.
        while True:
            news = turns.board.news
            turns.settle()
            pins = self._read_posts()
            turns.settle()
            if turns.board.news == news:
                return pins
            turns.board.beat()

    def _read_posts(self) -> list[Pin]:
        pins = []
        for pid, posted in self._directory.seats().posts():
            pin = Pin()
            pin.seq, pin.time, pin.created, pin.is_feed, pin.is_view = posted[:5]
            pin.place, pin.is_firm, pin.pid = posted.origin, posted.is_firm, pid
            pins.append(pin)
        return pins

    def _catch_up(self) -> None:
        """With the log, and with the epochs that are only on the board."""
        tip, posted = self._tip, []
        if (board := tip.clock.board) and (count := board.epochs_posted) != self._epochs_heard:
            self._epochs_heard, posted = count, board.posted_epochs()
        tip.catch_up()
        self.timeline.heard += [each for each in posted if each[1] <= tip.seq]

    def _recent_watermark(self) -> int:
        """As someone has last found it: a look at every seat is too dear for each epoch."""
        return self.watermark() if self.turns is None else self.turns.board.raise_watermark(0)

    def watermark(self) -> int:
        tip, pins, turns = self._tip, self._tip.pins, self.turns
        self._catch_up()
        seq = tip.seq  # before the settings, which are then at least as new
        self._limit_history()
        if turns is not None:  # another handle's epochs may have let history go further
            pins.history_limit = max(pins.history_limit, turns.board.raise_watermark(0))
        wanted = min(pins.limit(seq), pins.history_limit)
        if wanted > pins.watermark:
            if turns is not None:
                turns.board.raise_seen(wanted)
                wanted = self._held_back(wanted, self.others())
                turns.board.raise_watermark(wanted)
            pins.agreed = max(pins.agreed, self._held_back(wanted, self.others()))
        return tip.advance_watermark()

    def _held_back(self, seq: int, others: list[Pin]) -> int:
        """Our own pins count too: catching up may just have brought a named one."""
        holders = self.holders(others)
        return min(self._tip.pins.limit(seq), *(pin.seq for pin in holders), seq)

    def horizon(self, through: int | None = None) -> Horizon:
        tip, turns = self._tip, self.turns
        watermark = self.watermark()
        now = tip.clock.now()
        time = min(self.timeline.time_of(watermark), now - self.settings.keep_history)
        others = self.others()
        if turns is not None:
            turns.await_commit()  # which may be an append with an earlier time
            tip.catch_up()
            time = self._held_back_time(time, others)
            if time > tip.pins.watermark_time:
                turns.board.raise_watermark_time(time)
                others = self.others()
        earliest = tip.pins.advance_time(self._held_back_time(time, others))
        return Horizon(
            watermark if through is None else min(watermark, through),
            self.seqs(others),
            min(now, earliest, *(pin.time for pin in others)),
            self.settings.max_versions,
        )

    def _held_back_time(self, time: float, others: list[Pin]) -> float:
        return min([time, *(pin.time for pin in self.holders(others + self._tip.pins.all()))])

    def _unchanged_since(self) -> float:
        return inf if self.turns is None else self.turns.board.commit_time

    def view_of(self, name: str) -> Pin:
        def twin() -> Pin:
            return self._tip.pin_twin(self.find(name), True)

        return self._confirmed(twin)

    def pin_at(self, at: Any, *, feed: bool = False) -> Pin:
        try:
            return self._confirmed(partial(super().pin_at, at, feed=feed))
        except SnapshotTooOldError:
            if feed or isinstance(at, datetime) or (pin := self._lean_on_another(at)) is None:
                raise
            return pin

    def _lean_on_another(self, seq: int) -> Pin | None:
        """A state below the watermark that a snapshot of another handle keeps."""

        def keepers() -> dict[float, Pin]:
            return {pin.time: pin for pin in self.others() if pin.is_firm and pin.seq == seq}

        if self.turns is None or not (before := keepers()):
            return None
        pin = self._tip.pin_twin(before[max(before)])
        self.turns.board.make_news()
        if pin.time not in keepers():
            return None
        pin.affirm()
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
