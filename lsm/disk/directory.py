"""A store's directory: the calls that reach its files, for as long as they are this handle's.

The path is used once, to open the directory. From then on every file is reached through that
descriptor, so a handle never touches another store that has taken over the path.

This is the `files` that `wal` and `sstable` are handed, and where their faults become the
store's errors.
"""

from __future__ import annotations

import errno
import os
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from lsm.base.locks import Lock, Rank
from lsm.base.options import Path
from lsm.base.process import Descriptor, sync_at_exit
from lsm.base.threads import pause
from lsm.disk import fs, mounts
from lsm.disk.fs import Place
from lsm.disk.listing import Listing
from lsm.disk.lock_file import LOCK, LockFile, Notes, is_announced, read_notes
from lsm.disk.owners import inherit
from lsm.disk.seats import Seats
from lsm.errors import ClosedError, CorruptionError, Error
from wal.frame import header

AMPLE_ROOM = 1 << 30  # bytes: more than another program is likely to write in one epoch


def absolute(path: Path) -> str:
    """A path that `chdir` cannot disturb."""
    try:
        name = os.fsdecode(path)
    except TypeError:
        raise TypeError(f"path must be str, bytes or PathLike, not {type(path).__name__}") from None
    if not name:
        raise ValueError("path is empty")
    return os.path.realpath(name)


class StoreRemovedError(Error, FileNotFoundError):
    """The directory was removed or emptied under its writer."""


class Directory:
    """Its flags are single stores under the GIL, and `names_lock` orders them against names."""

    def __init__(self, path: Path) -> None:
        self.path = absolute(path)
        self.system = fs.system
        self.read_at = self.system.read_at
        self.write_at = self.system.write_at
        self.read_into = self.system.read_into
        self.closed = False  # then another writer may own the files
        self.names_lock = Lock(Rank.NAMES)  # so that no name changes once `closed` is set
        self.sync_failure: int | None = None  # its errno
        self.removed = False
        self.reserves_blocks = False
        self.is_short_of_room = False  # so much that writing to a mapped file could fail after all
        self._clones = False
        self._may_be_sealed = True
        self.syncs_at_exit = False
        self.model: str | None = None  # the file whose owner and mode new ones take, if not LOCK
        self._on_failure: Callable[[], Callable[[], None] | None] = lambda: None
        self._folder: Descriptor | None = None
        self._lock: LockFile | None = None

    def place(self, entry: str = ".") -> Place:
        folder = self._folder
        if folder is None:
            self.check_open()
            flags = os.O_RDONLY | os.O_DIRECTORY
            folder = self._folder = Descriptor(self.system.open(self.path, flags))
        return Place(self.path if entry == "." else f"{self.path}/{entry}", folder, entry)

    def twin(self) -> Directory:
        """The same directory, whatever has become of its path, for another handle."""
        twin = Directory(self.path)
        twin.path, twin._folder = self.path, self.place().folder
        return twin

    def name(self, number: int, suffix: str) -> Place:
        return self.place(f"{number:06}.{suffix}")

    def listing(self) -> Listing:
        return Listing(self.system.listdir(self.place()))

    def size(self, place: str) -> int:
        return self.system.stat(place).st_size

    def exists(self, place: str) -> bool:
        try:
            self.system.stat(place)
        except FileNotFoundError:
            return False
        return True

    def is_link(self, place: str) -> bool:
        with suppress(OSError):
            return bool(self.system.read_link(place))
        return False

    def is_replaced(self) -> bool:
        """Whether the path names another directory by now."""
        stat = self.system.stat
        return self.exists(self.path) and not os.path.samestat(stat(self.path), stat(self.place()))

    def disk_bytes(self) -> dict[str, int]:
        """The size of the files, by suffix."""
        sizes: dict[str, int] = defaultdict(int)
        for name in self.system.listdir(self.place()):
            with suppress(FileNotFoundError):
                sizes[name.rpartition(".")[2]] += self.size(self.place(name))
        return sizes

    def make(self) -> None:
        """Create the directory and its parents, durably."""
        missing = [self.path]
        while not os.path.exists(parent := os.path.dirname(missing[-1])):
            missing.append(parent)
        for path in reversed(missing):
            with suppress(FileExistsError):
                self.system.mkdir(path)
            with suppress(PermissionError):  # a parent that we may enter but not read
                self.sync_directory(os.path.dirname(path))

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError("the store is closed")

    # The file system.

    def learn_file_system(self) -> None:
        """For a writer. What it cannot do without is refused now, and not at the first flush."""
        kind = self.system.type_at(self.place())
        self.reserves_blocks = self.system.reserves_blocks(self.place())
        self._clones = kind in mounts.CLONING
        if kind not in mounts.LOCAL:
            self.sync_directory()

    def check_room(self) -> bool:
        """Brings `is_short_of_room` up to date, and returns it."""
        if self._clones:
            free, size = self.system.room(self.place().folder.fileno())
            self.is_short_of_room = free < min(AMPLE_ROOM, size // 10)
        return self.is_short_of_room

    # The writers' lock, which `locking` takes.

    def open_lock_file(self) -> LockFile:
        lock = self._lock = LockFile(self.system, self.place(LOCK))
        return lock

    @property
    def lock_file(self) -> LockFile:
        lock = self._lock
        if lock is None:
            raise ClosedError("the store is closed")
        return lock

    def seats(self) -> Seats:
        """The other handles that have the store open for writing."""
        lock, place = self._lock, self.place(LOCK)
        return Seats(self.system, place, lock.descriptor if lock else self.opened(place))

    def try_lock(self, fd: int, *, exclusive: bool) -> bool:
        with fs.needing("flock", self.path):
            return self.system.try_lock(fd, exclusive=exclusive)

    def notes(self) -> Notes:
        """On SMB a locked file can be read only through the descriptor that has the lock."""
        if (lock := self._lock) is not None:
            return read_notes(self.system, lock.fileno())
        with suppress(FileNotFoundError, PermissionError), self.opened(self.place(LOCK)) as fd:
            return read_notes(self.system, fd)
        return Notes()

    def mark_created(self) -> None:
        if self._lock is not None and not self.notes().created:
            with suppress(OSError):  # a full disk must not stop an open
                self.sync_directory()  # its creator may have died before the manifest had a name
                self._lock.mark_created()

    def noted_log(self) -> int:
        """Every segment from the manifest's first up to this one must exist."""
        return self.notes().log

    def seal(self) -> None:
        """For the only writer, while it makes no file: see `mixtures`."""
        with suppress(OSError):
            numbers = self.listing().numbers
            if self._lock is not None and numbers["manifest"] and not numbers["log"]:
                self._may_be_sealed = True
                self._lock.seal(numbers["manifest"][-1])

    def break_seal(self) -> None:
        if self._may_be_sealed and (lock := self._lock) is not None:
            lock.break_seal(self.sync_file)
            self._may_be_sealed = False

    def has_writer(self) -> bool:
        return self._lock is not None or is_announced(self.system, self.place(LOCK))

    def is_removed(self) -> bool:
        lock = self._lock
        if not self.removed and lock is not None and not lock.is_in_place():
            self.removed = True
            self._report_failure()
        return self.removed

    def check_owned(self) -> None:
        """Raise unless the files here are still this handle's to change."""
        self.check_open()
        lock = self._lock
        if lock is not None and lock.fileno() < 0:
            raise ClosedError("the store belongs to the process that this one was forked from")
        if self.is_removed():
            raise self.refusal()

    def close(self) -> None:
        self.closed = True
        self._folder = None
        self.unlock()

    def unlock(self) -> None:
        lock, self._lock = self._lock, None
        if lock is not None:
            try:
                lock.unlock()
            finally:
                lock.descriptor.close()  # compiled, so that Ctrl-C cannot come before it

    # Failures that stop all writes.

    def on_failure(self, method: Callable[[], None]) -> None:
        """Held weakly: tables refer to us, and the collector cannot see through them."""
        self._on_failure = weakref.WeakMethod(method)

    def _report_failure(self) -> None:
        if (listener := self._on_failure()) is not None:
            listener()

    def refusal(self) -> OSError:
        if self.sync_failure is None:
            return StoreRemovedError(errno.ENOENT, "the store has been removed", self.path)
        cause = os.strerror(self.sync_failure)
        reason = f"a sync failed ({cause}); close every handle and reopen the store to write again"
        return OSError(self.sync_failure, reason, self.path)

    # Files.

    def opened(self, path: str, flags: int = os.O_RDONLY) -> Descriptor:
        return Descriptor(self.system.open(path, flags))

    def read_all(self, fd: int) -> bytes:
        size = self.system.stat_file(fd).st_size
        data = self.read_at(fd, size, 0)
        while len(data) < size and (more := self.read_at(fd, size - len(data), len(data))):
            data += more
        return data

    def create(self, path: str) -> int:
        with self.names_lock.hold():
            self.check_owned()
            return self._create(path)

    def _create(self, path: str) -> int:
        self.break_seal()
        fd = self.system.create(path)
        try:
            self.hand_over(fd)
        except BaseException:
            os.close(fd)
            raise
        return fd

    def hand_over(self, fd: int) -> None:
        inherit(self.system, fd, self.model or self.place(LOCK), self.place())

    def write_all(self, fd: int, data: Any, offset: int) -> int:
        with memoryview(data) as whole:
            done = 0
            while done < len(whole):
                done += self.system.write(fd, whole[done:], offset + done)
            return done

    def rename(self, old: str, new: str) -> None:
        with self.names_lock.hold():
            self.check_owned()
            self.system.rename(old, new)

    def link(self, old: str, new: str) -> None:
        with self.names_lock.hold():
            self.check_owned()
            self.system.link(old, new)

    def remove(self, path: str) -> None:
        with self.names_lock.hold():
            self.check_owned()
            with suppress(FileNotFoundError):
                self.system.unlink(path)

    def make_folder(self, path: str) -> None:
        with self.names_lock.hold():
            self.check_owned()
            self.system.mkdir(path)
            with self.opened(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as fd:
                self.hand_over(fd)

    def remove_folder(self, path: str) -> None:
        with self.names_lock.hold():
            self.check_owned()
            self.system.remove_tree(path)

    def sync_file(self, fd: int) -> None:
        self._sync(self.system.sync, fd)

    def sync_directory(self, path: str | None = None) -> None:
        with self.opened(path or self.place()) as fd, fs.needing("fsync of a directory", self.path):
            self._sync(self.system.sync_directory, fd)

    def _sync(self, call: Callable[[int], None], fd: int) -> None:
        # The kernel may drop the pages that it failed to write, and a retry would then succeed.
        if self.sync_failure is not None:
            raise self.refusal()
        try:
            call(fd)
        except OSError as error:
            self.sync_failure = error.errno or errno.EIO  # before any call lets a handler in
            self._report_failure()
            raise

    def hear_of_failure(self, code: int) -> None:
        """Another handle's sync has failed."""
        if self.sync_failure is None:
            self.sync_failure = code
            self._report_failure()

    # For the log.

    pause = staticmethod(pause)

    def create_log(self, number: int) -> int:
        """The caller keeps the store from closing, so this need not wait behind a deletion.

        An earlier attempt may have got as far as the header. Then a reader may have that file open.
        """
        self.check_owned()
        place = self.name(number, "log")
        with suppress(FileExistsError):
            return self.synced_at_exit(self._create(place))
        if (size := self.size(place)) > len(header()):
            raise self.damaged(place, len(header()), "a new segment has commits already")
        if size:
            return self.open_log(number)
        self.system.unlink(place)  # it may not have the store's owner yet
        return self.synced_at_exit(self._create(place))

    def read_log(self, number: int) -> Descriptor:
        place = self.name(number, "log")
        try:
            return self.opened(place)
        except PermissionError:  # it gets the store's owner and mode before its first byte
            return self.opened(place if self.size(place) else os.devnull)

    def synced_at_exit(self, fd: int) -> int:
        if self.syncs_at_exit:
            sync_at_exit(fs.clear_of_stdio(os.dup(fd)))
            sync_at_exit(self.system.open(self.place()))
        return fd

    def name_log(self, number: int) -> None:
        """Make a segment's name durable, and note that it exists, so that its loss is noticed."""
        self.sync_directory()
        if (lock := self._lock) is not None:
            lock.note_log(number)
            self.sync_file(lock.fileno())

    def open_log(self, number: int) -> int:
        return self.synced_at_exit(self.system.open(self.name(number, "log"), os.O_RDWR))

    def reserve(self, fd: int, offset: int, size: int) -> None:
        self.system.reserve(fd, offset, size)

    def rewrite(self, fd: int, size: int) -> None:
        """Write the first `size` bytes over themselves, so that a sync has to store them."""
        offset = 0
        while offset < size and (chunk := self.read_at(fd, min(size - offset, 1 << 20), offset)):
            offset += self.write_all(fd, chunk, offset)

    # For tables.

    def open_table(self, path: str) -> int:
        self.check_open()
        try:
            return self.system.open(path)
        except FileNotFoundError:
            self.check_open()
            raise self.damaged(path, 0, "the file is missing") from None

    def damaged(self, path: str, offset: int, reason: str) -> Exception:
        return CorruptionError(reason, path, offset)
