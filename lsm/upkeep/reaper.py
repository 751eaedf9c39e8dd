"""Deletes files once nothing can need them: not a manifest, a scan, or another process.

The invariant: a table stays for as long as any manifest on disk lists it or a reader here has it
open, and a manifest stays until a newer one is durable and no reader has it locked.

For example, a merge replaces table 5 by table 9, in manifest 10. A reader in another process still
has manifest 6 locked, so that is renamed to 6.held and table 5 stays. The first sweep after the
reader has gone deletes 6.held, and then table 5. Files of values go as tables do.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from lsm.base.locks import Lock, Rank, when_unlocked
from lsm.base.logs import warn
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory, Numbered
from lsm.disk.manifest import Manifest, read_manifest
from lsm.disk.table_set import TableSet
from lsm.errors import ClosedError, Error, ReentrantCallError

T = TypeVar("T")


def held_bytes(directory: Directory, current: Manifest) -> int:
    """The size of the files that are kept only for readers in other processes."""
    sizes = {}
    for number in directory.listing().numbers["held"]:
        with suppress(FileNotFoundError, Error):
            manifest = read_manifest(directory, directory.name(number, "held"))
            sizes.update(manifest.data_files)
    for file in current.data_files:
        sizes.pop(file, None)
    return sum(sizes.values())


def listed_files(manifest: Manifest) -> frozenset[Numbered]:
    return frozenset(manifest.data_files)


class Reaper:
    """A failure here loses nothing, so it is logged, and tried again at the next sweep."""

    def __init__(self, directory: Directory, tables: TableSet, number: int, manifest: Manifest):
        self._directory = directory
        self._tables = tables
        self._lock = Lock(Rank.SWEEP)
        # The newest manifest that is known to be durable, and its first log segment.
        self._current = number, manifest.first_log
        self._manifests = {number: listed_files(manifest)}  # each that may be on disk
        self._held: set[int] = set()
        self._unlisted: set[Numbered] = set()  # files that may be in no manifest
        self._watched: dict[Numbered, object] = {}
        self._oldest_log = manifest.first_log
        self._failing = False
        self.on_release: Callable[[], None] = self.sweep

    def expect(self, number: int, manifest: Manifest) -> None:
        """A manifest is about to appear. Its tables are safe until a later one is confirmed."""
        self._manifests[number] = listed_files(manifest)

    def confirm(self, number: int, manifest: Manifest) -> None:
        self._current = number, manifest.first_log

    def discard(self, files: Iterable[Numbered]) -> None:
        """These were written for a manifest that may never list them."""
        self._unlisted.update(files)
        self.sweep()

    def forget_readers(self) -> None:
        """The store is closing, so its scans will read no more."""
        self._tables.forget_users()

    def clear_leftovers(self) -> None:
        """Delete what a crash has left. Nothing else may be writing to the directory."""
        directory = self._directory
        listing = directory.listing()
        current, first_log = self._current
        old = {
            n: kind for kind in ("manifest", "held") for n in listing.numbers[kind] if n < current
        }
        if "manifest" in old.values():
            directory.sync_directory()  # the last writer may have died before it did
        for number, kind in old.items():
            self._manifests[number] = frozenset()
            if kind == "held":
                self._held.add(number)
            with suppress(Error, PermissionError):
                self._manifests[number] = listed_files(
                    read_manifest(directory, directory.name(number, kind))
                )
        self._unlisted.update(listing.data_files)
        self._oldest_log = first_log
        with suppress(OSError):
            for number in listing.numbers["log"]:
                if number < first_log:
                    directory.remove(directory.name(number, "log"))
            for number in listing.numbers["tmp"]:
                directory.remove(directory.name(number, "tmp"))
        for number in listing.numbers["staging"]:
            directory.remove_folder(directory.name(number, "staging"))
        self.sweep()

    def sweep(self) -> None:
        """Called when a table is dropped, so from anywhere: from within itself too."""
        try:
            with self._lock.hold():
                self._directory.check_owned()
                failures = self._sweep()
        except ReentrantCallError:
            when_unlocked(self.sweep)
        except (ClosedError, OSError):  # the files are no longer ours
            pass
        else:
            if failures and not self._failing and not self._directory.closed:
                warn(self._directory.path, f"could not delete a file: {failures[0]}")
            self._failing = bool(failures)

    def _sweep(self) -> list[str]:
        """One file that cannot be deleted must not keep the others."""
        failures: list[str] = []

        def attempt(remove: Callable[[T], object], which: T) -> None:
            try:
                remove(which)
            except OSError as error:
                failures.append(str(error))

        current, first_log = self._current
        for number in sorted(self._manifests.copy()):
            if number < current:
                attempt(self._retire_manifest, number)
        attempt(self._remove_logs, first_log)
        candidates = self._unlisted.copy()
        listed = candidates & frozenset().union(*self._manifests.copy().values())
        self._unlisted -= listed
        for file in sorted(candidates - listed):
            attempt(self._remove_unless_read, file)
        return failures

    def _retire_manifest(self, number: int) -> None:
        if self._remove_manifest(number):
            self._unlisted |= self._manifests[number]
            del self._manifests[number]

    def _remove_logs(self, below: int) -> None:
        for number in range(self._oldest_log, below):
            self._directory.remove(self._directory.name(number, "log"))
            self._oldest_log = number + 1

    def _remove_unless_read(self, file: Numbered) -> None:
        if not self._is_read(file):
            self._directory.remove(self._directory.name(*file))
            self._unlisted.discard(file)
            self._watched.pop(file, None)

    def _is_read(self, file: Numbered) -> bool:
        user = self._tables.user_of(file)
        if user is not None and file not in self._watched:
            self._watched[file] = weakref.ref(user, lambda _: self.on_release())
        return user is not None

    def _remove_manifest(self, number: int) -> bool:
        directory = self._directory
        held = directory.name(number, "held")
        for path in (directory.name(number, "manifest"), held)[number in self._held :]:
            with suppress(FileNotFoundError), self._open_to_lock(path) as fd:
                if directory.system.try_lock(fd, exclusive=True):
                    directory.remove(path)
                    break
                if path != held:
                    # Under its old name it would stand in, unnoticed, for a lost newer one.
                    directory.rename(path, held)
                self._held.add(number)
                return False
        self._held.discard(number)
        return True

    def _open_to_lock(self, path: str) -> Descriptor:
        """Only NFS needs write access for an exclusive lock, and another user may own the file."""
        system = self._directory.system
        try:
            return Descriptor(system.open(path, os.O_RDWR), private=True)
        except PermissionError:
            return Descriptor(system.open(path), private=True)
