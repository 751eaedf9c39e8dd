"""Shared writers come and go one at a time, through the door: a lock on one byte of LOCK.

Whoever is in the door can tell for certain whether it is the first writer, or the last.
"""

from __future__ import annotations

import os
from functools import partial

from lsm.base.locks import reentrant_call
from lsm.base.process import Bracket
from lsm.base.threads import current_task, monotonic, pause
from lsm.base.waiting import abandonment
from lsm.disk.directory import Directory
from lsm.disk.lock_file import BARRIER_BYTE, DOOR_BYTE, PRESENCE_BYTE
from lsm.disk.locking import locked
from lsm.errors import LockedError

# Each task that is coming to a store or going, with its process and the store's path.
_visits: list[tuple[int, object, str]] = []


class Door:
    """Use it as `with door.visit(), door.opened_after():`, and `enter` within that."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._system = directory.system
        self._lock = directory.lock_file.descriptor
        self._visit = os.getpid(), current_task(), directory.path

    def refuse_reentry(self) -> None:
        if self._visit in _visits:
            raise reentrant_call()

    def visit(self) -> Bracket:
        return Bracket(partial(_visits.append, self._visit), partial(_visits.remove, self._visit))

    def opened_after(self) -> Bracket:
        def leave() -> None:
            if self._lock.fileno() >= 0:
                self._system.unlock_byte(self._lock.fileno(), DOOR_BYTE)

        return Bracket(lambda: None, leave)

    def enter(self, patience: float) -> bool:
        deadline = monotonic() + patience
        while not self._system.try_lock_byte(self._lock.fileno(), DOOR_BYTE, exclusive=True):
            if monotonic() >= deadline or abandonment.get():
                return False
            pause(0.001)
        return True

    def announce(self) -> int | None:
        """Say that a writer is here. Returns the lifetime of the board, or None for the first.

        A repair, and a writer of layout 1, each lock one of two bytes and then look at the other.
        We lock both and then look at both, so at least one side sees the other.
        """
        seats, fd = self._directory.seats(), self._lock.fileno()
        if not seats.are_any_taken():
            self._refuse_strangers()  # before we are in the way of any that are on their way in
        for byte in PRESENCE_BYTE, BARRIER_BYTE:
            self._system.try_lock_byte(fd, byte, exclusive=False)
        if seats.is_current():
            return seats.origin().lifetime
        if seats.are_any_taken():
            raise locked(self._directory)
        self._refuse_strangers()
        return None

    def _refuse_strangers(self) -> None:
        path, is_locked = self._directory.path, self._system.is_byte_locked
        if is_locked(self._lock.fileno(), PRESENCE_BYTE):
            raise LockedError(
                f"{path} is open for writing in an earlier release of snaplsm, which cannot share"
                " it with this one: close those handles, or wait for them with timeout="
            )
        if is_locked(self._lock.fileno(), BARRIER_BYTE):
            raise LockedError(f"{path} is being repaired: wait for that with timeout=")
