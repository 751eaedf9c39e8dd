"""The one place that decides what to merge, and when writers must wait. It only reads figures."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from compaction.garbage import DeadRange, pick_dead, pick_ripe, ripe_bytes
from compaction.horizon import Horizon
from compaction.picker import (
    FRESH_RUNS,
    Job,
    Shape,
    descend,
    pick_around,
    pick_due,
    pick_fresh,
    pick_tidying,
    pick_undersized,
)
from compaction.tables import Tree, data_bytes
from compaction.value_files import TOLERATED_WASTE, pick_vacating
from sstable.record import Record

# The share of what it reads that a merge must free.
WORTH_WHEN_BUSY = 0.5
WORTH_WHEN_IDLE = 0.05
MANY_UNDERSIZED = 16
QUICK_MERGE = 16 << 20  # bytes that a close will wait for

SLOW_AT_RUNS = 2 * FRESH_RUNS
STOP_AT_RUNS = 5 * FRESH_RUNS
DELAY = 0.002  # seconds, for each megabyte of commits and each step that upkeep is behind
# A larger flush stays raw: it will soon be merged, and writers may be waiting for it.
COMPRESSED_FLUSH = 4 << 20

# A dead version that a scan steps over costs about as much as merging this many bytes.
BYTES_PER_DEAD_STEP = 64
FLUSH_OVERHEAD = 4 << 20  # its syncs, in the same bytes
KEPT_DEAD_RANGES = 32


class Outlook(Record):
    """The store at one moment, for one decision."""

    tree: Tree
    horizon: Horizon
    newer_deltas: bool  # whether a memtable has appends
    dead_ranges: dict[bytes, DeadRange]  # the policy takes out those that it has dealt with


class Leveled:
    """Level 0 is merged at four runs, and each level below holds ten times the one above."""

    max_memtables = 3

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        # These three are guarded by the lock that the caller merges under.
        self.damaged: set[int] = set()  # tables that a merge could not read
        self.stuck: set[tuple[int, int]] = set()  # see `pick_vacating`
        self._tidy: Tree | None = None  # one that was found to need no tidying

    # When writers wait.

    def must_stop(self, tree: Tree) -> bool:
        """Whether no memtable may begin before `relief` has been run."""
        return len(tree.fresh) >= STOP_AT_RUNS

    def delay(self, tree: Tree, memtables: int, newest_size: int) -> float:
        """Seconds for which to hold a writer back, after a megabyte of commits."""
        limit = self._shape.memtable_size
        behind = max(0, len(tree.fresh) + 1 - SLOW_AT_RUNS)
        behind += memtables >= self.max_memtables and 4 * newest_size > 3 * limit
        return DELAY * behind * min(1.0, limit / (8 << 20))

    # Flushes.

    def compresses_flush(self, size: int) -> bool:
        return size < COMPRESSED_FLUSH

    def scans_repay_flush(self, dead_ranges: Collection[DeadRange], size: int) -> bool:
        """Whether scans have spent as long on dead versions as a flush takes. Says so once."""
        for noted in dead_ranges:
            if noted.steps_since_flush * BYTES_PER_DEAD_STEP >= FLUSH_OVERHEAD + size:
                noted.steps_since_flush = 0
                return True
        return False

    # Merges that no one has asked for. They go round damaged tables.

    def relief(self, tree: Tree) -> Job | None:
        job = pick_due(tree, self._shape)
        return job and (self._if_sound(job) or pick_around(tree, self.damaged))

    def most_pressing(self, outlook: Outlook, *, idle: bool) -> Job | None:
        tree, horizon, sound = outlook.tree, outlook.horizon, self._if_sound
        job = (
            self.dead_tables(outlook)
            or self.relief(tree)
            or sound(pick_ripe(tree, horizon, WORTH_WHEN_IDLE if idle else WORTH_WHEN_BUSY))
            or sound(self.vacating(tree, TOLERATED_WASTE if idle else WORTH_WHEN_BUSY))
            or sound(self._scanned(outlook, at_any_cost=False))
        )
        if job is None and self._tidy is not tree:
            if not idle:
                return sound(pick_undersized(tree, self._shape, MANY_UNDERSIZED))
            if (job := sound(pick_tidying(tree, self._shape))) is None:
                self._tidy = tree
        return job

    def at_close(self, tree: Tree) -> Job | None:
        """A store that is only ever open for a moment has no other time for these."""

        def jobs() -> Iterator[Job | None]:
            yield pick_fresh(tree, self._shape) if len(tree.fresh) >= SLOW_AT_RUNS else None
            yield pick_undersized(tree, self._shape, SLOW_AT_RUNS)

        sound = filter(None, map(self._if_sound, jobs()))
        return next((job for job in sound if data_bytes(job.tables) <= QUICK_MERGE), None)

    def _if_sound(self, job: Job | None) -> Job | None:
        reads = job.tables if job is not None and job.action == "merge" else ()
        return None if any(table.number in self.damaged for table in reads) else job

    # Merges for `vacuum` and `compact`.

    def garbage(self, outlook: Outlook) -> Job | None:
        return (
            self.dead_tables(outlook)
            or pick_ripe(outlook.tree, outlook.horizon, 0)
            or self.vacating(outlook.tree, WORTH_WHEN_IDLE)
            or self._scanned(outlook, at_any_cost=True)
            or pick_undersized(outlook.tree, self._shape, 2)
        )

    def dead_tables(self, outlook: Outlook) -> Job | None:
        return pick_dead(outlook.tree, outlook.horizon, outlook.newer_deltas)

    def to_the_bottom(self, tree: Tree, smallest: bytes, largest: bytes) -> Job:
        return descend(tree, smallest, largest, -len(tree.runs))

    def vacating(self, tree: Tree, share: float, among: set[int] | None = None) -> Job | None:
        return pick_vacating(tree, share, self._shape.table_size, among, self.stuck)

    def _scanned(self, outlook: Outlook, *, at_any_cost: bool) -> Job | None:
        """A range where scans have spent as long on dead versions as merging it would take."""
        ranges = outlook.dead_ranges
        by_steps = sorted(ranges.copy().items(), key=lambda item: -item[1].steps)
        for origin, _ in by_steps[KEPT_DEAD_RANGES:]:  # leave room for new ones
            del ranges[origin]
        for origin, noted in by_steps[:KEPT_DEAD_RANGES]:
            job = self.to_the_bottom(outlook.tree, noted.smallest, noted.largest)
            if at_any_cost or noted.steps * BYTES_PER_DEAD_STEP >= data_bytes(job.tables):
                del ranges[origin]
                if len(job.inputs) > 1 or any(ripe_bytes(t, outlook.horizon) for t in job.tables):
                    return job
        return None
