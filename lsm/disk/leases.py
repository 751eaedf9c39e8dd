"""A lease keeps the files of one manifest from being deleted. Each view has one.

A handle knows its own leases. For other handles to know, a lease is also a shared `flock` on the
manifest, which goes with its process. A plain writer, which alone deletes files, needs none.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from lsm.base.options import Options
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.manifest import Manifest, decode
from lsm.errors import ClosedError, CorruptionError

T = TypeVar("T")

MOST_SEGMENTS = 1 << 31  # a position in the log has room for twice as many


class Lease:
    """It lasts until it is dropped. Its file is never unlocked: a forked child may share it."""

    def __init__(self, number: int, manifest: Manifest | None) -> None:
        self.number = number
        self.manifest = manifest  # None until it has been read
        self.is_own = manifest is not None  # this handle wrote the manifest
        self.file = Descriptor(-1)

    def through_file(self, call: Callable[[int], T]) -> T:
        """Another thread may close the store meanwhile, and the file with it."""
        try:
            return call(self.file.fileno())
        finally:
            if self.file.fileno() < 0:
                raise ClosedError("the store is closed")


class Leases:
    def __init__(self, directory: Directory, options: Options) -> None:
        self._directory = directory
        self._locks = options.shared or options.read_only
        self._survive_fork = options.read_only  # a forked child goes on reading
        self._alive: set[weakref.ref[Lease]] = set()  # guarded by the GIL: iterate over a copy
        self.written: dict[int, Manifest] = {}  # likewise. The reaper takes out the old ones

    def expect(self, number: int, manifest: Manifest) -> None:
        """This handle is writing a manifest, and so will not have to read it."""
        self.written[number] = manifest

    def take(self, number: int) -> Lease | None:
        """None if the manifest is being deleted. Raises FileNotFoundError if it has been."""
        directory, lease = self._directory, Lease(number, self.written.get(number))
        self._alive.add(weakref.ref(lease, self._alive.discard))
        path = directory.name(number, "manifest")
        if self._locks or not lease.is_own:
            lease.file = Descriptor(directory.system.open(path), private=not self._survive_fork)
        lock = partial(directory.try_lock, exclusive=False)
        if self._locks and not (lease.through_file(lock) and directory.exists(path)):
            lease.file.close()
            return None
        return lease

    def read(self, lease: Lease) -> Manifest:
        if lease.manifest is None:
            path = self._directory.name(lease.number, "manifest")
            manifest = decode(lease.through_file(self._directory.read_all), path)
            if manifest.first_log >= MOST_SEGMENTS:
                raise CorruptionError("a counter has no room to grow", path)
            lease.manifest = manifest
            if not self._locks:
                lease.file.close()
        return lease.manifest

    def all(self) -> list[Lease]:
        return [lease for each in self._alive.copy() if (lease := each()) is not None]

    def end(self, *, but: object = None) -> None:
        """Let go of the files, whatever scans are still open."""
        for lease in self.all():
            if lease is not but:
                self._alive.discard(weakref.ref(lease))
                lease.file.close()

    def retire(self, number: int, suffix: str) -> bool:
        """Delete an old manifest, unless it is locked. Then it is renamed, since under its old
        name it would stand in, unnoticed, for a newer one that was lost.
        """
        directory = self._directory
        path = directory.name(number, suffix)
        with suppress(FileNotFoundError), self._open_to_lock(path) as fd:
            if not directory.system.try_lock(fd, exclusive=True):
                if suffix != "held":
                    directory.rename(path, directory.name(number, "held"))
                return False
            directory.remove(path)
            return True
        return suffix == "held" or self.retire(number, "held")

    def _open_to_lock(self, path: str) -> Descriptor:
        """Only NFS needs write access for an exclusive lock, and another user may own the file."""
        system = self._directory.system
        try:
            return Descriptor(system.open(path, os.O_RDWR), private=True)
        except PermissionError:
            return Descriptor(system.open(path), private=True)
