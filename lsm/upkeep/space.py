"""Who holds the space: the exact report, and the cheap warning about a forgotten snapshot."""

from __future__ import annotations

import os
from bisect import bisect_left

from compaction.horizon import KEEP_ALL, Horizon
from compaction.merge import merge
from compaction.rule import Rule
from compaction.surroundings import Surroundings
from compaction.tables import weight
from compaction.tally import Tally
from lsm.base.logs import warn
from lsm.base.options import OnProgress
from lsm.base.results import dataclass, field
from lsm.disk.run_writer import Progress, open_streams
from lsm.memtable.streams import SortedStream
from lsm.state.loaded import LoadedStore
from lsm.state.pins import Pin
from lsm.upkeep.installer import range_deletes

# The rule is run once more without each of this many of the oldest snapshots. A younger one is
# credited with the versions that only it reads, but not with the deletes that hide them.
EXACT_SNAPSHOTS = 8
WARN_AT_MEMTABLES = 3


@dataclass(frozen=True)
class SnapshotInfo:
    """A registered snapshot, and who took it."""

    name: str | None
    seq: int
    age: float  # seconds
    origin: str  # the file:line that took it
    pid: int | None = field(default=None, kw_only=True)  # its process, unless it is named


@dataclass(frozen=True)
class SnapshotSpace(SnapshotInfo):
    pinned_bytes: int  # what closing it alone would free


@dataclass(frozen=True)
class Space:
    """Bytes of keys and values, before compression."""

    live_bytes: int
    pinned_bytes: int  # kept for snapshots and history
    garbage_bytes: int  # that no one can read
    snapshots: list[SnapshotSpace]


def oldest_first(pins: list[Pin]) -> list[Pin]:
    return sorted(pins, key=lambda pin: (pin.seq, pin.created))


def describe(pin: Pin, now: float) -> SnapshotInfo:
    pid = None if pin.name is not None else pin.pid or os.getpid()
    return SnapshotInfo(pin.name, pin.seq, max(0.0, now - pin.created), pin.origin, pid=pid)


def measure(store: LoadedStore, progress: OnProgress) -> Space:
    """Run the rule over the whole store, as it is and as it would be with fewer readers."""
    tip, retention = store.tip, store.retention
    view, seq = tip.capture(True)
    retention.note_later_time()
    retention.horizon()
    pins = oldest_first([pin for pin in retention.registered() if pin.seq <= seq or not pin.pid])
    now = tip.clock.now()
    as_is = retention.horizon_for(pins)
    horizons = [KEEP_ALL, Horizon(seq, (), now), as_is]
    for at in range(min(len(pins), EXACT_SNAPSHOTS)):
        horizons.append(retention.horizon_for(pins[:at] + pins[at + 1 :]))
    infos = [describe(pin, now) for pin in pins]
    del pins  # so that their owners can close them meanwhile

    reading = Progress(progress, view.manifest.tree.tables, tip.check_open)
    streams = open_streams([run.tables for run in view.runs], reading.add)
    around = Surroundings(range_deletes(view, 0, seq))
    tallies = [Tally(horizon) for horizon in horizons]
    rules = [Rule(horizon, around, tally) for horizon, tally in zip(horizons, tallies, strict=True)]
    merge([*map(SortedStream, view.memtables), *streams], around, rules)
    reading.finish()

    stored, live, kept, *without = (tally.total for tally in tallies)
    owned = tallies[2].owned_bytes()
    freed = [max(0, kept - total) for total in without]
    freed += [owned[bisect_left(as_is.snapshots, info.seq)] for info in infos[len(freed) :]]
    return Space(
        live_bytes=live,
        pinned_bytes=max(0, kept - live),
        garbage_bytes=max(0, stored - kept),
        snapshots=[
            SnapshotSpace(**vars(info), pinned_bytes=size)
            for info, size in zip(infos, freed, strict=True)
        ],
    )


def warn_of_forgotten_snapshots(store: LoadedStore) -> None:
    """Judged by the tables' recorded figures, without reading them."""
    tables = store.tree.tables
    debts = [debt for t in tables for debt in (*t.garbage.debts, t.garbage.shadow) if debt]
    owed = sum(debt.size for debt in debts)
    limit = max(weight(tables) - owed, WARN_AT_MEMTABLES * store.options.memtable_size)
    if owed <= limit:
        return
    pins = oldest_first(store.retention.registered())
    as_is = store.retention.horizon_for(pins)
    held = [debt for debt in debts if as_is.is_read(debt.seq, debt.until)]
    for at, pin in enumerate(pins[:EXACT_SNAPSHOTS]):
        if pin.warned or pin.pid is not None:  # its own process will warn of it
            continue
        without = store.retention.horizon_for(pins[:at] + pins[at + 1 :])
        alone = sum(debt.size for debt in held if not without.is_read(debt.seq, debt.until))
        if alone > limit:
            pin.warned = True
            info = describe(pin, store.tip.clock.now())
            name = repr(info.name) if info.name else f"of commit {info.seq}"
            warn(
                store.directory.path,
                f"snapshot {name}, taken {info.age:.0f} s ago at {info.origin},"
                f" alone holds about {alone:,} bytes: more than the live data",
            )
