"""The GC queue: which tables are worth rewriting, judged by their recorded figures alone."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from math import ceil
from operator import attrgetter

from compaction.horizon import Horizon, RangeDelete
from compaction.picker import Job, descend
from compaction.tables import Debt, TableInfo, Tree, Written, data_bytes, overlapping
from sstable.record import NamedTuple, replace

# Filters pass a few absent keys, so a smaller estimate than this may be nothing at all.
SHADOW_NOISE = 0.04
# Reading this much costs no more than deciding whether to.
TRIFLE = 256 << 10
# A range delete costs memory and manifest space for as long as it hides anything.
RANGE_DELETE_WEIGHT = 1 << 10
MAX_DEBTS = 160


class DeadRange:
    """Where scans from one starting point have stepped over many dead versions."""

    def __init__(self, origin: bytes) -> None:
        self.smallest = self.largest = origin
        self.steps = self.steps_since_flush = 0


class Ripe(NamedTuple):
    job: Job
    freed: int
    cost: int


def ripe_bytes(table: TableInfo, horizon: Horizon) -> int:
    """What rewriting the table by itself would free now."""
    garbage = table.garbage
    superseded = sum(size for seq, until, size in garbage.debts if not horizon.is_read(seq, until))
    return superseded + sum(size for time, size in garbage.expiries if time <= horizon.clock)


def ripe_shadow(table: TableInfo, horizon: Horizon) -> int:
    shadow = table.garbage.shadow
    return shadow.size if shadow and not horizon.is_read(shadow.seq, shadow.until) else 0


def ripe_jobs(tree: Tree, horizon: Horizon, worth: float) -> Iterator[Ripe]:
    """The merges that would free at least `worth` of what they read."""
    for place, table in tree.located():
        own = ripe_bytes(table, horizon)
        if shadow := ripe_shadow(table, horizon):
            job = descend(tree, table.smallest, table.largest, place)
            cost = data_bytes(job.tables)
            floor = worth if cost <= TRIFLE else max(worth, SHADOW_NOISE)
            if len(job.inputs) > 1 and own + shadow >= floor * cost:
                yield Ripe(job, own + shadow, cost)
                continue
        if own and own >= worth * table.data_bytes:
            yield Ripe(Job("merge", ((table,),), place), own, table.data_bytes)


def pick_ripe(tree: Tree, horizon: Horizon, worth: float) -> Job | None:
    best = max(ripe_jobs(tree, horizon, worth), key=lambda r: r.freed / r.cost, default=None)
    return best.job if best else None


def pick_dead(tree: Tree, horizon: Horizon, newer_deltas: bool) -> Job | None:
    """Drop the tables in which no one can read anything."""
    dead = []
    for place, table in tree.located():
        hidden_at = table.garbage.hidden_at
        hidden = hidden_at is not None and not horizon.is_read(table.min_seq, hidden_at)
        # An expired value still hides older ones, and takes its deltas with it.
        expired = (
            table.expires is not None
            and table.expires <= horizon.clock
            and table.max_seq <= horizon.watermark
            and not newer_deltas
            and not any(other.has_appends for other in _overlaps(tree.runs[:place], table))
            and not any(_overlaps(tree.below(place), table))
        )
        if hidden or expired:
            dead.append(table)
    return Job("drop", (tuple(dead),), -1) if dead else None


def queue_length(tree: Tree) -> int:
    """How many tables hold, or hide, something that will be garbage one day."""
    figures = (table.garbage for table in tree.tables)
    return sum(bool(g.debts or g.expiries or g.shadow) for g in figures)


def with_figures(
    written: Written,
    older: Sequence[tuple[TableInfo, ...]],
    may_contain: Callable[[TableInfo, bytes], bool],
    ranges_seen: int,
) -> TableInfo:
    """Complete a new table's figures: look up a sample of its keys in the older runs' filters."""
    hits = []
    for key, seq in written.samples if any(older) else ():
        for run in older:
            found = overlapping(run, key, key)
            if found and may_contain(found[0], key):
                hits.append((found[0], seq))
    shadow = None
    if hits:
        scale = written.summary.keys / len(written.samples)
        size = scale * sum(table.weight / table.entries for table, _ in hits)
        # The narrowest life that the hidden versions can have had. If they turn out to be read
        # after all, the merge replaces this guess with exact figures.
        until = _median(seq for _, seq in hits)
        seq = _median(table.max_seq for table, _ in hits)
        shadow = Debt(min(seq, until - 1), until, ceil(size))
    garbage = replace(written.garbage, shadow=shadow, ranges_seen=ranges_seen)
    return TableInfo(
        **vars(written.summary),
        number=written.number,
        garbage=garbage,
        holdings=written.holdings,
        files=written.files,
    )


def charge(
    table: TableInfo,
    range_deletes: Sequence[RangeDelete],
    share_between: Callable[[TableInfo, bytes, bytes], float],
) -> TableInfo:
    """Add to a table's figures the range deletes, in commit order, that it has not seen."""
    garbage = table.garbage
    first = bisect_right(range_deletes, garbage.ranges_seen, key=attrgetter("seq"))
    if first == len(range_deletes) or garbage.hidden_at is not None:
        return table
    debts, hiders, hidden_at = list(garbage.debts), list(garbage.hiders), None
    for start, stop, seq in range_deletes[first:]:
        if seq <= table.min_seq or stop <= table.smallest or table.largest < start:
            continue
        hiders.append(seq)
        if start <= table.smallest and table.largest < stop and table.max_seq < seq:
            debts.append(Debt(table.min_seq, seq, table.weight))
            hidden_at = seq
            break
        size = ceil(share_between(table, start, stop) * table.weight)
        size = max(size, sum(each for key, each in table.holdings.samples if start <= key < stop))
        debts.append(Debt(min(table.max_seq, seq - 1), seq, max(size, RANGE_DELETE_WEIGHT)))
    garbage = replace(
        garbage,
        debts=_coarsen(debts),
        hiders=tuple(hiders),
        hidden_at=hidden_at,
        ranges_seen=range_deletes[-1].seq,
    )
    return replace(table, garbage=garbage)


def still_needed(
    range_deletes: Sequence[RangeDelete], tree: Tree, watermark: int
) -> tuple[RangeDelete, ...]:
    """The range deletes that hide something in `tree`, or belong to the readable past."""
    hiders = set(chain.from_iterable(table.garbage.hiders for table in tree.tables))
    return tuple(r for r in range_deletes if r.seq > watermark or r.seq in hiders)


def _overlaps(runs: Sequence[tuple[TableInfo, ...]], table: TableInfo) -> Iterator[TableInfo]:
    return chain.from_iterable(overlapping(run, table.smallest, table.largest) for run in runs)


def _coarsen(debts: list[Debt]) -> tuple[Debt, ...]:
    """Join neighbours, where there are too many. A joined debt ripens with its last part."""
    if len(debts) <= MAX_DEBTS:
        return tuple(debts)
    debts.sort(key=attrgetter("until"))
    step = len(debts) // 16
    groups = (debts[at : at + step] for at in range(0, len(debts), step))
    return tuple(
        Debt(min(d.seq for d in group), group[-1].until, sum(d.size for d in group))
        for group in groups
    )


def _median(numbers: Iterator[int]) -> int:
    ordered = sorted(numbers)
    return ordered[(len(ordered) - 1) // 2]
