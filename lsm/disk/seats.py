"""Who has the store open for writing: taking a seat on the board, and looking at the others.

A seat's occupant keeps one byte of LOCK locked, which the kernel lets go when the process dies.
So a seat is empty exactly when that byte is free, whatever the seat still says.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from lsm.base.process import Descriptor
from lsm.disk import board
from lsm.disk.board import (
    FIRST_SEAT,
    HEADER_START,
    SEAT_SIZE,
    SMALL_SEAT_SIZE,
    Board,
    Occupant,
    Posted,
)
from lsm.disk.fs import FileSystem, Place
from lsm.disk.lock_file import FIRST_SEAT_BYTE
from lsm.errors import ClosedError

T = TypeVar("T")

FIRST_LOOK = 1024  # bytes of a seat: enough for a few snapshots
# A token is a count of stays (14 bits), a seat's number from one (17), and a bit for the lock.
_SEAT_BITS = 18
_MOST_SEATS = (1 << 17) - 1


def _number_in(token: int) -> int:
    return (token >> 1 & _MOST_SEATS) - 1


def _offset(number: int) -> int:
    return FIRST_SEAT + number * SEAT_SIZE


class Seats:
    """Looks through `lock`, an open LOCK, and so sees every seat but the one taken through it."""

    def __init__(self, system: FileSystem, place: Place, lock: Descriptor) -> None:
        self._system = system
        self._place = place
        self._lock = lock

    def wipe(self) -> None:
        """In place, since read-only handles may have the header mapped. No one may have a seat."""
        self._write(board.blank_header(), HEADER_START)

    def clear_away(self) -> None:
        """Give back the seats' space. No one may have a seat, or be about to take one."""
        with suppress(OSError):
            if self._system.stat_file(self._lock.fileno()).st_size > FIRST_SEAT:
                self._system.truncate(self._lock.fileno(), FIRST_SEAT)

    def take(self, *, small: bool = False) -> Board:
        """A `small` seat grows as needed, and leaves a snapshot out if it cannot."""
        fd = self._lock.fileno()
        number = next(
            n
            for n in range(_MOST_SEATS)
            if self._system.try_lock_byte(fd, FIRST_SEAT_BYTE + n, exclusive=True)
        )
        stays = (board.occupant_of(self._read(number)).token >> _SEAT_BITS) + 1
        token = (stays << _SEAT_BITS | (number + 1) << 1) & 0xFFFFFFFF
        self._write(board.blank_seat(token)[: SMALL_SEAT_SIZE if small else None], _offset(number))
        with Descriptor(self._system.open(self._place, os.O_RDWR)) as unlocked:
            return Board(unlocked, _offset(number), fd if small else -1)

    def occupant(self, token: int) -> Occupant | None:
        """None if the handle that had this token is gone."""
        number = _number_in(token)
        if number < 0 or not self._is_taken(number):
            return None
        found = board.occupant_of(self._read(number))
        return found if found.token == token else None

    def occupants(self) -> list[Occupant]:
        return [board.occupant_of(self._read(n)) for n in self._numbers() if self._is_taken(n)]

    def pids(self) -> list[int]:
        """The writers' processes, as far as they are known."""
        with suppress(OSError):
            if pids := sorted({each.pid for each in self.occupants() if each.pid}):
                return pids
        pid = board.pid_in(self._system.read(self._lock.fileno(), FIRST_SEAT, HEADER_START))
        return [pid] if pid else []

    def posts(self) -> Iterator[tuple[int, Posted]]:
        """The registered snapshots, each with its process."""
        for number in self._numbers():
            content = self._read(number)
            occupant = board.occupant_of(content)
            if occupant.size > len(content):
                content = self._read(number, occupant.size)
            if (posts := board.posts_in(content)) and self._is_taken(number):
                yield from ((occupant.pid, each) for each in posts)

    def _numbers(self) -> range:
        return range(-((FIRST_SEAT - self._look(self._system.stat_file).st_size) // SEAT_SIZE))

    def _is_taken(self, number: int) -> bool:
        return self._look(self._system.is_byte_locked, FIRST_SEAT_BYTE + number)

    def _read(self, number: int, size: int = FIRST_LOOK) -> bytes:
        return self._look(self._system.read, size, _offset(number))

    def _look(self, call: Callable[..., T], *arguments: int) -> T:
        """If the handle is closed meanwhile, the descriptor may have been another file's."""
        try:
            return call(self._lock.fileno(), *arguments)
        finally:
            if self._lock.fileno() < 0:
                raise ClosedError("the store is closed")

    def _write(self, data: bytes, offset: int) -> None:
        # Written, not just sized, so that the mapped pages have blocks behind them.
        self._system.write_in_place(self._lock.fileno(), data, offset)


def watch_board(system: FileSystem, place: Place) -> Board | None:
    """The header, for a handle that may not write. None until a writer has made one."""
    with suppress(OSError), Descriptor(system.open(place)) as fd:
        if system.stat_file(fd).st_size >= FIRST_SEAT:
            return Board(fd)
    return None
