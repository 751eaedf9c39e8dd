"""Runs the merges that the policy picks: for a busy store, an idle one, `vacuum` and `compact`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from compaction.picker import Job
from compaction.policy import Leveled, Outlook
from compaction.tables import span
from compaction.value_files import bytes_moved
from lsm.base.logs import report_error
from lsm.base.options import OnProgress
from lsm.base.process import Bracket
from lsm.base.threads import is_own_thread
from lsm.disk.run_writer import Progress, threads_to_spare
from lsm.errors import CorruptionError
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor


class _Superseded(Exception):
    pass


class Planner:
    def __init__(self, store: LoadedStore, policy: Leveled, compactor: Compactor) -> None:
        self._store = store
        self._policy = policy
        self._compactor = compactor
        self._claims: list[tuple[bytes, bytes]] = []  # guarded by the GIL
        self.threads_dismissed = False

    def _outlook(self) -> Outlook:
        """The horizon is taken first: an append that the view lacks was written after its clock."""
        horizon = self._compactor.horizon()
        view = self._store.tip.view
        newer_deltas = any(each.has_appends for each in view.memtables)
        return Outlook(view.manifest.tree, horizon, newer_deltas, view.gaps.dead_ranges)

    # Unasked.

    def step(self, *, idle: bool) -> bool:
        """Run the most pressing job, if there is one."""
        compactor, store = self._compactor, self._store

        def pick() -> Job | None:
            if not store.tree.tables:
                return None
            return self._policy.most_pressing(self._outlook(), idle=idle)

        with compactor.merge_lock.hold(False):
            compactor.let_values_go()
            tree, job = store.tree, pick()
            if job is None or not compactor.merge_lock.widen(False):
                return False
            if store.tree is not tree and (job := pick()) is None:
                return False  # another handle merged before we had the lock
            smallest, largest = span(job.tables)

            def give_way(_: int = 0) -> None:
                if self.threads_dismissed and is_own_thread():
                    raise _Superseded
                if any(start <= smallest and largest <= stop for start, stop in self._claims[:]):
                    raise _Superseded

            try:
                give_way()
                self._run_unasked(job, give_way)
            except _Superseded:
                return False
            return True

    def relieve(self) -> None:
        """Merge, or wait for a merge, until writers may go on."""
        policy, store = self._policy, self._store
        while policy.must_stop(store.tree):
            with self._compactor.merge_lock.hold():
                tree = store.tree
                if not policy.must_stop(tree) or (job := policy.relief(tree)) is None:
                    return
                self._run_unasked(job)

    def merge_briefly(self) -> None:
        """At a close. The caller holds the merge lock."""
        for _ in range(2):
            if job := self._policy.at_close(self._store.tree):
                self._run_unasked(job)

    def _run_unasked(self, job: Job, on_read: Callable[[int], object] | None = None) -> None:
        """A damaged table is left as it is from now on, so that it stops no write."""
        try:
            self._compactor.run(job, on_read=on_read)
        except CorruptionError as error:
            directory = self._store.directory
            numbers = [table.number for table in job.tables]
            if not (found := {n for n in numbers if directory.name(n, "table") == error.path}):
                raise
            self._policy.damaged |= found
            report_error(directory.path, f"merges now go round a damaged table: {error}")

    # On request.

    def vacuum(self, max_bytes: int | None) -> int:
        compactor = self._compactor
        # Beside a busy writer there is always more to do, so even a full vacuum has a budget.
        budget = 4 * self._store.tree.disk_bytes + (1 << 20)
        budget = budget if max_bytes is None else min(budget, max_bytes)
        freed = 0
        while True:
            with compactor.merge_lock.hold():
                job = self._policy.garbage(self._outlook())
                if job is None or (job.action == "merge" and budget <= 0):
                    return freed
                if job.action == "merge":
                    budget -= sum(table.size for table in job.tables) + bytes_moved(job)
                freed += max(0, compactor.run(job, threads=self._threads()))

    def claiming(self, start: bytes, stop: bytes) -> Bracket:
        """The range is about to be compacted, so a merge within it would be done for nothing."""
        claims, claim = self._claims, (start, stop)
        return Bracket(partial(claims.append, claim), partial(claims.remove, claim))

    def compact(self, smallest: bytes, largest: bytes, progress: OnProgress) -> None:
        compactor, policy, store = self._compactor, self._policy, self._store
        with compactor.merge_lock.hold():
            if dead := policy.dead_tables(self._outlook()):
                compactor.run(dead)
            job = policy.to_the_bottom(store.tree, smallest, largest)
            reading = Progress(progress, job.tables)
            if job.tables:
                compactor.run(job, threads=self._threads(), on_read=reading.add)
            # What this merge or an earlier one dropped must leave the files of values too.
            files = {n for n, f in store.tree.value_files.items() if f.may_hold(smallest, largest)}
            while vacating := policy.vacating(store.tree, 0, files):
                compactor.run(vacating, threads=self._threads(), on_read=lambda _: reading.add(0))
        reading.finish()

    def tag_placeholders(self) -> None:
        """Rewrite the tables with untagged placeholders that the clock has not yet passed.

        Such a one cannot tell a new append from one that expired with it, and would hide both.
        """
        store, now = self._store, self._store.tip.clock.latest
        while early := [e for e in store.tree.located() if now < (e[1].untagged or (now,))[0]]:
            with self._compactor.merge_lock.hold():
                self._compactor.run(Job("merge", ((early[0][1],),), early[0][0]))

    def _threads(self) -> int:
        return threads_to_spare() if self._store.options.background else 0
