"""Makes room for commits, and holds writers back when upkeep falls behind.

A writer that has to wait for a flush or a merge takes its lock, and does the work itself if no
one else has. So no writer can wait on work that is not being done.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

from compaction.picker import FRESH_RUNS
from lsm.base.locks import holds_a_lock
from lsm.base.process import Bracket
from lsm.base.threads import monotonic, pause
from lsm.base.waiting import before_wait, current_writer
from lsm.errors import ReentrantCallError
from lsm.memtable.arena import FIRST_CAPACITY, Memtable
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.installer import Installer
from lsm.upkeep.mappings import leave_mappings_if_short
from lsm.upkeep.planner import Planner
from lsm.upkeep.scheduler import Scheduler
from wal.segment import Segment

MAX_MEMTABLES = 3
MAX_MEMTABLES_WITHIN_FLUSH = 8  # for a handler or finalizer whose own thread is flushing
SLOW_AT_RUNS = 2 * FRESH_RUNS
STOP_AT_RUNS = 5 * FRESH_RUNS
ALLOWANCE = 1 << 20  # bytes that commits may take between two looks at the store
DELAY = 0.002  # for each full allowance, and each step behind


class Admission:
    def __init__(
        self,
        store: LoadedStore,
        installer: Installer,
        compactor: Compactor,
        planner: Planner,
        scheduler: Scheduler,
    ) -> None:
        self._store = store
        self._tip = store.tip
        self._installer = installer
        self._compactor = compactor
        self._planner = planner
        self._scheduler = scheduler
        self._limit = store.options.memtable_size
        self._capacity = store.options.memtable_capacity
        self._expected_keys = 0
        self._favoured_until = 0.0

    def make_room(self, record_size: int, arena_size: int) -> None:
        """Work towards admitting a commit. It calls again until there is room."""
        tip, scheduler = self._tip, self._scheduler
        tip.check_writable()
        self.yield_to_favoured()
        leave_mappings_if_short(self._store)
        with suppress(ReentrantCallError):
            if scheduler.failed:
                scheduler.retry()
        if tip.dead_ranges:
            scheduler.collect_scanned()
        active = tip.active()
        if active and self._is_cramped(*active, record_size, arena_size):
            tip.enlarge(self._capacity + arena_size)
            return
        if active and self._is_full(*active, record_size, arena_size):
            self._expected_keys = active[0].count
            scheduler.freeze(active[0])
            active = None
        if active:
            self._slow_down()
        else:
            scheduler.catch_up()
            self._activate(record_size, arena_size, self.wait_for_upkeep())
        scheduler.log_epochs()
        active = tip.active()
        if active and not self._is_full(*active, record_size, arena_size):
            memtable, segment = active
            left = self._limit - max(memtable.size, segment.size)
            segment.reserve(record_size, min(left, ALLOWANCE) if left > 0 else 0)
            tip.allowance = max(1, min(left, ALLOWANCE))
            if memtable.size >= ALLOWANCE:
                scheduler.expect_writes()
        if scheduler.failed:  # since we looked: the next commit must not miss it
            tip.allowance = min(tip.allowance, 1)

    def _is_cramped(
        self, memtable: Memtable, segment: Segment, record_size: int, arena_size: int
    ) -> bool:
        """Whether the memtable is young, and lacks only the room that it started without."""
        is_young = 2 * memtable.size < self._limit or memtable.last_seq == 0
        is_young |= memtable.capacity < self._capacity
        return is_young and not memtable.fits(arena_size) and segment.can_hold(record_size)

    def _is_full(
        self, memtable: Memtable, segment: Segment, record_size: int, arena_size: int
    ) -> bool:
        if not memtable.fits(arena_size) or not segment.can_hold(record_size):
            return True
        # The log counts too: a hot key fills it and not the memtable.
        return memtable.last_seq > 0 and max(memtable.size, segment.size) >= self._limit

    def _activate(self, record_size: int, arena_size: int, most_memtables: int) -> None:
        tip, capacity = self._tip, self._capacity
        room = capacity if self._expected_keys else min(capacity, FIRST_CAPACITY)
        # Made outside the gate, within which a handler's write would have to be refused.
        memtable = Memtable(room + arena_size, min(self._expected_keys, self._limit // 128))
        with self._scheduler.gate.hold():
            tip.check_writable()
            self._installer.settle()
            if tip.memtable is None and len(tip.view.memtables) < most_memtables:
                tip.activate(memtable, capacity + record_size)
                self._expected_keys = 0

    def wait_for_upkeep(self) -> int:
        """Stop until there is room for another memtable, and for the run that it will become.

        Returns how many memtables there may be.
        """
        started, most = monotonic(), MAX_MEMTABLES
        stalled = len(self._store.tree.fresh) >= STOP_AT_RUNS
        while self._must_flush(most):
            stalled = True
            try:
                self._compactor.flush_one(partial(self._must_flush, most))
            except ReentrantCallError:
                most = MAX_MEMTABLES_WITHIN_FLUSH
                if self._must_flush(most):
                    raise
        with suppress(ReentrantCallError):
            self._planner.relieve(STOP_AT_RUNS)
        if stalled:
            self._count_stall(monotonic() - started)
        return most

    def _must_flush(self, most: int) -> bool:
        view = self._tip.capture(False)[0]
        # Never append after a torn tail: what was recovered goes to tables first.
        recovering = view.manifest.first_log < self._store.first_new_log
        return recovering or (len(view.memtables) >= most and self._tip.memtable is None)

    def _slow_down(self) -> None:
        memtables = self._tip.view.memtables
        behind = max(0, len(self._store.tree.fresh) + 1 - SLOW_AT_RUNS)
        behind += len(memtables) >= MAX_MEMTABLES and 4 * memtables[0].size > 3 * self._limit
        if behind and self._scheduler.background:
            delay = DELAY * behind * min(1.0, self._limit / (8 * ALLOWANCE))
            pause(delay)
            self._count_stall(delay)

    def _count_stall(self, seconds: float) -> None:
        self._compactor.counters.stalls += 1
        self._compactor.counters.stall_seconds += seconds

    def favouring(self, seconds: float) -> Bracket:
        """Hold other tasks' commits back, but not for ever: this one may be waiting on them."""
        self.yield_to_favoured()
        self._favoured_until = monotonic() + seconds
        task = current_writer()
        begin = partial(self._tip.favour, task, self._favoured_until)
        return Bracket(begin, partial(self._tip.end_favour, task))

    def yield_to_favoured(self) -> None:
        tip = self._tip
        while (task := tip.favoured) not in (None, current_writer()) and tip.refusal is None:
            before_wait()
            # The favoured task may need a lock that the call which we interrupted holds.
            if monotonic() >= self._favoured_until or holds_a_lock():
                tip.end_favour(task)
            pause(0.0002)
