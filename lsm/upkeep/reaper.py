"""Deletes files once nothing can need them. It goes by the directory, since no handle knows what
the others have made or still hold.

The invariant: a table stays for as long as a manifest on disk or a lease of ours lists it, or a
live handle may still be writing it. A manifest stays until a newer one is durable and no one has it
locked. Files of values go as tables do.

For example, a merge replaces table 5 by table 9, in manifest 10. A reader in another process still
has manifest 6 locked, so that is renamed to 6.held and table 5 stays. The first sweep after the
reader has gone deletes 6.held, and then table 5.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from lsm import invariants
from lsm.base.locks import Lock, Rank, when_unlocked
from lsm.base.logs import warn
from lsm.base.process import Bracket
from lsm.disk.directory import Directory
from lsm.disk.listing import Listing, Numbered
from lsm.disk.manifest import Manifest, read_manifest
from lsm.errors import ClosedError, Error, ReentrantCallError
from lsm.state.loaded import LoadedStore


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


class Reaper:
    """A failure here loses nothing, so it is logged, and tried again at the next sweep."""

    def __init__(self, store: LoadedStore) -> None:
        self._store = store
        self._directory = store.directory
        self.on_release: Callable[[], None] = self.sweep  # of a lease that was keeping files
        self._lock = Lock(Rank.SWEEP)  # guards the rest, to which `discard` may only add
        self._listed: dict[int, frozenset[Numbered]] = {}  # by each manifest that keeps files
        self._unlisted: set[Numbered] = set()  # no one is still writing these
        self._watched: dict[int, object] = {}
        self._swept: object = None  # the board, as it was at a sweep that left nothing
        self._failing = False
        self._is_making_up = False  # unguarded: at worst some files wait for the next sweep

    def discard(self, files: Iterable[Numbered]) -> None:
        """These were written for a manifest that may never list them."""
        self._unlisted.update(files)
        self._swept = None
        self.sweep()

    def sweep(self) -> None:
        """Called when a lease is dropped, so from anywhere: from within itself too."""
        try:
            with self._lock.hold():
                self._directory.check_owned()
                failures = self._sweep()
        except ReentrantCallError:
            if not self._is_making_up:
                when_unlocked(self._make_up)
        except (ClosedError, OSError):  # the files are no longer ours
            pass
        else:
            if failures and not self._failing and not self._directory.closed:
                warn(self._directory.path, f"could not delete a file: {failures[0]}")
            self._failing = bool(failures)

    def _make_up(self) -> None:
        """For a sweep that was refused. Only once, or a frequent handler could keep us at it."""
        self._is_making_up = True
        try:
            self.sweep()
        finally:
            self._is_making_up = False

    def _sweep(self) -> list[str]:
        """One file that cannot be deleted must not keep the others."""
        peers, board = self._store.peers, self._store.peers.board
        peers.settle()
        state = board.manifest, board.raise_next_file(0)
        if state == self._swept:
            return []
        with Bracket(lambda: None, partial(board.unlock, Rank.SWEEP)):
            if not peers.try_lock(Rank.SWEEP):
                return []
            unsettled, current = peers.first_unsettled_file(), board.manifest
            leased = self._note_leases(current)
            listing = self._directory.listing()
            on_disk = {n: kind for kind in ("manifest", "held") for n in listing.numbers[kind]}
            failures = list(self._retire_manifests(on_disk, current))
            for number in self._listed.keys() - on_disk.keys() - leased:
                self._unlisted |= self._listed.pop(number)
            if current in on_disk and on_disk.keys() <= self._listed.keys():
                failures += self._remove_unlisted(listing, unsettled)
            else:
                failures.append(f"a manifest of {self._directory.path} cannot be read")
        if not failures and len(self._listed) == 1 and unsettled == state[1]:
            self._swept = state
        return failures

    def _note_leases(self, current: int) -> set[int]:
        leases = [each for each in self._store.leases.all() if each.manifest is not None]
        for lease in leases:
            if lease.number not in self._listed and lease.manifest is not None:
                self._listed[lease.number] = frozenset(lease.manifest.data_files)
        old = (each for each in leases if each.number < current)
        self._watched = {id(each): weakref.ref(each, lambda _: self.on_release()) for each in old}
        return {each.number for each in leases}

    def _retire_manifests(self, on_disk: dict[int, str], current: int) -> Iterator[str]:
        """Takes those that it deletes out of `on_disk`."""
        directory, written = self._directory, self._store.leases.written
        replaced = {number: written.pop(number) for number in written.copy() if number < current}
        for number, suffix in sorted(on_disk.items()):
            try:
                if number not in self._listed:
                    with suppress(Error):
                        path = directory.name(number, suffix)
                        manifest = replaced.get(number) or read_manifest(directory, path)
                        self._listed[number] = frozenset(manifest.data_files)
                if number < current and self._store.leases.retire(number, suffix):
                    del on_disk[number]
            except OSError as error:
                yield str(error)

    def _remove_unlisted(self, listing: Listing, unsettled: int) -> Iterator[str]:
        directory, numbers = self._directory, listing.numbers
        listed = frozenset().union(*self._listed.values())
        unlisted = [file for file in listing.data_files if file not in listed]
        doomed = [(n, "log") for n in numbers["log"] if n < self._store.manifest.first_log]
        doomed += [(n, "tmp") for n in numbers["tmp"] if n < unsettled]
        doomed += [file for file in unlisted if file[0] < unsettled or file in self._unlisted]
        self._unlisted.intersection_update(unlisted)
        if invariants.enabled:
            in_use = self._store.manifest.data_files
            invariants.require(set(doomed).isdisjoint(in_use), "no listed file is deleted")
        for file in doomed:
            try:
                directory.remove(directory.name(*file))
            except OSError as error:
                yield str(error)
        for number in numbers["staging"]:
            if number < unsettled:
                directory.remove_folder(directory.name(number, "staging"))
