"""When upkeep happens: the epoch tick, and the threads that flush, merge and supply pages.

With `background=False`, at exit, and where no thread can start, the same work runs inside the
caller's calls.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from compaction.policy import Leveled
from lsm.base.locks import Rank
from lsm.base.logs import report_error
from lsm.base.threads import pause
from lsm.base.worker import Worker
from lsm.disk.board import Round
from lsm.errors import ClosedError, Error, LockedError, ReentrantCallError
from lsm.memtable.arena import Memtable
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.epochs import Epochs
from lsm.upkeep.planner import Planner
from lsm.upkeep.reaper import Reaper

PAGES_LEAD = 4 << 20  # bytes: enough for a writer while the pager waits for the GIL


class Scheduler:
    def __init__(
        self,
        store: LoadedStore,
        policy: Leveled,
        compactor: Compactor,
        planner: Planner,
        reaper: Reaper,
    ) -> None:
        self._store = store
        self._tip = store.tip
        self._compactor = compactor
        self._planner = planner
        self._reaper = reaper
        self._policy = policy
        self.epochs = Epochs(store)
        self.gate = store.peers.lock(Rank.GATE)  # its holder alone may let commits in again
        # Any thread sets these flags, and at worst a job is tried once too often.
        self.failed = False  # background work stops until a write has retried it
        self._is_helping = False  # its threads work only because a shared store is idle
        self._refused_segment = 0
        self.background = store.options.background
        self._flusher = Worker("lsm-flush", partial(self._guarded, self._flush_frozen))
        self._merger = Worker("lsm-merge", partial(self._guarded, self._merge))
        tick = partial(self._guarded, self._tick, even_if_failed=True)
        self._ticker = Worker("lsm-epoch", reaper.sweep, tick, store.options.epoch)
        self._pager = Worker("lsm-pages", self._supply_pages)
        self._workers = self._flusher, self._merger, self._ticker, self._pager

    def start(self) -> None:
        if self.background:
            self._ticker.start()
        if self.background and not self._ticker.cannot_start:
            self._reaper.on_release = self._ticker.wake
            if self._tip.oldest_frozen():
                self._flusher.wake()
        else:
            self.go_on_without_threads()

    def go_on_without_threads(self) -> None:
        self.background = False
        self._reaper.on_release = self._reaper.sweep
        self._is_helping = False
        self._tip.run_epoch_at(self._tip.clock.now() + self._store.options.epoch)

    def stop(self) -> None:
        self._planner.threads_dismissed = True
        for worker in self._workers:
            worker.stop()

    def join(self) -> None:
        for worker in self._workers:
            worker.join()

    def freeze(self, only: Memtable | None = None) -> None:
        while not self._tip.freeze(only):
            pause(0.0002)

    def flush(self) -> None:
        """Write every commit so far to tables, in this thread unless another is at it."""
        self.freeze()
        for _ in range(len(self._tip.view.memtables)):
            self._compactor.flush_one()

    def wake(self) -> None:
        """Have frozen memtables flushed, and due merges run."""
        if self.background and self._tip.oldest_frozen():
            self._flusher.wake()
        elif self.background and self._has_files():
            self._merger.wake()
        if not self.background or self._flusher.cannot_start or self._merger.cannot_start:
            with suppress(ReentrantCallError):  # the call that we interrupted is at it
                self._flush_frozen()
                self._merge()

    def _has_files(self) -> bool:
        manifest = self._store.manifest
        return bool(manifest.tree.tables or manifest.leaving)

    def expect_writes(self) -> None:
        """Have the pages that the next commits will fill made ready on another core."""
        if self.background:
            self._pager.wake()

    def _supply_pages(self) -> None:
        if active := self._tip.active():
            memtable, segment = active
            left = self._store.options.memtable_size - max(memtable.size, segment.size)
            lead = max(0, min(PAGES_LEAD, memtable.size, left))
            memtable.fault_in(2 * lead)
            try:
                if segment.number != self._refused_segment:
                    segment.reserve(lead, lead)
            except Exception:  # the writer will meet it too, and must not wait for us to try again
                self._refused_segment = segment.number

    def follow_up(self) -> None:
        """`wake`, for a call that has done its own work and must not seem to have failed."""
        self._is_helping = False
        self._guarded(self.wake, errors=(OSError, Error))

    def retry(self) -> None:
        """Do in this thread what failed in the background, and let it raise."""
        self._flush_frozen()
        self._tip.sync()
        self._planner.step(idle=False)
        self.failed = False
        self.wake()

    def collect_scanned(self) -> None:
        view = self._tip.view
        dead_ranges = list(view.gaps.dead_ranges.values())
        size = sum(memtable.size for memtable in view.memtables)
        del view
        if self._policy.scans_repay_flush(dead_ranges, size):
            self.freeze()
        self.wake()

    def run_epoch_if_due(self) -> None:
        if self._tip.clock.now() >= self._tip.next_epoch:
            self.run_epoch()

    def run_epoch(self) -> None:
        """For a handle that has no threads."""
        self._store.retention.note_later_time()
        self._tip.run_epoch_at(self._tip.clock.latest + self._store.options.epoch)
        self.epochs.end()
        self._reaper.sweep()
        self.collect_scanned()

    def _tick(self) -> None:
        epochs, stands_by = self.epochs, self.epochs.is_bystander()
        self._is_helping &= stands_by
        kind = Round.OF_BYSTANDERS if stands_by else Round.OF_WRITERS
        leads = epochs.take_round(kind if self._is_able() else None)
        epochs.stand_by(leads) if stands_by else epochs.end()
        if leads:
            self._store.retention.watermark()  # so that every handle can forget old epochs
        if (not stands_by or epochs.is_idle()) and (leads or self._tip.view.gaps.dead_ranges):
            self._is_helping = stands_by
            self._tend()
        else:
            self._store.directory.is_removed()

    def _is_able(self) -> bool:
        return not self.failed and self._tip.write_refusal is None

    def _tend(self) -> None:
        self._reaper.sweep()  # which also notices if the store has been removed
        if self._is_able():
            if self.epochs.is_idle() and self._tip.memtable is not None:
                self.freeze()
            if self._tip.view.memtables or self._has_files():
                self.collect_scanned()

    def _flush_frozen(self) -> None:
        while self._compactor.flush_one(wait=False):
            if self.background:
                self._merger.wake()

    def _merge(self) -> None:
        epochs = self.epochs
        while not (self._is_helping and epochs.is_bystander() and not epochs.is_idle()):
            if not self._planner.step(idle=self.background and epochs.is_idle()):
                return
            if self.background:
                pause(0.0005)  # locks are not fair: let a waiting caller go first

    def _guarded(
        self,
        work: Callable[[], None],
        *,
        even_if_failed: bool = False,
        errors: tuple[type[BaseException], ...] = (BaseException,),
    ) -> None:
        if self.failed and not even_if_failed:
            return
        try:
            work()
        except errors as error:
            stopping = isinstance(error, ClosedError) and self._tip.refusal is not None
            stopping |= self._store.directory.closed  # its files were closed under it
            held_up = isinstance(error, LockedError)  # the next epoch tries again
            if not (stopping or held_up or self._store.directory.is_removed()):
                known, self.failed = self.failed, True
                self._tip.allow(0)
                if not known:
                    message = "background work failed; the next write retries it"
                    report_error(self._store.directory.path, message, error)
