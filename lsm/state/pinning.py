"""Takes snapshots. Choosing a state of the tip and registering it are one step, as in `tip`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, bint, cast, double
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.disk.board import load, load_time

from lsm.errors import SnapshotTooOldError

if TYPE_CHECKING:
    from lsm.state.pins import Pin, new_pin
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.state.pins import new_pin


def register(tip: Tip, pin: Pin, twin: Pin | None) -> cython.void:
    """`twin`, if any, is a pin that has been keeping the same state."""
    if tip.pins.hold_views:
        pin.view = tip.view if twin is None or twin.view is None else twin.view
    tip.pins.add(pin)
    tip.pins.post(pin, twin)


def pin_present(tip: Tip, shareable: bint = False, feed: bint = False) -> Pin:
    pin = new_pin()
    pin.is_feed = feed
    tip.clock.now()
    while True:
        tip.open_view()
        tip.pins.make_room()
        pin.seq = tip.seq
        pin.time = pin.created = tip.clock.latest
        register(tip, pin, None)
        if not tip.pins.is_shared:
            break
        # Another handle may have looked at the board just before our post: see `retention`.
        if load(address(tip.link.board.header.seen)) <= pin.seq:
            pin.time = tip.clock.agree()
            pin.affirm()
            break
        tip.pins.remove(pin)
    if shareable:
        pin.current_until = INFINITY
        tip.pins.any_current = True
    return pin


def pin_twin(tip: Tip, pin: Pin, is_view: bint = False) -> Pin:
    """Another pin on the same state, in the name of the present caller."""
    twin = new_pin()
    twin.seq, twin.time, twin.created = pin.seq, pin.time, pin.created
    twin.is_view = is_view
    tip.pins.make_room()
    register(tip, twin, pin)
    return twin


def pin_past(tip: Tip, seq: uint64_t, time: double, *, exact_time: bint, feed: bint) -> Pin:
    """Pin the state at `seq`. Unless `time` is exact, it gives way to the watermark's."""
    pin = new_pin()
    pin.seq, pin.is_feed, pin.created = seq, feed, tip.clock.latest
    tip.pins.make_room()
    watermark = tip.pins.advance(tip.seq)
    its_time: double = tip.pins.watermark_time
    twin = cast(Pin, None) if feed or exact_time else tip.pins.find(seq)
    pin.time = twin.time if twin is not None and seq < watermark else max(time, its_time)
    register(tip, pin, twin if seq < watermark else None)
    if tip.pins.is_shared:
        watermark = max(watermark, load(address(tip.link.board.header.watermark)))
        its_time = max(its_time, load_time(address(tip.link.board.header.watermark_time)))
    if seq >= watermark and not (exact_time and time + 1e-6 < its_time):
        pin.time = max(time, its_time)
    elif twin is None:
        pin.release()
        raise SnapshotTooOldError(
            "that time is before the watermark's"
            if seq >= watermark
            else f"the state at {seq} is gone: the watermark is {watermark}."
            " Hold a snapshot or set keep_history to keep the past"
        )
    return pin


def pin_recent(tip: Tip, staleness: double) -> Pin:
    pin = new_pin()
    since: double = tip.clock.now() - staleness
    tip.open_view()
    tip.pins.make_room()
    twin = tip.pins.find_current_since(since)
    if twin is None or twin.seq == tip.seq:
        return pin_present(tip, True)
    pin.seq, pin.created = twin.seq, tip.clock.latest
    pin.time = pin.current_until = twin.current_until
    register(tip, pin, twin)
    return pin
