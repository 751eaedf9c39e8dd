"""Makes room for commits, and holds writers back when upkeep falls behind.

A writer that has to wait for a flush or a merge takes its lock, and does the work itself if no
one else has. So no writer can wait on work that is not being done.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from compaction.picker import FRESH_RUNS
from lsm.collector import Collector, owned
from lsm.compactor import Compactor
from lsm.errors import Error
from lsm.installer import Installer
from lsm.memtable import Memtable
from lsm.store import Store
from lsm.upkeep import Upkeep

MAX_MEMTABLES = 3
SLOW_AT_RUNS = 2 * FRESH_RUNS
STOP_AT_RUNS = 5 * FRESH_RUNS
ALLOWANCE = 1 << 20  # bytes that commits may take between two looks at the store
DELAY = 0.002  # for each full allowance, and each step behind


class Admission:
    def __init__(
        self,
        store: Store,
        installer: Installer,
        compactor: Compactor,
        collector: Collector,
        upkeep: Upkeep,
    ) -> None:
        self._store = store
        self._core = store.core
        self._installer = installer
        self._compactor = compactor
        self._collector = collector
        self._upkeep = upkeep
        self._limit = store.options.memtable_size
        self._expected_keys = 0
        self._favoured_until = 0.0

    def make_room(self, record_size: int, arena_size: int) -> None:
        """Work towards admitting a commit. It calls again until there is room."""
        core, upkeep = self._core, self._upkeep
        core.check_writable()
        self.yield_to_favoured()
        if upkeep.failed:
            upkeep.retry()
        if core.dead_ranges:
            upkeep.collect_scanned()
        with upkeep.gate:
            if core.memtable is not None and self._is_full(record_size, arena_size):
                self._expected_keys = core.memtable.count
                upkeep.freeze()
        if core.memtable is None:
            upkeep.catch_up()
            self.wait_for_upkeep()
        else:
            self._slow_down()
        with upkeep.gate:
            core.check_writable()
            self._installer.settle()
            if core.memtable is None and len(core.view.memtables) < MAX_MEMTABLES:
                self._activate(record_size, arena_size)
            memtable, segment = core.memtable, core.segment
            if memtable and segment and not self._is_full(record_size, arena_size):
                left = self._limit - max(memtable.size, segment.size)
                segment.reserve(record_size, min(left, ALLOWANCE) if left > 0 else 0)
                core.allowance = max(1, min(left, ALLOWANCE))
        # Past the gate, since a new thread may run a finalizer that needs it.
        if memtable and memtable.size >= ALLOWANCE:
            upkeep.expect_writes()
        if upkeep.failed:  # since we looked: the next commit must not miss it
            core.allowance = min(core.allowance, 1)

    def _is_full(self, record_size: int, arena_size: int) -> bool:
        memtable, segment = self._core.memtable, self._core.segment
        if memtable is None or segment is None:
            return False
        if not memtable.fits(arena_size) or not segment.can_hold(record_size):
            return True
        # The log counts too: a hot key fills it and not the memtable.
        return memtable.last_seq > 0 and max(memtable.size, segment.size) >= self._limit

    def _activate(self, record_size: int, arena_size: int) -> None:
        capacity = self._limit + min(self._limit // 4, 16 << 20)
        memtable = Memtable(capacity + arena_size, min(self._expected_keys, self._limit // 128))
        self._expected_keys = 0
        self._core.activate(memtable, capacity + record_size)

    def wait_for_upkeep(self) -> None:
        """Stop until there is room for another memtable, and for the run that it will become."""
        started = time.monotonic()
        stalled = len(self._store.tree.fresh) >= STOP_AT_RUNS
        while self._must_flush():
            if owned(self._compactor.flush_lock):
                raise Error("a signal handler or finalizer cannot wait for its own thread's flush")
            stalled = True
            with self._compactor.flush_lock:
                if self._must_flush():
                    self._compactor.flush_one()
        self._collector.relieve(STOP_AT_RUNS)
        if stalled:
            self._count_stall(time.monotonic() - started)

    def _must_flush(self) -> bool:
        # Never append after a torn tail: what was recovered goes to tables first.
        recovering = self._store.manifest.first_log < self._store.first_new_log
        full = len(self._core.view.memtables) >= MAX_MEMTABLES and self._core.memtable is None
        return recovering or full

    def _slow_down(self) -> None:
        memtables = self._core.view.memtables
        behind = max(0, len(self._store.tree.fresh) + 1 - SLOW_AT_RUNS)
        behind += len(memtables) == MAX_MEMTABLES and 4 * memtables[0].size > 3 * self._limit
        if behind and self._store.options.background:
            delay = DELAY * behind * min(1.0, self._limit / (8 * ALLOWANCE))
            time.sleep(delay)
            self._count_stall(delay)

    def _count_stall(self, seconds: float) -> None:
        self._compactor.counters.stalls += 1
        self._compactor.counters.stall_seconds += seconds

    @contextmanager
    def favouring(self, seconds: float) -> Iterator[None]:
        """Hold other threads' commits back, but not for ever: this one may be waiting on them."""
        self.yield_to_favoured()
        thread = threading.get_ident()
        try:
            self._favoured_until = time.monotonic() + seconds
            self._core.favoured = thread
            yield
        finally:
            if self._core.favoured == thread:
                self._core.favoured = 0

    def yield_to_favoured(self) -> None:
        core = self._core
        while core.favoured not in (0, threading.get_ident()) and core.refusal is None:
            if time.monotonic() >= self._favoured_until:
                core.favoured = 0
            time.sleep(0.0002)
