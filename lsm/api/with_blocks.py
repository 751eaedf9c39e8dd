"""How snapshots and transactions begin and end. Compiled, since a short one costs little else."""

from __future__ import annotations

from types import AsyncGeneratorType, CoroutineType
from typing import TYPE_CHECKING, Any, Self

import cython
from cython import cast, double

from lsm.api.retries import Retries
from lsm.base.options import seconds
from lsm.base.threads import pause
from lsm.base.waiting import before_wait
from lsm.errors import ConflictError
from lsm.state.pinning import pin_recent

if TYPE_CHECKING:
    from lsm.access.direct import PastAccess
    from lsm.access.transaction import TransactionAccess
    from lsm.api.methods import Handle
    from lsm.base.threads import monotonic
    from lsm.state.loaded import LoadedStore
    from lsm.state.pinning import pin_present
    from lsm.state.pins import Pin
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.access.direct import PastAccess
    from cython.cimports.lsm.access.transaction import TransactionAccess
    from cython.cimports.lsm.base.threads import monotonic
    from cython.cimports.lsm.state.pinning import pin_present
    from cython.cimports.lsm.state.tip import Tip

_LOST = cython.declare(object, object())
_COROUTINE = cython.declare(object, CoroutineType)
_ASYNC_GENERATOR = cython.declare(object, AsyncGeneratorType)


def _access_of(handle: Handle) -> Any:
    return handle._access


class CommitBlock(Handle):
    """Commits at the end of a `with` block, unless an exception ends it."""

    def commit(self) -> int:
        """Apply the writes as one commit. Returns its number, or the last one if there are none.

        Cost: the size of the writes. A transaction also checks the commits made since it began.
        """
        return int(_access_of(self).commit())

    def __enter__(self) -> Self:
        _access_of(self).check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        access = _access_of(self)
        if kind is not None:
            access.discard()
        elif not access.finished:
            access.commit()


class SnapshotBlock(Handle):
    """A snapshot, which is closed at the end of a `with` block."""

    if TYPE_CHECKING:
        _store: LoadedStore
        _name: str | None
        _seq: int

    def close(self) -> None:
        """Release the snapshot. Twice is fine. Cost: constant."""
        _access_of(self).close()

    def __enter__(self) -> Self:
        _access_of(self).check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        _access_of(self).close()


def snapshot_of(owner: Handle, store: Any, pin: Pin, name: Any) -> SnapshotBlock:
    access: PastAccess = PastAccess.__new__(PastAccess)
    access.tip, access.pin = store.tip, pin
    kind: Any = type(owner)._snapshot_type  # type: ignore[attr-defined]
    made: SnapshotBlock = kind.__new__(kind)
    made._access, made._lens, made._owner = access, owner._lens, owner
    made._store, made._seq, made._name = store, pin.seq, name
    return made


class BlockOpener(Handle):
    """The store's handle, which names the public classes to make."""

    def snapshot(self, *, at: Any = None, max_staleness: Any = None) -> Any:
        """A frozen view of the present, or of the past `at` a sequence number or a time.

        With `max_staleness`, it shares the state of an open snapshot that was current so recently.

        Cost: constant. It keeps old versions on disk while it is open.
        """
        access = self._access
        tip: Tip = access.current()
        store = self._backend.store  # type: ignore[attr-defined]
        if max_staleness is None:
            pin: Pin = pin_present(tip, True) if at is None else store.retention.pin_at(at)
            return snapshot_of(self, store, pin, None)
        if at is not None:
            raise ValueError("give at or max_staleness, not both")
        pin = pin_recent(tip, seconds("max_staleness", max_staleness))
        return snapshot_of(self, store, pin, None)

    def _view(self, store: Any, pin: Pin, name: str) -> Any:
        return snapshot_of(self, store, pin, name)

    def transact(self, fn: Any, isolation: Any = "serializable", *, sync: Any = None) -> Any:
        """Run `fn(transaction)` and commit, again and again until it wins. Returns its result.

        Cost: a transaction for each attempt.
        """
        started: double = monotonic()
        result = run_once(self, fn, isolation, sync)
        if result is not _LOST:
            return result
        before_wait()
        retries = Retries(self._store)  # type: ignore[attr-defined]
        while result is _LOST:
            pause(retries.after_conflict(monotonic() - started))
            with retries.next_attempt():
                started = monotonic()
                result = run_once(self, fn, isolation, sync)
        return result

    def transaction(self, isolation: Any = "serializable", *, sync: Any = None) -> Any:
        """An optimistic transaction. A commit that loses raises ConflictError.

        Cost: constant. While it is open, other commits keep a copy of their keys.
        """
        return begin(self, isolation, sync)


def begin(owner: Handle, isolation: object, sync: object) -> CommitBlock:
    kind: Any = type(owner)._transaction_type  # type: ignore[attr-defined]
    made: CommitBlock = kind.__new__(kind)
    access = owner._access
    made._access = TransactionAccess(access.current(), isolation, sync)
    made._lens, made._owner = owner._lens, owner
    return made


def refuse_unstarted(result: Any, transaction: object) -> None:
    """An `async def` that was given the transaction would find it finished, if it ever ran."""
    is_coroutine = type(result) is _COROUTINE
    frame = result.cr_frame if is_coroutine else result.ag_frame
    for value in () if frame is None else list(frame.f_locals.values()):
        for each in value if type(value) is tuple else (value,):  # as in `*args`
            if each is transaction:
                if is_coroutine:
                    result.close()
                raise TypeError("transact cannot await an async function: use that of lsm.aio")


def run_once(owner: Handle, fn: Any, isolation: object, sync: object) -> object:
    transaction = begin(owner, isolation, sync)
    access = cast(TransactionAccess, transaction._access)
    try:
        result = fn(transaction)
        if type(result) is _COROUTINE or type(result) is _ASYNC_GENERATOR:
            refuse_unstarted(result, transaction)
        if access.pin is not None:
            access.commit()
    except ConflictError:
        if not access.lost:  # some other transaction's, raised through `fn`
            raise
        return _LOST
    finally:
        access.discard()
    return result
