"""A writer's hold on its store: the lock on LOCK, and its place on the board.

A plain writer has the lock to itself. Shared writers come and go one at a time, through the door: a
lock on one byte. Whoever is in the door can tell for certain whether it is the first, or the last.
"""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial

from lsm.base.locks import reentrant_call
from lsm.base.options import Options
from lsm.base.process import Bracket
from lsm.base.threads import current_task, monotonic, pause
from lsm.base.waiting import abandonment
from lsm.disk import mounts
from lsm.disk.board import private_board
from lsm.disk.directory import Directory
from lsm.disk.lock_file import BARRIER_BYTE, DOOR_BYTE, PRESENCE_BYTE
from lsm.disk.locking import claim_lock_file, lock_store, locked
from lsm.errors import ClosedError, LockedError
from lsm.state.loaded import Boards

LEAVING_PATIENCE = 1.0  # seconds, for the door. Without it we leave as if we were not the last

# Each task that is coming to a shared store or going, with its process and the store's path.
_visits: list[tuple[int, object, str]] = []


class Seat:
    """Come and go within `with seat.visit(), seat.door_opened_after():`.

    Only the thread that opens or closes the store changes it.
    """

    def __init__(self, directory: Directory, options: Options) -> None:
        self._directory = directory
        self._options = options
        self._has_knocked = False
        self.boards = Boards(private_board())
        self.is_first = True  # so it has to recover the store, and then `let_others_in`
        self.is_alone = not options.shared  # no other writer has the store, or can come in

    def visit(self) -> Bracket:
        visits = _visits if self._options.shared else []
        visit = os.getpid(), current_task(), self._directory.path
        return Bracket(partial(visits.append, visit), partial(visits.remove, visit))

    def door_opened_after(self) -> Bracket:
        return Bracket(lambda: None, self._open_door)

    # Coming.

    def lock(self) -> None:
        if _visits.count((os.getpid(), current_task(), self._directory.path)) > 1:
            raise reentrant_call()
        come_in = self._come_in if self._options.shared else None
        lock_store(self._directory, self._options.timeout, come_in)

    def _come_in(self) -> bool:
        directory, is_in = self._directory, False
        if not self._enter_door(self._options.patience):
            raise locked(directory)
        try:
            if directory.lock_file.is_in_place():
                if (lifetime := self._announce()) is not None:
                    self._sit_among_others(lifetime)
                    self.is_first = False
                    self._open_door()
                is_in = not self.is_first or claim_lock_file(directory)
            return is_in
        finally:
            if not is_in:  # or the next to come would take us for a writer
                directory.lock_file.unlock()

    def begin_lifetime(self) -> None:
        """For the first writer. A plain one does without a beacon if it must."""
        directory = self._directory
        seats = directory.seats()
        if self._options.shared:
            return self._sit_among_others(seats.wipe())
        with suppress(OSError):
            lifetime = seats.wipe()
            is_in_place = directory.system.type_at(directory.place()) in mounts.IN_PLACE
            if is_in_place and not directory.check_room():
                beacon, posts = seats.take(lifetime, directory.names_lock, must_post=False)
                self.boards = Boards(self.boards.board, beacon, posts)

    def _sit_among_others(self, lifetime: int) -> None:
        directory = self._directory
        board, posts = directory.seats().take(lifetime, directory.names_lock, must_post=True)
        self.boards = Boards(board, None, posts)
        directory.lock_file.highest_noted = board.raise_named_log

    def let_others_in(self) -> None:
        (self.boards.beacon or self.boards.board).publish()
        self._open_door()

    # Going.

    def has_company(self) -> bool:
        return self._options.shared and self._directory.seats().are_any_taken()

    def find_out_if_alone(self) -> None:
        """It holds until the door opens, which it does as the seat goes."""
        if self._options.shared:
            self.is_alone = self._enter_door(LEAVING_PATIENCE) and not self.has_company()

    def leave(self) -> None:
        board, beacon, posts = self.boards
        for part in board, beacon, posts:
            if part is not None:
                part.leave()

    def clear_away(self) -> None:
        if self.is_alone and self.boards.posts is not None:
            with suppress(ClosedError):  # by a close that came within this one
                self._directory.seats().clear_away()

    # The door.

    def _fileno(self) -> int:
        return self._directory.lock_file.fileno()

    def _enter_door(self, patience: float) -> bool:
        deadline, self._has_knocked = monotonic() + patience, True
        while not self._directory.system.try_lock_byte(self._fileno(), DOOR_BYTE, exclusive=True):
            if monotonic() >= deadline or abandonment.get():
                return False
            pause(0.001)
        return True

    def _open_door(self) -> None:
        if self._has_knocked:
            self.is_alone = False
            with suppress(ClosedError):
                if (fd := self._fileno()) >= 0:
                    self._directory.system.unlock_byte(fd, DOOR_BYTE)
            self._has_knocked = False

    def _announce(self) -> int | None:
        """Say that a writer is here. Returns the lifetime of the board, or None for the first.

        A repair, and a writer of layout 1, each lock one of two bytes and then look at the other.
        We lock both and then look at both, so at least one side sees the other.
        """
        seats, fd = self._directory.seats(), self._fileno()
        if not seats.are_any_taken():
            self._refuse_strangers()  # before we are in the way of any that are on their way in
        for byte in PRESENCE_BYTE, BARRIER_BYTE:
            self._directory.system.try_lock_byte(fd, byte, exclusive=False)
        if seats.is_current():
            return seats.origin().lifetime
        if seats.are_any_taken():
            raise locked(self._directory)
        self._refuse_strangers()
        return None

    def _refuse_strangers(self) -> None:
        path, is_locked = self._directory.path, self._directory.system.is_byte_locked
        if is_locked(self._fileno(), PRESENCE_BYTE):
            raise LockedError(
                f"{path} is open for writing in an earlier release of snaplsm, which cannot share"
                " it with this one: close those handles, or wait for them with timeout="
            )
        if is_locked(self._fileno(), BARRIER_BYTE):
            raise LockedError(f"{path} is being repaired: wait for that with timeout=")
