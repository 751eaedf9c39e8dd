"""The one seam to the operating system. Tests replace `system` to fail calls or cut the power."""

from __future__ import annotations

import fcntl
import os
import sys
from functools import cache
from typing import Any

from sstable.file import read_at, start_writing
from wal.segment import write_at

# Where `posix_fallocate` really sets blocks aside, so that writing to a mapping cannot fail.
_RESERVING = {"ext4", "xfs", "tmpfs"}


class FileSystem:
    read_at = staticmethod(read_at)
    write_at = staticmethod(write_at)  # for the log: keeps the GIL
    start_writing = staticmethod(start_writing)

    def create(self, path: str) -> int:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)

    def open(self, path: str, flags: int = os.O_RDONLY) -> int:
        # Non-blocking, in case someone has put a pipe in a file's place.
        return os.open(path, flags | os.O_NONBLOCK, 0o666)

    def write(self, fd: int, data: Any, offset: int) -> int:
        return os.pwrite(fd, data, offset)

    def reserve(self, fd: int, offset: int, size: int) -> None:
        if sys.platform == "linux":
            os.posix_fallocate(fd, offset, size)

    def sync(self, fd: int) -> None:
        if sys.platform == "darwin":  # whose fsync leaves data in the drive's cache
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
        else:
            os.fdatasync(fd)

    def sync_directory(self, fd: int) -> None:
        if sys.platform == "darwin":
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
        else:
            os.fsync(fd)

    def rename(self, old: str, new: str) -> None:
        os.rename(old, new)

    def link(self, old: str, new: str) -> None:
        os.link(old, new)

    def unlink(self, path: str) -> None:
        os.unlink(path)

    def mkdir(self, path: str) -> None:
        os.mkdir(path)

    def listdir(self, path: str) -> list[str]:
        return os.listdir(path)

    def try_lock(self, fd: int, *, exclusive: bool) -> bool:
        try:
            fcntl.flock(fd, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def unlock(self, fd: int) -> None:
        fcntl.flock(fd, fcntl.LOCK_UN)

    def reserves_blocks(self, path: str) -> bool:
        return _file_system_type(os.stat(path).st_dev) in _RESERVING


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
