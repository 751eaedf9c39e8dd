"""Decides which merges to run: for a busy store, an idle one, `vacuum`, `compact`."""

from __future__ import annotations

from functools import partial

from compaction.garbage import pick_dead, pick_ripe, ripe_bytes
from compaction.picker import Job, descend, pick_due, pick_tidying, pick_undersized
from compaction.tables import Tree, data_bytes, span
from compaction.value_files import TOLERATED_WASTE, bytes_moved, pick_vacating
from lsm.base.options import OnProgress
from lsm.base.process import Bracket
from lsm.base.threads import is_own_thread
from lsm.disk.run_writer import Progress, threads_to_spare
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor

# The share of what it reads that a merge must free.
WORTH_WHEN_BUSY = 0.5
WORTH_WHEN_IDLE = 0.05
MANY_UNDERSIZED = 16
# A dead version that a scan steps over costs about as much as merging this many bytes.
BYTES_PER_DEAD_STEP = 64
FLUSH_OVERHEAD = 4 << 20  # its syncs, in the same bytes
KEPT_DEAD_RANGES = 32


class _Superseded(Exception):
    pass


class Planner:
    def __init__(self, store: LoadedStore, compactor: Compactor) -> None:
        self._store = store
        self._compactor = compactor
        self._shape = store.options.shape
        self._claims: list[tuple[bytes, bytes]] = []
        self.threads_dismissed = False
        self._tidy: object = None  # a tree that was found to need no tidying

    def step(self, *, idle: bool) -> bool:
        """Run the most pressing job, if there is one."""
        compactor = self._compactor
        with compactor.merge_lock.hold(False):
            compactor.let_values_go()
            tree = self._store.tree
            job = self._pick(idle)
            if job is None or not compactor.merge_lock.widen(False):
                return False
            if self._store.tree is not tree and (job := self._pick(idle)) is None:
                return False  # another handle merged before we had the lock
            smallest, largest = span(job.tables)

            def give_way(_: int = 0) -> None:
                if self.threads_dismissed and is_own_thread():
                    raise _Superseded
                if any(start <= smallest and largest <= stop for start, stop in self._claims[:]):
                    raise _Superseded

            try:
                give_way()
                compactor.run(job, on_read=give_way)
            except _Superseded:
                return False
            return True

    def claiming(self, start: bytes, stop: bytes) -> Bracket:
        """The range is about to be compacted, so a merge within it would be done for nothing."""
        claims, claim = self._claims, (start, stop)
        return Bracket(partial(claims.append, claim), partial(claims.remove, claim))

    def relieve(self, fresh_runs: int) -> None:
        """Merge, or wait for a merge, until level 0 has fewer than so many runs."""
        compactor, store = self._compactor, self._store
        while len(store.tree.fresh) >= fresh_runs:
            with compactor.merge_lock.hold():
                tree = store.tree
                job = pick_due(tree, self._shape)
                if job is not None and len(tree.fresh) >= fresh_runs:
                    compactor.run(job)

    def _pick(self, idle: bool) -> Job | None:
        if not self._store.tree.tables:
            return None
        tree, horizon, newer_deltas = self._compactor.outlook()
        job = (
            pick_dead(tree, horizon, newer_deltas)
            or pick_due(tree, self._shape)
            or pick_ripe(tree, horizon, WORTH_WHEN_IDLE if idle else WORTH_WHEN_BUSY)
            or self._pick_vacating(tree, TOLERATED_WASTE if idle else WORTH_WHEN_BUSY)
            or self._pick_scanned(at_any_cost=False)
        )
        if job is None and self._tidy is not tree:
            if not idle:
                return pick_undersized(tree, self._shape, MANY_UNDERSIZED)
            if (job := pick_tidying(tree, self._shape)) is None:
                self._tidy = tree
        return job

    def _pick_vacating(self, tree: Tree, share: float, among: set[int] | None = None) -> Job | None:
        return pick_vacating(tree, share, self._shape.table_size, among)

    def scans_repay_flush(self) -> bool:
        """Whether scans have spent as long on dead versions as a flush takes. Says so once."""
        tip = self._store.tip
        cost = FLUSH_OVERHEAD + sum(memtable.size for memtable in tip.view.memtables)
        for noted in list(tip.dead_ranges.values()):
            if noted.steps_since_flush * BYTES_PER_DEAD_STEP >= cost:
                noted.steps_since_flush = 0
                return True
        return False

    def _pick_scanned(self, *, at_any_cost: bool) -> Job | None:
        """A range where scans have spent as long on dead versions as merging it would take."""
        tree, ranges = self._store.tree, self._store.tip.dead_ranges
        by_steps = sorted(ranges.copy().items(), key=lambda item: -item[1].steps)
        for origin, _ in by_steps[KEPT_DEAD_RANGES:]:  # leave room for new ones
            del ranges[origin]
        for origin, noted in by_steps[:KEPT_DEAD_RANGES]:
            job = descend(tree, noted.smallest, noted.largest, -len(tree.runs))
            if at_any_cost or noted.steps * BYTES_PER_DEAD_STEP >= data_bytes(job.tables):
                del ranges[origin]
                horizon = self._compactor.horizon()
                if len(job.inputs) > 1 or any(ripe_bytes(t, horizon) for t in job.tables):
                    return job
        return None

    def vacuum(self, max_bytes: int | None) -> int:
        compactor = self._compactor
        # Beside a busy writer there is always more to do, so even a full vacuum has a budget.
        budget = 4 * self._store.tree.disk_bytes + (1 << 20)
        budget = budget if max_bytes is None else min(budget, max_bytes)
        freed = 0
        while True:
            with compactor.merge_lock.hold():
                job = self._pick_garbage()
                if job is None or (job.action == "merge" and budget <= 0):
                    return freed
                if job.action == "merge":
                    budget -= sum(table.size for table in job.tables) + bytes_moved(job)
                freed += max(0, compactor.run(job, threads=self._threads()))

    def _pick_garbage(self) -> Job | None:
        tree, horizon, newer_deltas = self._compactor.outlook()
        return (
            pick_dead(tree, horizon, newer_deltas)
            or pick_ripe(tree, horizon, 0)
            or self._pick_vacating(tree, WORTH_WHEN_IDLE)
            or self._pick_scanned(at_any_cost=True)
            or pick_undersized(tree, self._shape, 2)
        )

    def compact(self, smallest: bytes, largest: bytes, progress: OnProgress) -> None:
        compactor, store = self._compactor, self._store
        with compactor.merge_lock.hold():
            if dead := pick_dead(*compactor.outlook()):
                compactor.run(dead)
            tree = store.tree
            job = descend(tree, smallest, largest, -len(tree.runs))
            reading = Progress(progress, job.tables)
            if job.tables:
                compactor.run(job, threads=self._threads(), on_read=reading.add)
            # What this merge or an earlier one dropped must leave the files of values too.
            files = {n for n, f in store.tree.value_files.items() if f.may_hold(smallest, largest)}
            while vacating := self._pick_vacating(store.tree, 0, files):
                compactor.run(vacating, threads=self._threads(), on_read=lambda _: reading.add(0))
        reading.finish()

    def _threads(self) -> int:
        return threads_to_spare() if self._store.options.background else 0
