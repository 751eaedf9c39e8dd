"""Makes room for commits, and holds writers back when upkeep falls behind.

A writer that has to wait for a flush or a merge takes its lock, and does the work itself if no
one else has. So no writer can wait on work that is not being done.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

from compaction.policy import Leveled
from lsm.base.threads import monotonic, pause
from lsm.disk.log_files import appending_reader
from lsm.errors import ReentrantCallError
from lsm.memtable.arena import FIRST_CAPACITY, Memtable
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.mappings import leave_mappings_if_short
from lsm.upkeep.planner import Planner
from lsm.upkeep.priority import yield_to_favoured
from lsm.upkeep.scheduler import Scheduler
from wal.frame import header, salt
from wal.segment import Segment

MAX_MEMTABLES_WITHIN_FLUSH = 8  # for a handler or finalizer whose own thread is flushing
ALLOWANCE = 1 << 20  # bytes that commits may take between two looks at the store


class Admission:
    """The segments before `first_new_log` were recovered."""

    def __init__(
        self,
        store: LoadedStore,
        policy: Leveled,
        compactor: Compactor,
        planner: Planner,
        scheduler: Scheduler,
        first_new_log: int,
    ) -> None:
        self._store = store
        self._tip = store.tip
        self._policy = policy
        self._compactor = compactor
        self._planner = planner
        self._scheduler = scheduler
        self._first_new_log = first_new_log
        self._limit = store.options.memtable_size
        self._capacity = store.options.memtable_capacity
        self._expected_keys = 0  # only a hint, so it needs no lock

    def make_room(self, record_size: int, arena_size: int) -> None:
        """Work towards admitting a commit. It calls again until there is room."""
        tip, scheduler = self._tip, self._scheduler
        tip.check_writable()
        yield_to_favoured(self._store)
        leave_mappings_if_short(self._store)
        with suppress(ReentrantCallError):
            if scheduler.failed:
                scheduler.retry()
        if tip.view.gaps.dead_ranges:
            scheduler.collect_scanned()
        active = tip.active()
        if active and self._is_cramped(active[0], arena_size):
            tip.enlarge(self._capacity + arena_size)
            return
        if active and self._is_full(*active, arena_size):
            self._expected_keys = active[0].count
            scheduler.freeze(active[0])
            active = None
        if active:
            self._slow_down()
        else:
            scheduler.wake()
            self._activate(arena_size, self.wait_for_upkeep())
        scheduler.epochs.log()
        active = tip.active()
        if active and not self._is_full(*active, arena_size):
            memtable, segment = active
            left = self._limit - max(memtable.size, segment.size)
            segment.reserve(record_size, min(left, ALLOWANCE) if left > 0 else 0)
            tip.allow(max(1, min(left, ALLOWANCE)))
            if memtable.size >= ALLOWANCE:
                scheduler.expect_writes()
            if scheduler.failed:  # since we looked: the next commit must not miss it
                tip.allow(1)

    def _is_cramped(self, memtable: Memtable, arena_size: int) -> bool:
        """Whether the memtable is young, and lacks only the room that it started without."""
        is_young = 2 * memtable.size < self._limit or memtable.last_seq == 0
        return (is_young or memtable.capacity < self._capacity) and not memtable.fits(arena_size)

    def _is_full(self, memtable: Memtable, segment: Segment, arena_size: int) -> bool:
        # The log counts too: a hot key fills it and not the memtable.
        is_large = memtable.last_seq > 0 and max(memtable.size, segment.size) >= self._limit
        return is_large or not memtable.fits(arena_size)

    def _activate(self, arena_size: int, most_memtables: int) -> None:
        tip, capacity = self._tip, self._capacity
        room = capacity if self._expected_keys else min(capacity, FIRST_CAPACITY)
        # Made outside the gate, within which a handler's write would have to be refused.
        memtable = Memtable(room + arena_size, min(self._expected_keys, self._limit // 128))
        with self._scheduler.gate.hold():
            tip.check_writable()
            if tip.memtable is None and len(tip.view.memtables) < most_memtables:
                self._start_segment(memtable)
                self._expected_keys = 0
        tip.catch_up()

    def finish_begun_segment(self) -> None:
        """For the last writer, so that its flush leaves no log. A reader may be in that segment."""
        directory = self._store.directory
        if self._tip.memtable is None and directory.exists(directory.name(self._next_log(), "log")):
            self._start_segment(Memtable(0))
            self._tip.catch_up()

    def _next_log(self) -> int:
        view = self._tip.view
        return view.memtables[0].next_log if view.memtables else view.manifest.first_log

    def _start_segment(self, memtable: Memtable) -> None:
        """Writers enter a segment only once the head is in it, and only the gate's holder puts
        it there. So what a handle that died here has left is no one's, and can be finished.
        """
        store, number = self._store, self._next_log()
        key = salt(store.manifest.store_id, number)
        begun = appending_reader(store.directory, number, key, self._capacity, new=True)
        self._tip.link.expect_segment(begun, memtable)
        store.peers.board.raise_head(number << 32 | len(header()))

    def wait_for_upkeep(self) -> int:
        """Stop until there is room for another memtable, and for the run that it will become.

        Returns how many memtables there may be.
        """
        started, most = monotonic(), self._policy.max_memtables
        stalled = self._policy.must_stop(self._store.tree)
        while self._must_flush(most):
            stalled = True
            try:
                self._compactor.flush_one(partial(self._must_flush, most))
            except ReentrantCallError:
                most = MAX_MEMTABLES_WITHIN_FLUSH
                if self._must_flush(most):
                    raise
        with suppress(ReentrantCallError):
            self._planner.relieve()
        if stalled:
            self._count_stall(monotonic() - started)
        return most

    def _must_flush(self, most: int) -> bool:
        view = self._tip.capture(False)[0]
        # Never append after a torn tail: what was recovered goes to tables first.
        recovering = view.manifest.first_log < self._first_new_log
        return recovering or (len(view.memtables) >= most and self._tip.memtable is None)

    def _slow_down(self) -> None:
        memtables = self._tip.view.memtables
        newest_size = memtables[0].size if memtables else 0
        delay = self._policy.delay(self._store.tree, len(memtables), newest_size)
        if delay and self._scheduler.background:
            pause(delay)
            self._count_stall(delay)

    def _count_stall(self, seconds: float) -> None:
        self._compactor.counters.stalls += 1
        self._compactor.counters.stall_seconds += seconds
