"""What to merge next to keep the tree in shape: pure functions of the tables' metadata."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection
from itertools import accumulate, chain, groupby, pairwise
from typing import Literal

from compaction.tables import (
    LEVELS,
    MAX_KEYS,
    TableInfo,
    Tables,
    Tree,
    data_bytes,
    overlapping,
    span,
)
from sstable.record import NamedTuple, Record

FRESH_RUNS = 4  # level 0 is merged when it has this many runs
GROWTH = 10  # from one level to the next
UNDERSIZED = 0.25  # of a full table
BOTTOM = -1


class Shape(NamedTuple):
    memtable_size: int
    table_size: int
    compress: bool


class Job(Record):
    action: Literal["merge", "move", "drop"]
    inputs: tuple[Tables, ...]  # by run, newest first
    target: int  # the run that takes the result

    @property
    def tables(self) -> Tables:
        return tuple(chain.from_iterable(self.inputs))

    def settles(self, tree: Tree) -> bool:
        """Whether nothing lies beneath the result, so that only new writes will disturb it."""
        smallest, largest = span(self.tables)
        return not any(overlapping(run, smallest, largest) for run in tree.below(self.target))


def descend(tree: Tree, smallest: bytes, largest: bytes, top: int, target: int = BOTTOM) -> Job:
    """Merge a key range from run `top` down into run `target`.

    A table that moves down must take along every older version of its keys on the way, so the
    range widens from run to run.
    """
    inputs = []
    for place in range(top, target + 1):
        if found := overlapping(tree.runs[place], smallest, largest):
            inputs.append(found)
            smallest, largest = min(smallest, found[0].smallest), max(largest, found[-1].largest)
    return Job("merge", tuple(inputs), target)


def level_limits(tree: Tree, shape: Shape) -> dict[int, int]:
    """The size that each level in use may have, derived from that of the bottom."""
    batch = FRESH_RUNS * shape.memtable_size
    size = data_bytes(tree.runs[BOTTOM])
    limits = {}
    for place in range(BOTTOM - 1, -LEVELS - 1, -1):
        if size <= batch:
            break
        size //= GROWTH
        limits[place] = max(size, batch)
    return limits


def pick_due(tree: Tree, shape: Shape) -> Job | None:
    """The merge of whichever level is furthest over its limit."""
    limits = level_limits(tree, shape)
    pressure = {
        place: data_bytes(tree.runs[place]) / limits[place] if place in limits else 1.0
        for place in range(-LEVELS, BOTTOM)
        if tree.runs[place]
    }
    place = max(pressure, key=pressure.__getitem__, default=BOTTOM)
    if len(tree.fresh) / FRESH_RUNS >= max(1.0, pressure.get(place, 0.0)):
        return pick_fresh(tree, shape)
    if pressure.get(place, 0.0) < 1:
        return None

    def cost(table: TableInfo) -> float:
        below = overlapping(tree.runs[place + 1], table.smallest, table.largest)
        return data_bytes(below) / table.data_bytes

    table = min(tree.runs[place], key=cost)
    return _or_move(descend(tree, table.smallest, table.largest, place, place + 1), shape)


def pick_fresh(tree: Tree, shape: Shape) -> Job | None:
    """Merge level 0 into the first level, or into itself while it is too small to repay that."""
    if not tree.fresh:
        return None
    occupied = [place for place in range(-LEVELS, 0) if tree.runs[place]]
    base = min([BOTTOM, *occupied, *level_limits(tree, shape)])
    fresh = tuple(chain.from_iterable(tree.fresh))
    job = _or_move(descend(tree, *span(fresh), -len(tree.runs), base), shape)
    if job.action == "move" or data_bytes(job.tables) <= GROWTH * data_bytes(fresh):
        return job
    return _among_fresh(tree, 0, len(tree.fresh))


def pick_around(tree: Tree, damaged: Collection[int]) -> Job | None:
    """Keep level 0 short by merging it into itself, where `damaged` tables bar the way down."""
    barred = [at for at, run in enumerate(tree.fresh) if any(t.number in damaged for t in run)]
    stretches = pairwise([-1, *barred, len(tree.fresh)])
    before, stop = max(stretches, key=lambda edges: edges[1] - edges[0])
    return _among_fresh(tree, before + 1, stop) if stop - before > FRESH_RUNS else None


def _among_fresh(tree: Tree, first: int, stop: int) -> Job | None:
    """Take runs of like size, so that each byte is rewritten a logarithmic number of times."""
    runs = tree.fresh[first:stop]
    sizes = [data_bytes(run) for run in runs]
    count = 2 if len(sizes) >= FRESH_RUNS else 1
    while count < len(sizes) and sizes[count] <= 2 * sum(sizes[:count]):
        count += 1
    return Job("merge", runs[:count], first + count - 1 - len(tree.runs)) if count > 1 else None


def pick_undersized(tree: Tree, shape: Shape, at_least: int) -> Job | None:
    """Merge `at_least` or more small neighbours that fit in one table."""

    def fill(table: TableInfo) -> float:
        return max(table.data_bytes / shape.table_size, table.keys / MAX_KEYS)

    if len(tree.fresh) >= at_least and sum(map(fill, chain(*tree.fresh))) < UNDERSIZED:
        return Job("merge", tree.fresh, -LEVELS - 1)
    for place, run in enumerate(tree.runs, -len(tree.runs)):
        for small, neighbours in groupby(run, key=lambda table: fill(table) < UNDERSIZED):
            tables = tuple(neighbours) if small else ()
            count = bisect_left(list(accumulate(map(fill, tables))), 1)
            if count >= at_least:
                return Job("merge", (tables[:count],), place)
    return None


def pick_tidying(tree: Tree, shape: Shape) -> Job | None:
    """Work for a store with time on its hands: fewer runs, fewer tables, cold data compressed."""
    if job := pick_fresh(tree, shape) or pick_undersized(tree, shape, 2):
        return job
    for place, table in tree.located():
        if shape.compress and not table.packed:
            return Job("merge", ((table,),), place)
    return None


def _or_move(job: Job, shape: Shape) -> Job:
    """Tables that share no key need no rewriting, unless they are too small to keep apart."""
    tables = sorted(job.tables, key=lambda table: table.smallest)
    apart = all(left.largest < right.smallest for left, right in pairwise(tables))
    sizeable = min(shape.memtable_size, shape.table_size) // 8
    if apart and (len(tables) == 1 or data_bytes(tables) >= sizeable * len(tables)):
        return Job("move", job.inputs, job.target)
    return job
