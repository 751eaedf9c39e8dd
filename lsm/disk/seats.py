"""Who has the store open for writing: taking a seat on the board, and looking at the others.

A seat's occupant keeps bytes of LOCK locked, which the kernel lets go when the process dies. One
claims the seat, and a second says that what the last occupant left there has been cleared. So a
seat speaks for a live handle exactly while that second byte is locked.

The board as a whole is current while someone holds the byte that its `lifetime` names. No one does
for a board that a crash has left, or that was copied.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from itertools import count
from typing import TypeVar

from lsm.base.locks import Lock
from lsm.base.process import Descriptor
from lsm.disk import board
from lsm.disk.board import FIRST_SEAT, HEADER_START, LIFETIMES, Board, Occupant, Origin
from lsm.disk.fs import FileSystem, Place
from lsm.disk.lock_file import CLAIM_BYTES, LIFETIME_BYTES, OCCUPIED_BYTES
from lsm.disk.posts import SEAT_SIZE, Posted, Posts, posts_in, seats_with_posts
from lsm.errors import ClosedError

T = TypeVar("T")

SEATS_AT_ONCE = 32  # in one read
# A token is a count of stays (14 bits), a seat's number from one (17), and a bit for the lock.
# Seats with higher numbers serve only for posts.
_SEAT_BITS = 18
_MOST_HANDLES = (1 << 17) - 1
_NOT_FOR_POSTS = range(_MOST_HANDLES - 8192, _MOST_HANDLES)  # so that another handle can open
_MOST_SEATS = OCCUPIED_BYTES - CLAIM_BYTES


def _number_in(token: int) -> int:
    return (token >> 1 & _MOST_HANDLES) - 1


def _offset(number: int) -> int:
    return FIRST_SEAT + number * SEAT_SIZE


class Seats:
    """Looks through `lock`, an open LOCK, and so sees every seat but those taken through it."""

    def __init__(self, system: FileSystem, place: Place, lock: Descriptor) -> None:
        self._system = system
        self._place = place
        self._lock = lock

    # The board as a whole.

    def origin(self) -> Origin:
        return board.origin_of(self._look(self._system.read_in_place, FIRST_SEAT, HEADER_START))

    def are_any_taken(self) -> bool:
        return self._look(self._system.is_byte_locked, LIFETIME_BYTES, LIFETIMES)

    def is_current(self) -> bool:
        """Whether live writers of this very directory keep the board."""
        origin = self.origin()
        return self._is_alive(origin) and origin.directory == self._directory()

    def is_another_stores(self) -> bool:
        origin = self.origin()
        return self._is_alive(origin) and origin.directory != self._directory()

    def _is_alive(self, origin: Origin) -> bool:
        is_locked, lifetime = self._system.is_byte_locked, origin.lifetime
        return lifetime is not None and self._look(is_locked, LIFETIME_BYTES + lifetime)

    def _directory(self) -> tuple[int, int]:
        status = self._system.stat_file(self._place.folder.fileno())
        return status.st_dev, status.st_ino

    def wipe(self) -> int:
        """Begin a lifetime. In place, since readers may map the header. No one may have a seat."""
        lifetime = int.from_bytes(os.urandom(7))
        header = board.blank_header(Origin(os.getpid(), self._directory(), lifetime))
        self._look(self._system.write_in_place, header, HEADER_START)
        return lifetime

    def clear_away(self) -> None:
        """Give back the seats' space. No one may be about to take one."""
        system = self._system
        with suppress(OSError):
            if self._look(system.stat_file).st_size > FIRST_SEAT and not self.are_any_taken():
                self._look(system.truncate, FIRST_SEAT)

    # Our own seats.

    def take(self, lifetime: int, guard: Lock, *, must_post: bool) -> tuple[Board, Posts]:
        """The store does not close while `guard` is held.

        Unless it `must_post`, a handle leaves out a snapshot for which there is no room.
        """
        self._hold(LIFETIME_BYTES + lifetime, exclusive=False)
        own = _OwnSeats(self, guard, must_post)
        offset = own.take_first()
        with Descriptor(self._system.open(self._place, os.O_RDWR)) as unlocked:
            stat = self._system.stat_file
            if not os.path.samestat(stat(unlocked), self._look(stat)):
                raise FileNotFoundError(f"{self._place} was replaced while the store was opening")
            seated = Board(unlocked, offset)
            return seated, Posts(seated, own, unlocked, offset)

    def try_take(self, number: int) -> bool:
        if not self._hold(CLAIM_BYTES + number, exclusive=True):
            return False
        stays = (board.occupant_of(self._read(number)).token >> _SEAT_BITS) + 1
        token = (stays << _SEAT_BITS | (number + 1) << 1) & 0xFFFFFFFF
        # Written, not just sized, so that the mapped pages have blocks behind them.
        blank = board.seat_head(token).ljust(SEAT_SIZE, b"\0")
        self._look(self._system.write_in_place, blank, _offset(number))
        return self._hold(OCCUPIED_BYTES + number, exclusive=True)

    def give_back(self, number: int) -> None:
        for first in OCCUPIED_BYTES, CLAIM_BYTES:
            self._look(self._system.unlock_byte, first + number)

    def _hold(self, byte: int, *, exclusive: bool) -> bool:
        return self._look(partial(self._system.try_lock_byte, exclusive=exclusive), byte)

    # The others' seats.

    def occupant(self, token: int) -> Occupant | None:
        """None if the handle that had this token is gone."""
        number = _number_in(token)
        if number < 0 or not self._is_taken(number):
            return None
        found = board.occupant_of(self._read(number))
        return found if found.token == token else None

    def claims(self) -> list[int]:
        """For each handle that is writing files, the lowest number that they may have."""
        busy = ((n, each) for n, each in self._occupants() if each.writing_since)
        return [each.writing_since for n, each in busy if self._is_taken(n)]

    def pids(self) -> list[int]:
        """The writers' processes, as far as they are known."""
        with suppress(OSError):
            if pids := {each.pid for n, each in self._occupants() if self._is_taken(n)}:
                return sorted(pids)
        pid = self.origin().pid
        return [pid] if pid else []

    def posts(self) -> Iterator[tuple[int, Posted]]:
        """The registered snapshots, each with its process."""
        for first, row in self._rows():
            for start in seats_with_posts(row):
                number = first + start // SEAT_SIZE
                if self._is_taken(number):
                    seat = self._read(number)  # again: that may have been a dead handle's
                    pid = board.occupant_of(seat).pid
                    yield from ((pid, each) for each in posts_in(seat))

    def _occupants(self) -> Iterator[tuple[int, Occupant]]:
        """Dead ones too."""
        for first, row in self._rows():
            for start in range(0, len(row), SEAT_SIZE):
                yield first + start // SEAT_SIZE, board.occupant_of(row[start : start + SEAT_SIZE])

    def _rows(self) -> Iterator[tuple[int, bytes]]:
        """The stretches of the file in which another handle has a seat."""
        is_locked = partial(self._look, self._system.is_byte_locked)
        for first in count(0, SEATS_AT_ONCE):
            if is_locked(OCCUPIED_BYTES + first, SEATS_AT_ONCE):
                yield first, self._read(first, SEATS_AT_ONCE)
            elif not is_locked(OCCUPIED_BYTES + first, _MOST_SEATS - first):
                return

    def _is_taken(self, number: int) -> bool:
        return self._look(self._system.is_byte_locked, OCCUPIED_BYTES + number)

    def _read(self, number: int, seats: int = 1) -> bytes:
        return self._look(self._system.read_in_place, seats * SEAT_SIZE, _offset(number))

    def _look(self, call: Callable[..., T], *arguments: object) -> T:
        """If the handle is closed meanwhile, the descriptor may have been another file's."""
        try:
            return call(self._lock.fileno(), *arguments)
        finally:
            if self._lock.fileno() < 0:
                raise ClosedError("the store is closed")


class _OwnSeats:
    """The seats of one handle, to which the kernel would give the same one twice."""

    def __init__(self, seats: Seats, guard: Lock, must_post: bool) -> None:
        self._seats = seats
        self._guard = guard  # or we could write to a seat, or a file, that is no longer ours
        self._must_post = must_post
        self._taken: set[int] = set()
        self._untried = count()

    def take_first(self) -> int:
        if (number := self._take(range(0))) >= _MOST_HANDLES:
            raise OSError(errno.EUSERS, "the store has too many open handles")
        return _offset(number)

    def add_to(self, posts: Posts) -> bool:
        try:
            with nullcontext() if self._guard.is_mine() else self._guard.hold():
                posts.add_seat(_offset(self._take(_NOT_FOR_POSTS)))
        except OSError:
            if self._must_post:
                raise
            return False
        return True

    def take_back_from(self, posts: Posts) -> None:
        if self._guard.is_mine():  # the call that we interrupted may be taking one
            return
        with self._guard.hold(), suppress(OSError):
            numbers = {(offset - FIRST_SEAT) // SEAT_SIZE for offset in posts.drop_empty_seats()}
            for number in sorted(numbers):
                self._seats.give_back(number)
            self._taken -= numbers
            self._untried = count()

    def _take(self, avoided: range) -> int:
        while True:
            number = next(self._untried)
            if number in self._taken or number in avoided:
                continue
            self._taken.add(number)  # first, for a signal handler that takes one too
            try:
                if self._seats.try_take(number):
                    return number
            except OSError:
                self._untried = count(number)  # or each failure would lengthen the file
                self._taken.remove(number)
                raise
            self._taken.remove(number)


def watch_board(system: FileSystem, place: Place) -> Board | None:
    """The header, for a handle that may not write. None until a writer has made one, and where a
    mapping may not show what a writer does.
    """
    with suppress(OSError), Descriptor(system.open(place)) as fd:
        if system.stat_file(fd).st_size >= FIRST_SEAT and not system.why_not_shared(place):
            return Board(fd)
    return None
