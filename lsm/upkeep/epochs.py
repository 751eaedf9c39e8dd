"""What a handle does once in each epoch: note the time, sync the log, and see if the store is idle.

A shared store may have hundreds of handles, and any may be stopped. One that did not write in the
last epoch is a bystander, and takes no lock unless the whole store is idle: if its process were
stopped with one, that would hold the writers up.

Upkeep looks at every seat, so one handle of each kind does it for all. It takes the round if no
other has since its own last epoch. So it keeps the job until it stops, and then another takes over.
"""

from __future__ import annotations

from contextlib import suppress

from lsm.disk.board import Round
from lsm.errors import ReentrantCallError
from lsm.state.loaded import LoadedStore
from lsm.state.timeline import Epoch
from lsm.upkeep.mappings import leave_mappings_if_short

IDLE_EPOCHS = 2  # without a commit
EPOCH_ROOM = 128  # bytes of log, for two notes of the time


class Epochs:
    """No lock guards its fields: at worst an epoch is counted twice, or its note is lost."""

    def __init__(self, store: LoadedStore) -> None:
        self._store = store
        self._tip = store.tip
        self._board = store.peers.board
        self._seq = store.tip.seq  # at the end of the last epoch
        self._bytes_committed = 0  # by this handle, likewise
        self._quiet = 0  # epochs in a row
        self._unlogged: list[Epoch] = []
        self._rounds = list(map(self._board.rounds, Round))

    def is_idle(self) -> bool:
        return self._quiet >= IDLE_EPOCHS and self._tip.seq == self._seq

    def is_bystander(self) -> bool:
        is_alone = not self._store.peers.may_write
        return not is_alone and self._tip.bytes_committed == self._bytes_committed

    def take_round(self, kind: Round | None) -> bool:
        """With None, only note how far the others have come."""
        taken = kind is not None and self._board.take_round(kind, self._rounds[kind])
        self._rounds = list(map(self._board.rounds, Round))
        return taken

    def end(self) -> None:
        tip = self._tip
        self._bytes_committed = tip.bytes_committed
        if self._count():
            self.log()
        if tip.synced_seq < self._seq and tip.write_refusal is None:
            tip.sync()

    def stand_by(self, leads: bool) -> None:
        """Do what writers leave undone because they have died, stopped or have no thread."""
        tip, board, overdue = self._tip, self._board, self._seq
        if self._count() and leads:
            for epoch in self._unlogged:
                board.post_epoch(*epoch)
        tip.note_synced(board.raise_synced(0))
        if tip.synced_seq < self._seq and tip.write_refusal is None:
            is_orphaned = self._store.directory.seats().occupant(board.committer) is None
            if is_orphaned or (leads and tip.synced_seq < overdue):
                self._store.peers.sync_without_locks()

    def _count(self) -> bool:
        """Note the time. True if there has been a commit since the last epoch."""
        retention = self._store.retention
        with suppress(OSError, ReentrantCallError):  # the next commit meets it too
            leave_mappings_if_short(self._store)
        self._tip.pins.tidy()
        seq = retention.note_time()[1]
        if seq == self._seq:
            self._quiet += 1
            return False
        self._seq, self._quiet = seq, 0
        self._unlogged = retention.timeline.latest_of(seq)
        return True

    def note(self) -> None:
        """For a shared handle that comes or goes: it may never see an epoch end."""
        retention = self._store.retention
        self._unlogged = retention.timeline.latest_of(retention.note_time()[1])

    def log(self) -> None:
        """Tell other handles of the last epoch. With no segment, that waits for the next commit."""
        if self._unlogged and (active := self._tip.active()):
            epochs, self._unlogged = self._unlogged, []
            with suppress(OSError):  # the next commit will meet it too
                active[1].reserve(EPOCH_ROOM, 0)
            self._unlogged += [epoch for epoch in epochs if not self._tip.log_epoch(*epoch)]
