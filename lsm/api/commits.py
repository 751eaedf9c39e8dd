"""Commits of several writes: batches and transactions."""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from lsm.api.mapping import Bytes, Stages, Transacts
from lsm.api.with_blocks import CommitBlock
from lsm.base.threads import pause
from lsm.codecs import Codec
from lsm.errors import ConflictError
from lsm.upkeep.admission import Admission

if TYPE_CHECKING:
    from lsm.access.batch import BatchAccess
    from lsm.access.transaction import TransactionAccess

T = TypeVar("T")

FAVOUR_AFTER = 4  # conflicts in a row
FIRST_BACKOFF = 50e-6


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


def retry(
    begin: Callable[[], Transaction], work: Callable[[Transaction], T], admission: Admission
) -> T:
    """Back off at random after a conflict. After several, have other writers wait for us."""
    conflicts, longest = 0, 0.0
    while True:
        patience = (4 * longest + 0.05) * (1 + conflicts - FAVOUR_AFTER)
        with admission.favouring(patience) if conflicts >= FAVOUR_AFTER else nullcontext():
            started = time.monotonic()
            transaction = begin()
            try:
                with transaction:
                    return work(transaction)
            except ConflictError:
                if not transaction._access.lost:  # some other transaction's, raised through `work`
                    raise
        conflicts += 1
        longest = max(longest, time.monotonic() - started)
        if conflicts < FAVOUR_AFTER:
            pause(_jitter.random() * FIRST_BACKOFF * 2**conflicts)


_jitter = random.Random()  # our own, so that a seeded program's numbers stay the same
