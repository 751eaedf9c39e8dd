"""The one seam to the operating system. Tests replace `system` to fail calls or cut the power."""

from __future__ import annotations

import errno
import fcntl
import os
import shutil
import struct
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, Self, TypeVar

from lsm.base.process import Descriptor
from lsm.base.waiting import before_wait
from sstable.file import read_at, start_writing, watch_slow_reads
from wal.segment import write_at
from wal.tail import read_into

T = TypeVar("T")

# Where `posix_fallocate` really sets blocks aside, so that writing to a mapping cannot fail.
_RESERVING = {"ext4", "xfs", "tmpfs"}
# Where other machines may have the store open, or a mapping may not be the file's own pages.
_REMOTE = {"9p", "afs", "beegfs", "ceph", "cifs", "gfs2", "gpfs", "lustre", "nfs", "nfs4", "ocfs2"}
_REMOTE |= {"fuse", "smb3", "smbfs", "vboxsf", "virtiofs"}
# Where writing over a mapped page takes a new block, so that a full disk would kill the process.
_COPYING = {"bcachefs", "btrfs", "f2fs", "nilfs2", "zfs"}
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY}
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
        name, folder = locate(path)
        shutil.rmtree(name, ignore_errors=True, dir_fd=folder)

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

    def reserves_blocks(self, path: str) -> bool:
        return _file_system_type(self.stat(path).st_dev) in _RESERVING

    def overwrites_in_place(self, path: str) -> bool:
        return _file_system_type(self.stat(path).st_dev) not in _COPYING

    def why_not_shared(self, path: str) -> str | None:
        """What keeps processes from sharing a store here, as far as we can tell."""
        if sys.platform != "linux":
            return "that needs Linux"
        kind = _file_system_type(self.stat(path).st_dev) or ""
        if kind.partition(".")[0] in _REMOTE and kind != "fuse.fuse-overlayfs":
            return f"it is on a file system of type {kind}, and needs a local one"
        return None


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


@cache
def _file_system_type(device: int) -> str | None:
    wanted = f"{os.major(device)}:{os.minor(device)}"
    try:
        with open("/proc/self/mountinfo", errors="replace") as mounts:
            for line in mounts:
                if line.split()[2] == wanted:
                    return line.partition(" - ")[2].split()[0]
    except OSError:
        pass
    return None


system = FileSystem()
watch_slow_reads(before_wait)
