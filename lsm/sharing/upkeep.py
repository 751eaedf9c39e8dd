"""Manifests, deletions and new segments, where any of several writers may be the one to make them.

A handle changes the files and the board, and then learns of its own change as the others do.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from lsm import invariants
from lsm.base.locks import Rank
from lsm.base.process import Bracket
from lsm.disk.directory import Listing, Numbered
from lsm.disk.manifest import Manifest, read_manifest, write_manifest
from lsm.errors import Error
from lsm.memtable.arena import Memtable
from lsm.sharing.turns import Turns
from lsm.state.loaded import LoadedStore
from lsm.upkeep.admission import Admission
from lsm.upkeep.installer import Installer
from lsm.upkeep.reaper import Reaper, listed_files
from sstable.record import replace
from sstable.run import Run
from wal.frame import salt
from wal.segment import Segment


class SharedInstaller(Installer):
    """A manifest that has appeared is never taken back: see `Turns.settle`."""

    def __init__(self, store: LoadedStore, reaper: Reaper, turns: Turns) -> None:
        super().__init__(store, reaper, 0)
        self._turns = turns
        self._board = turns.board
        turns.share(self.lock, Rank.INSTALL)

    def next_number(self) -> int:
        return self._board.take_number()

    def claim(self) -> Bracket:
        return Bracket(self._board.begin_writing, self._board.end_writing)

    def show_progress(self) -> None:
        self._board.beat()

    def _hear_all_commits(self) -> None:
        self._turns.await_commit()
        self._store.tip.catch_up()

    def _install(
        self,
        manifest: Manifest,
        flushed: Memtable | None = None,
        ingested: Run | None = None,
        publish: Callable[[], None] = lambda: None,
    ) -> None:
        tip, board = self._store.tip, self._board
        if invariants.enabled:
            invariants.require(self._turns.is_at_newest_manifest(), "a manifest edits the newest")
        if ingested is not None:
            board.note_ingest(tip.clock.now())
        with self.claim():
            number = self.next_number()
            manifest = replace(manifest, next_file=number + 1)
            expect = partial(board.expect_manifest, number)
            try:
                write_manifest(self._store.directory, number, manifest, expect)
                board.announce_manifest(number)
            except BaseException:
                # If it has appeared, it holds from now, and not from some later job's `settle`.
                with suppress(OSError, Error):
                    self._turns.settle()
                raise
        if ingested is not None:
            tip.keys_ingested += sum(table.summary.keys for table in ingested.tables)
        tip.catch_up()


class SharedReaper(Reaper):
    """Goes by the directory, since no handle knows what the others have made or still hold.

    A scan holds the lease of its view, so only manifests keep tables. A file that none lists is
    kept if a live handle may still be writing it: each shows the lowest number that it has taken.
    """

    def __init__(self, store: LoadedStore, turns: Turns) -> None:
        super().__init__(store.directory, store.tables, 0, store.manifest)
        self._turns = turns
        self._tip = store.tip
        self._manifests.clear()
        self._knows_all = False  # the files that every manifest lists
        self._swept: object = None  # the board, as it was at a sweep that left nothing

    def discard(self, files: Iterable[Numbered]) -> None:
        self._swept = None
        super().discard(files)

    def clear_leftovers(self) -> None:
        self.discard(())

    def _sweep(self) -> list[str]:
        turns, board = self._turns, self._turns.board
        turns.settle()
        state = board.manifest, board.raise_next_file(0)
        if state == self._swept:
            return []
        with Bracket(lambda: None, partial(board.unlock, Rank.SWEEP)):
            if not turns.try_lock(Rank.SWEEP):
                return []
            claims = self._directory.seats().claims()
            settled = min(filter(None, (state[1], board.writing_since, *claims)))
            current = board.manifest
            listing = self._directory.listing()
            failures = list(self._retire_manifests(listing, current))
            failures += self._remove_unlisted(listing, settled)
        if not failures and len(self._manifests) == 1 and settled == state[1]:
            self._swept = state
        return failures

    def _retire_manifests(self, listing: Listing, current: int) -> Iterable[str]:
        directory = self._directory
        self._held = set(listing.numbers["held"])
        kinds = {n: kind for kind in ("manifest", "held") for n in listing.numbers[kind]}
        for number in self._manifests.keys() - kinds.keys():
            self._unlisted |= self._manifests.pop(number)
        for number, kind in sorted(kinds.items()):
            try:
                if number not in self._manifests:
                    with suppress(Error):
                        manifest = read_manifest(directory, directory.name(number, kind))
                        self._manifests[number] = listed_files(manifest)
                if number < current and self._remove_manifest(number):
                    self._unlisted |= self._manifests.pop(number, frozenset())
                    del kinds[number]
            except OSError as error:
                yield str(error)
        self._knows_all = current in kinds and kinds.keys() <= self._manifests.keys()

    def _remove_unlisted(self, listing: Listing, settled: int) -> list[str]:
        """Files from number `settled` on may be in the making."""
        directory, failures = self._directory, []
        if not self._knows_all:
            return [f"a manifest of {directory.path} cannot be read"]
        listed = frozenset().union(*self._manifests.values())
        first_log = self._tip.view.manifest.first_log
        doomed = [(n, "log") for n in listing.numbers["log"] if n < first_log]
        doomed += [(n, "tmp") for n in listing.numbers["tmp"] if n < settled]
        unlisted = [file for file in listing.data_files if file not in listed]
        doomed += [file for file in unlisted if file[0] < settled or file in self._unlisted]
        self._unlisted.intersection_update(unlisted)
        for number, suffix in doomed:
            try:
                directory.remove(directory.name(number, suffix))
            except OSError as error:
                failures.append(str(error))
        for number in listing.numbers["staging"]:
            if number < settled:
                directory.remove_folder(directory.name(number, "staging"))
        return failures


class SharedAdmission(Admission):
    turns: Turns

    def yield_to_favoured(self) -> None:
        super().yield_to_favoured()
        self.turns.await_favoured()

    def _activate(self, record_size: int, arena_size: int, most_memtables: int) -> None:
        """Writers enter a segment only once the head is in it, and only the gate's holder puts
        it there. So what a handle that died here has left is no one's, and can be finished.
        """
        tip = self._tip
        with self._scheduler.gate.hold():
            tip.check_writable()
            if tip.memtable is None and len(tip.view.memtables) < most_memtables:
                self._start_segment(self._next_segment())
        tip.catch_up()

    def finish_begun_segment(self) -> None:
        """For the last writer, so that its flush leaves no log. A reader may be in that segment."""
        directory, number = self._store.directory, self._next_segment()
        if self._tip.memtable is None and directory.exists(directory.name(number, "log")):
            self._start_segment(number)
            self._tip.catch_up()

    def _next_segment(self) -> int:
        view = self._tip.view
        return view.memtables[0].next_log if view.memtables else view.manifest.first_log

    def _start_segment(self, number: int) -> None:
        directory, key = self._store.directory, salt(self._store.manifest.store_id, number)
        segment = Segment(directory, number, directory.create_log(number), key, 0)
        try:
            segment.start()
            self.turns.board.raise_head(number << 32 | segment.size)
        finally:
            segment.close()
