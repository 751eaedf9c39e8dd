"""The one seam to the operating system. Tests replace `system` to fail calls or cut the power."""

from __future__ import annotations

import errno
import fcntl
import os
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, Self, TypeVar

from lsm.base.process import Descriptor
from lsm.base.waiting import before_wait
from lsm.disk import mounts
from lsm.errors import Error
from sstable.file import file_system_magic, read_at, start_writing, watch_slow_reads
from wal.reader import read_into
from wal.segment import write_at

T = TypeVar("T")

# The answers of a system that does not have a call. ENOLCK is that of NFS with no lock daemon.
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY, errno.ENOSYS}
_LACKING = _UNSUPPORTED | {errno.ENOLCK}
_GET_LOCK, _SET_LOCK = 36, 37  # F_OFD_GETLK and F_OFD_SETLK
_FLOCK = struct.Struct("hhqqi4x")


class Place(str):
    """A name in an open directory.

    As text it is the path that the directory had when it was opened, which is for messages. The
    calls here reach it through the descriptor, whatever has become of that path since.
    """

    __slots__ = ("entry", "folder")
    entry: str
    folder: Descriptor

    def __new__(cls, path: str, folder: Descriptor, entry: str) -> Self:
        place = super().__new__(cls, path)
        place.folder, place.entry = folder, entry
        return place


def locate(path: str) -> tuple[str, int | None]:
    """A name and the `dir_fd` to go with it."""
    return (path.entry, path.folder.fileno()) if isinstance(path, Place) else (path, None)


def _at(path: str, call: Callable[..., T], *arguments: int) -> T:
    name, folder = locate(path)
    try:
        return call(name, *arguments, dir_fd=folder)
    except OSError as error:
        error.filename = str(path)
        raise


def clear_of_stdio(fd: int) -> int:
    """Move a descriptor off 0 to 2, where any library's message would be written into its file."""
    if fd > 2:
        return fd
    with Descriptor(fd):
        return fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 3)


class FileSystem:
    read_at = staticmethod(read_at)
    # These two are for the log, and keep the GIL.
    write_at = staticmethod(write_at)
    read_into = staticmethod(read_into)
    start_writing = staticmethod(start_writing)

    def create(self, path: str) -> int:
        """Never over a file that is there: it may be in use, or have another name."""
        return clear_of_stdio(_at(path, os.open, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666))

    def open(self, path: str, flags: int = os.O_RDONLY) -> int:
        try:  # non-blocking, in case someone has put a pipe in a file's place
            return clear_of_stdio(_at(path, os.open, flags | os.O_NONBLOCK, 0o666))
        except BlockingIOError:  # a file server has a lease on it, and has been asked to let go
            return clear_of_stdio(_at(path, os.open, flags, 0o666))

    def stat(self, path: str) -> os.stat_result:
        return _at(path, os.stat)

    def stat_file(self, fd: int) -> os.stat_result:
        return os.fstat(fd)

    def read_link(self, path: str) -> str:
        name, folder = locate(path)
        return os.readlink(name, dir_fd=folder)

    def read_in_place(self, fd: int, size: int, offset: int) -> bytes:
        """For the board, which is in memory, so that an event loop may wait for it."""
        return os.pread(fd, size, offset)

    def write_in_place(self, fd: int, data: bytes, offset: int) -> None:
        """For the board, which no sync is owed."""
        while data:
            done = os.pwrite(fd, data, offset)
            data, offset = data[done:], offset + done

    def set_owner(self, fd: int, user: int, group: int) -> None:
        os.fchown(fd, user, group)

    def set_mode(self, fd: int, mode: int) -> None:
        os.fchmod(fd, mode)

    def truncate(self, fd: int, size: int) -> None:
        os.ftruncate(fd, size)

    def write(self, fd: int, data: Any, offset: int) -> int:
        return os.pwrite(fd, data, offset)

    def reserve(self, fd: int, offset: int, size: int) -> None:
        if sys.platform == "linux":
            os.posix_fallocate(fd, offset, size)

    def sync(self, fd: int) -> None:
        if sys.platform == "darwin":
            _sync_through_the_drive(fd)
        else:
            os.fdatasync(fd)

    def sync_directory(self, fd: int) -> None:
        if sys.platform == "darwin":
            _sync_through_the_drive(fd)
        else:
            os.fsync(fd)

    def rename(self, old: str, new: str) -> None:
        (source, source_fd), (target, target_fd) = locate(old), locate(new)
        os.rename(source, target, src_dir_fd=source_fd, dst_dir_fd=target_fd)

    def link(self, old: str, new: str) -> None:
        (source, source_fd), (target, target_fd) = locate(old), locate(new)
        os.link(source, target, src_dir_fd=source_fd, dst_dir_fd=target_fd)

    def unlink(self, path: str) -> None:
        _at(path, os.unlink)

    def mkdir(self, path: str) -> None:
        _at(path, os.mkdir)

    def rmdir(self, path: str) -> None:
        _at(path, os.rmdir)

    def remove_tree(self, path: str) -> None:
        """As much as it can. It follows no link."""
        with suppress(OSError):
            flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
            folder = Descriptor(_at(path, os.open, flags))
            for entry in os.listdir(folder.fileno()):
                try:
                    os.unlink(entry, dir_fd=folder.fileno())
                except OSError:
                    self.remove_tree(Place(f"{path}/{entry}", folder, entry))
            _at(path, os.rmdir)

    def temporary_file(self) -> int:
        """With no name. `tempfile` is slow to load, so it is asked only if the program has it."""
        tempfile = sys.modules.get("tempfile")
        asked = [tempfile.gettempdir()] if tempfile else map(os.getenv, ("TMPDIR", "TEMP", "TMP"))
        for folder in (*filter(None, asked), "/tmp", "/var/tmp", "."):
            path = f"{folder}/snaplsm-{os.urandom(8).hex()}"
            try:
                fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            except OSError as error:
                failure = error
            else:
                os.unlink(path)
                return clear_of_stdio(fd)
        raise failure

    def listdir(self, path: str) -> list[str]:
        # Opened afresh, since threads and forks would share one descriptor's position.
        with Descriptor(_at(path, os.open, os.O_RDONLY | os.O_DIRECTORY)) as fd:
            return os.listdir(fd)

    def try_lock(self, fd: int, *, exclusive: bool) -> bool:
        try:
            fcntl.flock(fd, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def unlock(self, fd: int) -> None:
        fcntl.flock(fd, fcntl.LOCK_UN)

    # Locks on one byte. Like `flock` they belong to an open file, but they can also be asked about.

    def try_lock_byte(self, fd: int, at: int, *, exclusive: bool) -> bool:
        try:
            _lock_byte(fd, _SET_LOCK, fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK, at)
        except BlockingIOError:
            return False
        return True

    def unlock_byte(self, fd: int, at: int, count: int = 1) -> None:
        _lock_byte(fd, _SET_LOCK, fcntl.F_UNLCK, at, count)

    def is_byte_locked(self, fd: int, at: int, count: int = 1) -> bool:
        """Whether another open file has locked any of `count` bytes."""
        return _lock_byte(fd, _GET_LOCK, fcntl.F_WRLCK, at, count) != fcntl.F_UNLCK

    def type_at(self, place: Place) -> str:
        """Of the file system, or "unknown"."""
        magic = file_system_magic(place.folder.fileno())
        return _file_system_type(self.stat(place).st_dev, magic, str(place))

    def reserves_blocks(self, place: Place) -> bool:
        return self.type_at(place) in mounts.RESERVING

    def why_not_shared(self, place: Place) -> str | None:
        """What keeps processes from sharing a store here."""
        if sys.platform != "linux":
            return "that needs Linux"
        if (kind := self.type_at(place)) not in mounts.LOCAL:
            return f"it is on a file system of type {kind}, and needs a local one: {mounts.ADVICE}"
        return None

    def room(self, fd: int) -> tuple[int, int]:
        """The bytes that are free on the device, and its size."""
        status = os.fstatvfs(fd)
        return status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize


class UnsupportedError(Error, OSError):
    """The file system lacks a call that the store needs."""


@contextmanager
def needing(call: str, path: str, kind: type[OSError] = UnsupportedError) -> Iterator[None]:
    """Say what is missing, where the system gives only a number."""
    try:
        yield
    except OSError as error:
        if error.errno not in _LACKING or isinstance(error, Error):
            raise
        reason = f"the store needs {call}, which this file system lacks ({error.strerror})"
        raise kind(error.errno, reason, str(path)) from None


def _lock_byte(fd: int, command: int, kind: int, at: int, count: int = 1) -> int:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "locks of open files on single bytes need Linux")
    request = _FLOCK.pack(kind, os.SEEK_SET, at, count, 0)
    return int(_FLOCK.unpack(fcntl.fcntl(fd, command, request))[0])


def _sync_through_the_drive(fd: int) -> None:
    """On macOS `fsync` leaves data in the drive's cache, but some volumes offer nothing better."""
    try:
        fcntl.fcntl(fd, getattr(fcntl, "F_FULLFSYNC"))  # noqa: B009 (only macOS has it)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # a real failure must not be retried
            raise
        os.fsync(fd)


@lru_cache(64)
def _file_system_type(device: int, magic: int, path: str) -> str:
    """A later mount may take a device's number, so the cache goes by `magic` too."""
    try:
        with open("/proc/self/mountinfo", errors="surrogateescape") as table:
            return mounts.type_in(table, device, path) or mounts.type_by_magic(magic)
    except OSError:
        return mounts.type_by_magic(magic)


system = FileSystem()
watch_slow_reads(before_wait)
