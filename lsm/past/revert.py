"""Makes the present equal to an earlier state, with one commit of puts and deletes.

The commit is a run of tables, as that of an ingest is. Other writers wait at the gate from before
the present is read until the run is in, so nothing can come between the two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from operator import itemgetter

from compaction.horizon import KEEP_ALL
from compaction.surroundings import Surroundings
from lsm.access.direct import PastAccess
from lsm.bulk.ingest import await_room, install_run, run_writer
from lsm.engine.writer import Writer
from lsm.errors import CorruptionError
from lsm.past.diff import same_codecs
from lsm.past.renaming import Renaming
from lsm.past.states import StatePair, keys_of, pin_state, union, whole
from lsm.past.window import value_in
from lsm.state.catalog import check_name
from lsm.state.kinds import DELETE, EXPIRING, MAX_APART_VALUE, PUT, join_time
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Lens, Partition
from sstable.salvage import Row, RowStream

SIGN_OF_LIFE_EVERY = 256  # keys


class Outcome:
    """What a revert has done, or would do. The counts are of keys."""

    def __init__(self, seq: int = 0) -> None:
        self.seq = seq
        self.added = 0
        self.changed = 0  # in value or in expiry
        self.removed = 0
        self.expired = 0  # were in that state, and stay absent
        self.keyspaces = 0  # that come back


def revert(
    writer: Writer, to: object, only: str | Partition | None, save_as: str | None
) -> Outcome:
    """Revert the whole store, or `only` a keyspace: one that must be live, or any of a name."""
    store, scheduler = writer.store, writer.scheduler
    past = pin_state(store, to)
    try:
        check_unused(store, save_as)
        await_room(writer)
        with run_writer(writer) as output, scheduler.gate.hold():
            store.tip.check_writable()
            scheduler.flush()
            with writer.installer.lock.hold():
                check_unused(store, save_as)
                plan = _Plan(store, past, only)
                try:
                    rows = RowStream(plan.rows(store.peers.board.beat))
                    written = output.write_run([rows], KEEP_ALL, Surroundings(), 1)
                    names = plan.renaming
                    if save_as is not None:
                        names.snapshots[save_as] = plan.present.pin
                    if written:
                        install_run(writer, written, **names.manifest_fields())
                    elif names.made or names.snapshots:
                        writer.installer.amend(**names.manifest_fields())
                    outcome = plan.finish()
                finally:
                    plan.release()
    finally:
        past.close()  # or a traceback would hold the state
    writer.reaper.sweep()
    scheduler.follow_up()
    return outcome


def rehearse(store: LoadedStore, to: object, only: str | None) -> Outcome:
    """What `revert` would do now. It writes nothing, and holds no writer back."""
    plan = _Plan(store, pin_state(store, to), only)
    for _ in plan.rows(lambda: None):
        pass
    return plan.outcome


def check_unused(store: LoadedStore, snapshot: str | None) -> None:
    if snapshot is not None:
        check_name("snapshot", snapshot)
        if snapshot in store.retention.named:
            raise ValueError(f"snapshot {snapshot!r} exists: drop it, or save as another name")


class _Plan:
    def __init__(self, store: LoadedStore, past: PastAccess, only: str | Partition | None) -> None:
        if isinstance(only, Partition):
            only.check_live()
            only = only.name
        self._store, self._past, self._only = store, past, only
        self.present = pin_state(store, None)
        self.renaming = Renaming(store)
        self.outcome = Outcome(self.present.pin.seq)
        self._heirs: dict[int, int] = {}  # the number of each keyspace that comes back, by its old

    def rows(self, sign_of_life: Callable[[], None]) -> Iterator[Row]:
        """The commit, in the order of a table."""
        pair = StatePair(self._store, self._past, self.present, every_keyspace=self._only is None)
        parts = []
        for name in pair.names() if self._only is None else [self._only]:
            was, now = pair.partitions(name)
            if was and now and not same_codecs(was, now):
                if self._has_unexpired_key(was):
                    self._drop(now)
                    now = None
                else:
                    was = None
            if into := now or (was and self._bring_back(was)):
                parts.append((into.prefix, was, now))
        for prefix, was, now in sorted(parts, key=itemgetter(0)):
            for count, key in enumerate(self._suspects(pair, was, now)):
                if count % SIGN_OF_LIFE_EVERY == 0:
                    sign_of_life()
                if write := self._write_for(key, was, now):
                    yield prefix + key, 1, *write

    def finish(self) -> Outcome:
        """Once the commit is in."""
        codecs = self._store.catalog.custom
        codecs.update({new: codecs[old] for old, new in self._heirs.items() if old in codecs})
        self.outcome.seq = self._store.tip.seq
        return self.outcome

    def release(self) -> None:
        self.present.close()
        self.renaming.snapshots.clear()

    def _drop(self, namesake: Partition) -> None:
        self.renaming.dropped.append(namesake)
        lens = Lens(namesake, None, None)
        self.outcome.removed += self.present.count_keys(lens, *whole(namesake))

    def _bring_back(self, dropped: Partition) -> Partition:
        heir: Partition = self.renaming.make_like(dropped)
        self._heirs[dropped.number] = heir.number
        self.outcome.keyspaces += 1
        return heir

    def _has_unexpired_key(self, was: Partition) -> bool:
        keys = keys_of(self._past, was, whole(was))
        return any(_expiry(self._past, was, key) > self.present.pin.time for key in keys)

    def _suspects(
        self, pair: StatePair, was: Partition | None, now: Partition | None
    ) -> Iterator[bytes]:
        if was and was is now:
            return pair.suspects(was, whole(was))
        sides = (self._past, was), (self.present, now)
        return union(keys_of(state, each, whole(each)) for state, each in sides if each)

    def _write_for(
        self, key: bytes, was: Partition | None, now: Partition | None
    ) -> tuple[int, bytes] | None:
        """The kind and the stored value that put `key` back, if it is not as it was."""
        outcome = self.outcome
        expires, expires_now = _expiry(self._past, was, key), _expiry(self.present, now, key)
        if expires <= self.present.pin.time:
            outcome.expired += expires > -inf
            outcome.removed += expires_now > -inf
            return (DELETE, b"") if expires_now > -inf else None
        value = value_in(self._past, was, key)
        assert value is not None
        with suppress(CorruptionError):  # a damaged value is one more to replace
            if expires == expires_now and value == value_in(self.present, now, key):
                return None
        if len(value) > MAX_APART_VALUE:
            raise ValueError(f"appends had taken key {key!r:.60} to 2 GiB: it cannot be put back")
        outcome.added += expires_now == -inf
        outcome.changed += expires_now > -inf
        return (PUT, value) if expires == inf else (EXPIRING, join_time(expires, value))


def _expiry(state: PastAccess, partition: Partition | None, key: bytes) -> float:
    """Infinite for a value that lasts, and minus that for none."""
    expires = None if partition is None else state.expiry(partition, partition.prefix + key)
    return -inf if expires is None else float(expires)
