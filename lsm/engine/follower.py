"""Read-only handles, which change nothing on disk and work beside a writer.

A reader takes a shared `flock` on the manifest that it loads. The writer deletes an old manifest,
and the tables that only it lists, once it can lock it exclusively. So a reader needs no descriptor
for each table, and one that dies holds nothing. The log is not held: it is read at once.
"""

from __future__ import annotations

import os
import time
import weakref
from contextlib import ExitStack, suppress
from typing import TypeVar

from lsm.access.direct import PresentAccess
from lsm.base.locks import Lock, Rank
from lsm.base.options import Options
from lsm.base.process import Descriptor
from lsm.base.threads import pause
from lsm.disk.directory import Directory, Listing
from lsm.disk.fs import clear_of_stdio
from lsm.disk.manifest import Manifest, decode
from lsm.disk.table_set import TableSet
from lsm.errors import CorruptionError, Error, ReadOnlyError
from lsm.state.clock import Clock
from lsm.state.loaded import LoadedStore, shut, survey
from lsm.state.recovery import replay_log
from lsm.state.tip import Tip

T = TypeVar("T")

PATIENCE = 60.0  # seconds, against a writer that replaces every manifest before we have it


class _Overtaken(Exception):
    """The writer moved on while we were looking."""


def _read_only() -> Error:
    return ReadOnlyError("the store is open read-only")


def _alive(references: list[weakref.ref[T]]) -> list[T]:
    return [target for each in references[:] if (target := each()) is not None]


class Follower:
    def __init__(self, directory: Directory, options: Options) -> None:
        self._directory = directory
        self._options = options
        self._clock = Clock(options.clock)
        self._tables = TableSet(directory, options.cache_size)
        self._leases: list[weakref.ref[Descriptor]] = []
        self._tips: list[weakref.ref[Tip]] = []  # snapshots keep earlier ones
        self._refreshing = Lock(Rank.REFRESH)
        self.store = self._load()

    @property
    def tips(self) -> list[Tip]:
        return _alive(self._tips)

    def refresh(self, access: PresentAccess) -> None:
        with self._refreshing.hold():
            old = self.store
            old.tip.check_open()
            store = None if self._directory.is_replaced() else self._load()
            if self._directory.closed:
                self.close()
            old.tip.check_open()
            if store is None or store.manifest.store_id != old.manifest.store_id:
                raise Error(f"{self._directory.path} is another store now: open it afresh")
            access.follow(self, store)
            old.retention.named = {}

    def close(self) -> None:
        self._directory.close()
        for tip in self.tips:
            shut(tip)
        for lease in _alive(self._leases):
            lease.close()
        self._tables.close()

    def _load(self) -> LoadedStore:
        self._clock.now()
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with suppress(_Overtaken):
                return self._try_load()
            pause(0.0002)
        raise Error(f"the manifest of {self._directory.path} stayed locked for {PATIENCE:.0f} s")

    def _try_load(self) -> LoadedStore:
        """Takes hold of the files first and reads them after, so as to outrun the writer."""
        directory = self._directory
        with ExitStack() as stack:
            number, fd = self._lock_newest(stack)
            noted = directory.noted_log()
            segments = self._open_segments(stack)

            def superseded() -> bool:
                return self._survey().numbers["manifest"][-1] != number

            # The writer deletes segments in order, and only after it has replaced the manifest.
            in_time = not superseded()
            manifest = self._read(number, fd)
            if not in_time and manifest.first_log not in segments:
                raise _Overtaken
            store = LoadedStore(directory, self._options, manifest, self._tables, self._clock)
            store.tip.view.lease = self._keep(fd)
            needed = {n: segments[n] for n in sorted(segments) if n >= manifest.first_log}
            replay_log(store, needed, noted, superseded)
        if store.tip.seq > manifest.flushed_seq and superseded():
            self._add_later_keyspaces(store)
        store.tip.write_refusal = _read_only
        store.retention.note_later_time()
        self._tips = [weakref.ref(tip) for tip in (*self.tips, store.tip)]
        return store

    def _add_later_keyspaces(self, store: LoadedStore) -> None:
        """The log may write to a keyspace that was made after our manifest."""
        newest = self._read_newest()
        first = store.manifest.next_keyspace
        later = [each for each in newest.keyspaces if each.number >= first]
        if len(later) < newest.next_keyspace - first:
            raise _Overtaken  # one has come and gone, and may be there in our state
        store.catalog.add_saved(later, store.tip.seq)
        emptied = {(each.start, each.stop) for each in store.tip.view.ranges.tombstones}
        for each in store.catalog.all():
            if each.number >= first and not each.dropped and (each.prefix, each.end) in emptied:
                raise _Overtaken  # that may have been its drop, which the replay could not mark

    def _read_newest(self) -> Manifest:
        for _ in range(20):  # cheaper than to start again
            with suppress(_Overtaken), ExitStack() as stack:
                return self._read(*self._lock_newest(stack))
        raise _Overtaken

    def _survey(self) -> Listing:
        # A listing is not atomic: it can miss both the old manifest and the new.
        for _ in range(20):
            with suppress(CorruptionError):
                return survey(self._directory)
        return survey(self._directory)

    def _lock_newest(self, stack: ExitStack) -> tuple[int, int]:
        """The number of the newest manifest, and a descriptor that has it locked."""
        directory = self._directory
        number = self._survey().numbers["manifest"][-1]
        path = directory.name(number, "manifest")
        try:
            fd = stack.enter_context(directory.opened(path))
        except FileNotFoundError:
            if directory.is_link(path):
                raise
            raise _Overtaken from None
        if not directory.system.try_lock(fd, exclusive=False) or not directory.exists(path):
            raise _Overtaken
        return number, fd

    def _open_segments(self, stack: ExitStack) -> dict[int, int]:
        """Newest first: so if one opens, none after it had been deleted."""
        directory = self._directory
        segments: dict[int, int] = {}
        for number in reversed(self._survey().numbers["log"]):
            with suppress(FileNotFoundError):
                while number not in segments:  # the listing may have missed one that is older
                    path = directory.name(number, "log")
                    segments[number] = stack.enter_context(directory.opened(path))
                    number -= 1
        return segments

    def _read(self, number: int, fd: int) -> Manifest:
        return decode(self._directory.read_all(fd), self._directory.name(number, "manifest"))

    def _keep(self, fd: int) -> Descriptor:
        """A manifest's lock, which lasts for as long as the result.

        It is closed and never unlocked: a forked child may be sharing it.
        """
        lease = Descriptor(clear_of_stdio(os.dup(fd)))
        self._leases = [weakref.ref(each) for each in (*_alive(self._leases), lease)]
        return lease
