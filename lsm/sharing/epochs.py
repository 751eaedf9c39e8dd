"""What a shared handle's epoch thread does, where there may be hundreds, and any may be stopped.

A handle that wrote in the last epoch notes the time and syncs, as a plain one does. One that did
not is a bystander, and takes no lock unless the whole store is idle: if its process were stopped
with one, that would hold the writers up.

Upkeep looks at every seat, so one handle of each kind does it for all. It takes the round if no
other has since its own last epoch. So it keeps the job until it stops, and then another takes over.
"""

from __future__ import annotations

from lsm.disk.board import Round
from lsm.sharing.turns import Turns
from lsm.state.loaded import LoadedStore
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.planner import Planner
from lsm.upkeep.reaper import Reaper
from lsm.upkeep.scheduler import Scheduler


class SharedScheduler(Scheduler):
    def __init__(
        self,
        store: LoadedStore,
        compactor: Compactor,
        planner: Planner,
        reaper: Reaper,
        turns: Turns,
    ) -> None:
        super().__init__(store, compactor, planner, reaper)
        self._turns = turns
        self._bytes_committed = 0
        self._is_helping = False  # its threads work only because the store is idle
        self._rounds = list(map(turns.board.rounds, Round))

    def _tick(self) -> None:
        tip = self._tip
        wrote = tip.bytes_committed > self._bytes_committed
        self._bytes_committed = tip.bytes_committed
        self._is_helping &= not wrote
        leads = self._take_round(Round.OF_WRITERS if wrote else Round.OF_BYSTANDERS)
        self._end_epoch() if wrote else self._stand_by(leads)
        may_lock = wrote or self._is_idle()
        if leads:
            self._store.retention.watermark()  # so that every handle can forget old epochs
        if may_lock and (leads or tip.dead_ranges):
            self._is_helping = not wrote
            self._tend()
        else:
            self._store.directory.is_removed()

    def follow_up(self) -> None:
        self._is_helping = False
        super().follow_up()

    def _may_merge(self) -> bool:
        has_written = self._tip.bytes_committed > self._bytes_committed
        return not (self.background and self._is_helping) or has_written or self._is_idle()

    def _take_round(self, kind: Round) -> bool:
        board = self._turns.board
        is_able = not self.failed and self._tip.write_refusal is None
        taken = is_able and board.take_round(kind, self._rounds[kind])
        self._rounds = list(map(board.rounds, Round))
        return taken

    def _stand_by(self, leads: bool) -> None:
        """Do what writers leave undone because they have died, stopped or have no thread."""
        tip, turns = self._tip, self._turns
        overdue = self._epoch_seq
        if self._count_epoch() and leads:
            for epoch in self._unlogged:
                turns.board.post_epoch(*epoch)
        tip.synced_seq = max(tip.synced_seq, min(turns.board.raise_synced(0), tip.seq))
        if tip.synced_seq < self._epoch_seq and tip.write_refusal is None:
            is_orphaned = self._store.directory.seats().occupant(turns.board.committer) is None
            if is_orphaned or (leads and tip.synced_seq < overdue):
                turns.sync_without_locks()
