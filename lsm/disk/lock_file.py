"""The file LOCK, which writers have locked, and in which they note two facts.

    "snaplsm\\n"                  a store was completed here
    number (8), CRC-32C (4)      this log segment's name has been synced

Both are written only once they are true, so losing them does no harm. They tell a lost manifest
from a new store, and a lost log from a store that was closed. The rest of the file is the
`board`.

A plain writer has the file's `flock` to itself, and shared writers share it. Where the system can
lock single bytes, the bytes named below say more.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable
from contextlib import suppress

from lsm.base.process import Descriptor, forks_made
from lsm.disk.fs import FileSystem, Place
from wal.frame import crc32c

LOCK = "LOCK"
CREATED = b"snaplsm\n"
PRESENCE_BYTE = 0  # every writer
DOOR_BYTE = 1  # a shared writer, while it comes or goes
BARRIER_BYTE = 2  # a repair, and every shared writer: a writer of layout 1 stays out
# Ranges, for `seats`. Layout 1 had its own below them.
CLAIM_BYTES = 1 << 32
OCCUPIED_BYTES = 2 << 32
LIFETIME_BYTES = 3 << 32
EVERY_BYTE = 0  # as a count
_NOTE = struct.Struct("<QI")


def _note(number: int) -> bytes:
    return _NOTE.pack(number, crc32c(number.to_bytes(8, "little")))


def noted_log(system: FileSystem, place: Place) -> int:
    """The newest log segment that is known to have been made, or zero."""
    with suppress(FileNotFoundError, PermissionError), Descriptor(system.open(place)) as fd:
        found = system.read_at(fd, _NOTE.size, len(CREATED))
        if len(found) == _NOTE.size and found == _note(number := _NOTE.unpack(found)[0]):
            return int(number)
    return 0


def is_announced(system: FileSystem, place: Place) -> bool:
    """Whether a writer says that it has the store. Trying its lock could make it fail to open."""
    with suppress(OSError), Descriptor(system.open(place)) as fd:
        return system.is_byte_locked(fd, PRESENCE_BYTE)
    return False


class LockFile:
    """An open LOCK. Its lock goes with its descriptor, and never to a forked child."""

    def __init__(self, system: FileSystem, place: Place) -> None:
        self._system = system
        self._place = place
        # Where several writers note segments: raises a shared word, and returns what it has become.
        self.highest_noted: Callable[[int], int] = lambda number: number
        forks = None
        while forks != forks_made():  # or a child may have a copy that it will not close
            forks = forks_made()
            self.descriptor = Descriptor(system.open(place, os.O_RDWR | os.O_CREAT), private=True)
        self._identity = system.stat_file(self.fileno())

    def fileno(self) -> int:
        return self.descriptor.fileno()

    def try_lock(self, *, exclusive: bool) -> bool:
        return self._system.try_lock(self.fileno(), exclusive=exclusive)

    def announce(self) -> None:
        with suppress(OSError):
            self._system.try_lock_byte(self.fileno(), PRESENCE_BYTE, exclusive=False)

    def is_in_place(self) -> bool:
        """False once the store has been removed: a lock on a file with no name excludes no one."""
        try:
            return os.path.samestat(self._identity, self._system.stat(self._place))
        except FileNotFoundError:
            return False

    def has_other_names(self) -> bool:
        return self._identity.st_nlink > 1

    def notes(self) -> bytes:
        return self._system.read_in_place(self.fileno(), len(CREATED) + _NOTE.size, 0)

    def mark_created(self) -> None:
        self._system.write(self.fileno(), CREATED, 0)

    def note_log(self, number: int) -> None:
        """A slow writer may put an older number over a newer one. It then sees so, and mends it."""
        noted = 0
        while noted < (highest := self.highest_noted(number)):
            self._system.write(self.fileno(), CREATED + _note(highest), 0)
            noted = highest

    def unlock(self) -> None:
        """To close it is not enough: a child that is about to `exec` may still have a copy.

        The bytes go first and together, so that the next writer finds no trace of this one.
        """
        if self.fileno() >= 0:
            with suppress(OSError):
                self._system.unlock_byte(self.fileno(), 0, EVERY_BYTE)
            self._system.unlock(self.fileno())
