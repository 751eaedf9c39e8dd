"""Commits of several writes: batches and transactions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lsm.api.mapping import Bytes, Stages, Transacts
from lsm.api.with_blocks import CommitBlock
from lsm.codecs import Codec

if TYPE_CHECKING:
    from lsm.access.batch import BatchAccess
    from lsm.access.transaction import TransactionAccess


class Batch(CommitBlock, Stages[Bytes, Bytes]):
    """Writes that take effect together, in order."""

    __slots__ = ()

    if TYPE_CHECKING:
        _access: BatchAccess

    def keyspace(
        self, name: str, *, keys: str | None = None, values: str | Codec | None = None
    ) -> Stages[Any, Any]:
        """A keyspace whose writes join this batch. Cost: that of `DB.keyspace`."""
        self._access.check_open()
        lens = self._owner.keyspace(name, keys=keys, values=values)._lens
        return Stages(self._access, lens, self._owner)


class Transaction(CommitBlock, Transacts[bytes, bytes, Bytes, Bytes]):
    """Reads one state and its own writes. A `commit` that loses raises ConflictError."""

    __slots__ = ("__weakref__",)

    if TYPE_CHECKING:
        _access: TransactionAccess

    def keyspace(
        self, name: str, *, keys: str | None = None, values: str | Codec | None = None
    ) -> Transacts[Any, Any, Any, Any]:
        """A keyspace as this transaction sees it. Cost: that of `DB.keyspace`."""
        seq = self._access.start_seq()
        catalog = self._owner._store.catalog
        # One that was dropped after we began is still ours to read; writing to it conflicts.
        if partition := catalog.find(name, seq):
            lens = catalog.lens(partition, keys, values)
        else:
            lens = self._owner.keyspace(name, keys=keys, values=values)._lens
        return Transacts(self._access, lens, self._owner)

    def rollback(self) -> None:
        """Drop the writes. It does nothing to a finished transaction. Cost: constant."""
        self._access.discard()
