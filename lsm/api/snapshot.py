"""Frozen views of the store."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

from lsm.api.keyspace import Named, reopen_keyspace
from lsm.api.mapping import Bytes, Reads
from lsm.api.with_blocks import SnapshotBlock
from lsm.codecs import Codec
from lsm.errors import Error, SnapshotTooOldError

if TYPE_CHECKING:
    from lsm.access.direct import PastAccess


class Snapshot(SnapshotBlock, Reads[bytes, bytes, Bytes]):
    """The store as it was at one commit, its clock stopped. Released when closed or dropped."""

    __slots__ = ("__weakref__",)

    if TYPE_CHECKING:
        _access: PastAccess

    @property
    def seq(self) -> int:
        """The last commit that it sees."""
        return self._seq

    @property
    def name(self) -> str | None:
        """Its name, if `create_snapshot` made it."""
        return self._name

    def keyspace(
        self, name: str, *, keys: str | None = None, values: str | Codec | None = None
    ) -> FrozenKeyspace:
        """A keyspace as it was then, even if it has been dropped since. KeyError if unknown.

        Cost: constant.
        """
        self._access.check_open()
        partition = self._store.catalog.find(name, self._seq)
        if partition is None:
            raise KeyError(name)
        lens = self._store.catalog.lens(partition, keys, values)
        return FrozenKeyspace(self._access, lens, self)

    def keyspaces(self) -> list[str]:
        """The names of the keyspaces that it can read. Cost: their number."""
        self._access.check_open()
        return self._store.catalog.names(self._seq)

    def __repr__(self) -> str:
        name = "" if self._name is None else f" {self._name!r}"
        return f"<lsm.Snapshot{name} at {self._seq}>"

    def __reduce__(self) -> tuple[Any, ...]:
        self._access.check_open()
        if self._name is None:
            raise Error("only a named snapshot can go to another process: see create_snapshot()")
        return reopen_snapshot, (self._owner, self._name, self._seq)


class FrozenKeyspace(Named, Reads[Any, Any, Any]):
    """A keyspace as a snapshot sees it."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        lens = self._lens
        return reopen_keyspace, (self._owner, lens.partition.name, lens.portable_codec())


class _Owner(Protocol):
    def open_snapshot(self, name: str) -> Snapshot: ...


def reopen_snapshot(db: _Owner, name: str, seq: int) -> Snapshot:
    try:
        snapshot = db.open_snapshot(name)
    except KeyError:
        raise SnapshotTooOldError(f"snapshot {name!r} has been dropped") from None
    if snapshot.seq != seq:
        raise SnapshotTooOldError(f"snapshot {name!r} has moved from {seq} to {snapshot.seq}")
    return snapshot
