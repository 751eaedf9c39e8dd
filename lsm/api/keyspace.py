"""What the store and its keyspaces have in common: a mutable mapping with a history."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from datetime import datetime
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

from lsm.access.batch import BatchAccess
from lsm.api.commits import Transaction
from lsm.api.mapping import Commits, K, KIn, Reads, Stages, Transacts, V, VIn
from lsm.api.versions import Version as Version
from lsm.api.with_blocks import SnapshotBlock
from lsm.base.options import Duration, OnProgress, callback
from lsm.bulk.ingest import ingest
from lsm.engine.writer import Writer
from lsm.errors import ClosedError
from lsm.interface import Scan
from lsm.past.diff import Difference, Differences, KeyRange
from lsm.past.revert import revert
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Lens, restored_codec
from lsm.state.pinning import pin_present

T = TypeVar("T")
State = SnapshotBlock | str | int | datetime | None  # None is the present
_MISSING: Any = object()


class _Owner(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def _store(self) -> LoadedStore: ...

    @property
    def _writer(self) -> Writer: ...

    def transact(self, fn: Callable[[Transaction], T], *, sync: bool | None = None) -> T: ...


class Collection(Reads[K, V, KIn], Commits[KIn, VIn], MutableMapping[K, V]):  # type: ignore[misc]
    """The methods that change several keys, or read and then write, are each one commit."""

    __slots__ = ()

    @property
    def _db(self) -> _Owner:
        return cast(_Owner, self if self._owner is None else self._owner)

    def history(self, key: KIn) -> list[Version[V]]:
        """The versions of `key` that are stored now, newest first.

        Cost: a `get` for each version.
        """
        lens, tip = self._lens, self._access.current()
        stored = lens.partition.prefix + lens.key_in(key)
        pin = pin_present(tip)
        found = tip.capture(False)[0].versions(stored, pin.seq)
        return [_decoded(lens, *version) for version in found]

    def diff(
        self,
        old: State,
        new: State = None,
        start: KIn | None = None,
        stop: KIn | None = None,
        *,
        prefix: KIn | None = None,
    ) -> Scan[Difference]:
        """Each key whose value differs between two states, in key order within each keyspace.

        A state is a Snapshot, a snapshot's name, a sequence number, a datetime, or None for the
        present. The bounds are those of `scan`. With none, the store covers its keyspaces too.

        Cost: a pass over the memtables, and two `get`s for each key that was written, deleted or
        may have expired in between.
        """
        store, lens = self._db._store, self._lens
        lens.partition.check_live()
        keys = KeyRange(lens.partition.name, start, stop, prefix)
        keys.through(lens)  # a bad bound fails now
        whole_store = self._owner is None and start is None and stop is None and prefix is None
        only = None if whole_store else keys
        return Differences(store, _unwrapped(old), _unwrapped(new), only, lens, self)

    def revert(self, to: State, *, save_as: str | None = None) -> int:
        """Make the present equal to a state, as `diff` takes it, in one durable commit.

        Returns its number, or the last one if no key had to change. The store reverts its
        keyspaces too. `save_as` keeps the replaced state as a named snapshot.

        Cost: a flush, a `diff` and writing what differs. Other writers wait meanwhile.
        """
        only = None if self._owner is None else self._lens.partition
        return revert(self._db._writer, _unwrapped(to), only, save_as).seq

    def ingest(
        self,
        pairs: Iterable[tuple[KIn, VIn]] | Mapping[Any, VIn],
        *,
        progress: Callable[[int, int | None], object] | None = None,
    ) -> int:
        """Load pairs in any order as one commit, past the log. The last duplicate wins.

        `progress(done, total)` counts pairs; `total` is None until the last call.

        Cost: a sort of the pairs, on disk if they are many, and a flush.
        """
        callback("progress", progress)
        return ingest(self._db._writer, self._lens, pairs, progress)

    def compact(
        self, start: KIn | None = None, stop: KIn | None = None, *, progress: OnProgress = None
    ) -> None:
        """Flush, then merge the range to the bottom level, dropping all that no one can read.

        With no bounds, the store compacts its keyspaces too. `progress(done, total)` counts bytes.

        Cost: it reads and rewrites every table in the range.
        """
        callback("progress", progress)
        lens, writer = self._lens, self._db._writer
        whole_store = self._owner is None and start is None and stop is None
        low = lens.stored(start, lens.partition.prefix)
        high = b"\xff" * 6 if whole_store else lens.stored(stop, lens.partition.end)
        writer.compact(low, high, progress)

    def clear(self) -> None:
        """Remove every key, in one commit. Cost: constant."""
        self.delete_range(None, None)

    def touch(self, key: KIn, ttl: Duration | None, *, sync: bool | None = None) -> bool:
        """Have `key` expire after `ttl`, or never with None. Returns whether it was there.

        Cost: a `get` and a `put`, as one commit. A large value is neither read nor written again,
        once it has been flushed.
        """
        found = self._try_touch(key, ttl, sync)
        if found is NotImplemented:
            return self._atomically(lambda view: view.touch(key, ttl), sync)
        return bool(found)

    def update(self, other: Any = (), /, **named: object) -> None:
        """Put the pairs, in one commit. Cost: their size."""
        batch = BatchAccess(self._access.current(), None)
        staged: Stages[Any, Any] = Stages(batch, self._lens, self)
        if isinstance(other, Mapping):
            other = other.items()
        elif hasattr(other, "keys"):
            other = _pairs_of(other)
        for key, value in chain(other, named.items()):
            staged.put(key, value)
        batch.commit()

    if not TYPE_CHECKING:  # the inherited signatures hold

        def pop(self, key, default=_MISSING):
            """Remove `key` and return its value. Cost: a transaction of a get and a delete."""
            given = () if default is _MISSING else (default,)
            return self._atomically(lambda view: view.pop(key, *given))

        def popitem(self):
            """Remove and return the first pair. Cost: a seek and a delete, as one commit."""
            item = self._try_popitem()
            return self._atomically(Transacts.popitem) if item is NotImplemented else item

        def setdefault(self, key, default=None):
            """The value of `key`, which is set to `default` if it has none.

            Cost: a `get`, and a transaction if the key is absent.
            """
            value = self.get(key, _MISSING)
            if value is not _MISSING:
                return value
            return self._atomically(lambda view: view.setdefault(key, default))

    def _atomically(
        self, step: Callable[[Transacts[K, V, KIn, VIn]], T], sync: bool | None = None
    ) -> T:
        self._lens.partition.check_live()
        return self._db.transact(
            lambda tx: step(Transacts(tx._access, self._lens, self)), sync=sync
        )


class Named:
    """What a keyspace says of itself, in the present and in a snapshot."""

    __slots__ = ()

    if TYPE_CHECKING:
        _lens: Lens

    @property
    def name(self) -> str:
        """The keyspace's name."""
        return str(self._lens.partition.name)

    @property
    def codecs(self) -> tuple[str, str]:
        """The saved names of the key and value codecs. A codec object is saved as "custom"."""
        return self._lens.partition.keys, self._lens.partition.values


class Keyspace(Named, Collection[Any, Any, Any, Any]):
    """A separate ordered key space, with its own codecs."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<lsm.Keyspace {self.name!r} of {self._db.path!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        self._lens.partition.check_live()  # or the copy would be of a later namesake
        lens = self._lens
        return reopen_keyspace, (self._db, self.name, lens.portable_codec(), lens.partition.number)


def _pairs_of(source: Any) -> Iterator[tuple[Any, Any]]:
    """One at a time, so that a commit that is too large is refused before all of it is read."""
    return ((key, source[key]) for key in list(source.keys()))


def _unwrapped(state: State) -> object:
    return state._access if isinstance(state, SnapshotBlock) else state


def _decoded(lens: Lens, seq: int, kind: Any, value: bytes | None) -> Version[Any]:
    return Version(seq, kind, None if value is None else lens.value_out(value))


def reopen_keyspace(parent: Any, name: str, codec: object, number: int | None = None) -> object:
    """With its `number`, it is never made anew, nor taken for a later namesake."""
    if number is not None:
        found = parent._store.catalog.find(name)
        is_refused_anyway = found is None and parent._store.options.read_only
        if not is_refused_anyway and (found is None or found.number != number):
            raise ClosedError(f"keyspace {name!r} has been dropped")
    return parent.keyspace(name, values=restored_codec(codec))
