"""When upkeep happens: the epoch tick, and the threads that flush, merge and supply pages.

With `background=False`, at exit, and where no thread can start, the same work runs inside the
caller's calls.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from lsm.base.locks import Lock, Rank
from lsm.base.logs import report_error
from lsm.base.threads import pause
from lsm.errors import ClosedError, Error, LockedError, ReentrantCallError
from lsm.memtable.arena import Memtable
from lsm.state.loaded import LoadedStore
from lsm.state.timeline import Epoch
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.mappings import leave_mappings_if_short
from lsm.upkeep.planner import Planner
from lsm.upkeep.reaper import Reaper
from lsm.upkeep.worker import Worker

IDLE_EPOCHS = 2  # without a commit
EPOCH_ROOM = 128  # bytes of log, for two notes of the time
PAGES_LEAD = 4 << 20  # bytes: enough for a writer while the pager waits for the GIL


class Scheduler:
    def __init__(
        self, store: LoadedStore, compactor: Compactor, planner: Planner, reaper: Reaper
    ) -> None:
        self._store = store
        self._tip = store.tip
        self._compactor = compactor
        self._planner = planner
        self._reaper = reaper
        self.gate = Lock(Rank.GATE)  # its holder alone may start a memtable, and so let commits in
        self.failed = False  # background work stops until a write has retried it
        self._epoch_seq = store.tip.seq
        self._quiet_epochs = 0
        self._unlogged: list[Epoch] = []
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
        self._tip.run_epoch = self._run_due_epoch
        self._tip.next_epoch = self._tip.clock.now() + self._store.options.epoch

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

    def catch_up(self) -> None:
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
        """`catch_up`, for a call that has done its own work and must not seem to have failed."""
        self._guarded(self.catch_up, errors=(OSError, Error))

    def retry(self) -> None:
        """Do in this thread what failed in the background, and let it raise."""
        self._flush_frozen()
        self._tip.sync()
        self._planner.step(idle=False)
        self.failed = False
        self.catch_up()

    def collect_scanned(self) -> None:
        if self._planner.scans_repay_flush():
            self.freeze()
        self.catch_up()

    def run_epoch_if_due(self) -> None:
        if self._tip.clock.now() >= self._tip.next_epoch:
            self._run_due_epoch()

    def _run_due_epoch(self) -> None:
        self._store.retention.note_later_time()
        self._tip.next_epoch = self._tip.clock.latest + self._store.options.epoch
        self._end_epoch()
        self._reaper.sweep()
        self.collect_scanned()

    def _count_epoch(self) -> bool:
        """Note the time. True if there has been a commit since the last epoch."""
        retention = self._store.retention
        with suppress(OSError, ReentrantCallError):  # the next commit meets it too
            leave_mappings_if_short(self._store)
        self._tip.pins.tidy()
        seq = retention.note_time()[1]
        if seq == self._epoch_seq:
            self._quiet_epochs += 1
            return False
        self._epoch_seq, self._quiet_epochs = seq, 0
        self._unlogged = retention.timeline.latest_of(seq)
        return True

    def _end_epoch(self) -> None:
        tip = self._tip
        if self._count_epoch():
            self.log_epochs()
        if tip.synced_seq < self._epoch_seq and tip.write_refusal is None:
            tip.sync()

    def note_epoch(self) -> None:
        """For a shared handle that comes or goes: it may never see an epoch end."""
        retention = self._store.retention
        self._unlogged = retention.timeline.latest_of(retention.note_time()[1])

    def log_epochs(self) -> None:
        """Tell other handles of the last epoch. With no segment, that waits for the next commit."""
        if self._unlogged and (active := self._tip.active()):
            epochs, self._unlogged = self._unlogged, []
            with suppress(OSError):  # the next commit will meet it too
                active[1].reserve(EPOCH_ROOM, 0)
            self._unlogged += [epoch for epoch in epochs if not self._tip.log_epoch(*epoch)]

    def _is_idle(self) -> bool:
        return self._quiet_epochs >= IDLE_EPOCHS and self._tip.seq == self._epoch_seq

    def _tick(self) -> None:
        self._end_epoch()
        self._tend()

    def _tend(self) -> None:
        self._reaper.sweep()  # which also notices if the store has been removed
        if not self.failed and self._tip.write_refusal is None:
            if self._is_idle() and self._tip.memtable is not None:
                self.freeze()
            if self._tip.view.memtables or self._has_files():
                self.collect_scanned()

    def _flush_frozen(self) -> None:
        while self._compactor.flush_one(wait=False):
            if self.background:
                self._merger.wake()

    def _may_merge(self) -> bool:
        return True

    def _merge(self) -> None:
        while self._may_merge() and self._planner.step(idle=self.background and self._is_idle()):
            if self.background:
                pause(0.0005)  # locks are not fair: let a waiting caller have its turn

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
                self._tip.allowance = 0
                if not known:
                    message = "background work failed; the next write retries it"
                    report_error(self._store.directory.path, message, error)
