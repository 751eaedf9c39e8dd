"""A new store under construction, which does not open until it is finished."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lsm.base.options import Path
from lsm.disk.directory import Directory
from lsm.disk.listing import INCOMPLETE
from lsm.disk.lock_file import LOCK
from lsm.disk.manifest import Manifest, write_manifest
from sstable.record import replace


class Draft:
    def __init__(self, directory: Directory, first_number: int) -> None:
        self.directory = directory
        self._numbers = iter(range(first_number, 1 << 62))

    def next_number(self) -> int:
        return next(self._numbers)

    def finish(self, manifest: Manifest) -> None:
        """The manifest's tables must be synced; their names need not be."""
        number = self.next_number()
        write_manifest(self.directory, number, replace(manifest, next_file=number + 1))
        self.directory.remove(self.directory.place(INCOMPLETE))
        self.directory.sync_directory()


@contextmanager
def drafting(path: Path, source: str, first_number: int = 1) -> Iterator[Draft]:
    """Start a store in an empty or missing directory, and remove it again if the block fails."""
    directory = Directory(path)
    if os.path.commonpath([directory.path, source]) == source:
        raise ValueError(f"the copy cannot go inside the store itself, at {directory.path}")
    directory.model = f"{source}/{LOCK}"
    existed = os.path.exists(directory.path)
    directory.make()
    listing = directory.listing()
    if listing.others or listing.highest:
        raise FileExistsError(errno.EEXIST, "the target directory is not empty", directory.path)
    try:
        _mark(directory)
        yield Draft(directory, first_number)
    except BaseException:
        with suppress(OSError):
            directory.sync_failure = None  # nothing that it may have dropped is to be kept
            _erase(directory)
            if not existed:
                directory.system.rmdir(directory.path)
        raise


def _mark(directory: Directory) -> None:
    os.close(directory.create(directory.place(INCOMPLETE)))
    directory.sync_directory()


def _erase(directory: Directory) -> None:
    """The marker outlasts the files, so that a power cut leaves nothing like a damaged store."""
    listing = directory.listing()
    if listing.highest:
        if INCOMPLETE not in listing.others:
            _mark(directory)
        for suffix in ("manifest", "tmp", "table", "values"):
            for number in listing.numbers[suffix]:
                directory.remove(directory.name(number, suffix))
        directory.sync_directory()
    directory.remove(directory.place(INCOMPLETE))
