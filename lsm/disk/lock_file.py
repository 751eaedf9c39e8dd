"""The file LOCK, which writers have locked, and in which they note three facts.

    "snaplsm\\n"                  a store was completed here
    number (8), CRC-32C (4)      this log segment's name has been synced
    number (8), CRC-32C (4)      the seal: the store was closed with this manifest, and no log

Each is written only once it is true, so losing it does no harm. They tell a lost manifest from a
new store, a lost log from a store that was closed, and a backup that was copied over a store from
what a crash leaves. The rest of the file is the `board`.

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
from sstable.record import NamedTuple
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
_SEAL_AT = len(CREATED) + _NOTE.size


def _note(number: int) -> bytes:
    return _NOTE.pack(number, crc32c(number.to_bytes(8, "little")))


def _number_in(note: bytes) -> int:
    number = _NOTE.unpack(note)[0] if len(note) == _NOTE.size else 0
    return number if note == _note(number) else 0


class Notes(NamedTuple):
    """Zero stands for what is not noted."""

    created: bool = False
    log: int = 0
    seal: int = 0


def read_notes(system: FileSystem, fd: int) -> Notes:
    found = system.read_at(fd, _SEAL_AT + _NOTE.size, 0)
    log, seal = found[len(CREATED) : _SEAL_AT], found[_SEAL_AT:]
    return Notes(any(found[: len(CREATED)]), _number_in(log), _number_in(seal))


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
        return self._system.read_in_place(self.fileno(), _SEAL_AT, 0)

    def mark_created(self) -> None:
        self._system.write(self.fileno(), CREATED, 0)

    def note_log(self, number: int) -> None:
        """A slow writer may put an older number over a newer one. It then sees so, and mends it."""
        noted = 0
        while noted < (highest := self.highest_noted(number)):
            self._system.write(self.fileno(), CREATED + _note(highest), 0)
            noted = highest

    def seal(self, manifest: int) -> None:
        self._system.write(self.fileno(), _note(manifest), _SEAL_AT)

    def break_seal(self, sync: Callable[[int], None]) -> None:
        """Zeros stand there only once no seal is on the device, so whoever finds them is done."""
        if any(self._system.read_in_place(self.fileno(), _NOTE.size, _SEAL_AT)):
            self._system.write(self.fileno(), b"\1".ljust(_NOTE.size, b"\0"), _SEAL_AT)
            sync(self.fileno())
            self._system.write(self.fileno(), bytes(_NOTE.size), _SEAL_AT)

    def unlock(self) -> None:
        """To close it is not enough: a child that is about to `exec` may still have a copy.

        The bytes go first and together, so that the next writer finds no trace of this one.
        """
        if self.fileno() >= 0:
            with suppress(OSError):
                self._system.unlock_byte(self.fileno(), 0, EVERY_BYTE)
            with suppress(OSError):  # where there are no locks
                self._system.unlock(self.fileno())
