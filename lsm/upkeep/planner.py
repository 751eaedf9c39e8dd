"""Decides which merges to run: for a busy store, an idle one, `vacuum`, `compact`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from compaction.garbage import pick_dead, pick_ripe, ripe_bytes
from compaction.picker import Job, descend, pick_around, pick_due, pick_tidying, pick_undersized
from compaction.tables import Tree, data_bytes, span
from compaction.value_files import TOLERATED_WASTE, bytes_moved, pick_vacating
from lsm.base.logs import report_error
from lsm.base.options import OnProgress
from lsm.base.process import Bracket
from lsm.base.threads import is_own_thread
from lsm.disk.run_writer import Progress, threads_to_spare
from lsm.errors import CorruptionError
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
        self._damaged: set[int] = set()  # tables that a merge could not read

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
                self.run_unasked(job, give_way)
            except _Superseded:
                return False
            return True

    def run_unasked(self, job: Job, on_read: Callable[[int], object] | None = None) -> None:
        """A damaged table is left as it is from now on, so that it stops no write."""
        try:
            self._compactor.run(job, on_read=on_read)
        except CorruptionError as error:
            directory = self._store.directory
            found = {
                t.number for t in job.tables if directory.name(t.number, "table") == error.path
            }
            if not found:
                raise
            self._damaged |= found
            report_error(directory.path, f"merges now go round a damaged table: {error}")

    def _if_sound(self, job: Job | None) -> Job | None:
        reads = job.tables if job is not None and job.action == "merge" else ()
        return None if any(table.number in self._damaged for table in reads) else job

    def _pick_due(self, tree: Tree) -> Job | None:
        job = pick_due(tree, self._shape)
        return job and (self._if_sound(job) or pick_around(tree, self._damaged))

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
                if len(tree.fresh) < fresh_runs or (job := self._pick_due(tree)) is None:
                    return
                self.run_unasked(job)

    def _pick(self, idle: bool) -> Job | None:
        if not self._store.tree.tables:
            return None
        tree, horizon, newer_deltas = self._compactor.outlook()
        sound = self._if_sound
        job = (
            pick_dead(tree, horizon, newer_deltas)
            or self._pick_due(tree)
            or sound(pick_ripe(tree, horizon, WORTH_WHEN_IDLE if idle else WORTH_WHEN_BUSY))
            or sound(self._pick_vacating(tree, TOLERATED_WASTE if idle else WORTH_WHEN_BUSY))
            or sound(self._pick_scanned(at_any_cost=False))
        )
        if job is None and self._tidy is not tree:
            if not idle:
                return sound(pick_undersized(tree, self._shape, MANY_UNDERSIZED))
            if (job := sound(pick_tidying(tree, self._shape))) is None:
                self._tidy = tree
        return job

    def _pick_vacating(self, tree: Tree, share: float, among: set[int] | None = None) -> Job | None:
        return pick_vacating(tree, share, self._shape.table_size, among, self._compactor.stuck)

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

    def tag_placeholders(self) -> None:
        """Rewrite the tables with untagged placeholders that the clock has not yet passed.

        Such a one cannot tell a new append from one that expired with it, and would hide both.
        """
        now = self._store.tip.clock.latest
        with self._compactor.merge_lock.hold():
            for number in [t.number for t in self._store.tree.tables if t.untagged]:
                place, table = next(e for e in self._store.tree.located() if e[1].number == number)
                if table.untagged and now < table.untagged[0]:
                    self._compactor.run(Job("merge", ((table,),), place))

    def _threads(self) -> int:
        return threads_to_spare() if self._store.options.background else 0
