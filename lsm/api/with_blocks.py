"""How snapshots and transactions begin and end. Compiled, since a short one costs little else."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from lsm.base.options import seconds

if TYPE_CHECKING:
    from lsm.access.direct import Frozen
    from lsm.access.transaction import Transacting
    from lsm.api.methods import Handle
    from lsm.state.loaded import Store
    from lsm.state.pins import Pin
    from lsm.state.tip import Core
else:
    from cython.cimports.lsm.access.direct import Frozen
    from cython.cimports.lsm.access.transaction import Transacting
    from cython.cimports.lsm.state.tip import Core


def _session_of(handle: Handle) -> Any:
    return handle._session


class Block(Handle):
    """Commits at the end of a `with` block, unless an exception ends it."""

    def commit(self) -> int:
        """Returns the commit's sequence number, or the last one if it wrote nothing."""
        return int(_session_of(self).commit())

    def __enter__(self) -> Self:
        _session_of(self).check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        session = _session_of(self)
        if kind is not None:
            session.discard()
        elif not session.finished:
            session.commit()


class Lease(Handle):
    """A snapshot, which is closed at the end of a `with` block."""

    if TYPE_CHECKING:
        _store: Store
        _name: str | None
        _seq: int

    def close(self) -> None:
        _session_of(self).close()

    def __enter__(self) -> Self:
        _session_of(self).check_open()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        _session_of(self).close()


def lease(owner: Handle, store: Any, pin: Pin) -> Lease:
    session: Frozen = Frozen.__new__(Frozen)
    session.core, session.pin = store.core, pin
    kind: Any = type(owner)._snapshot_type  # type: ignore[attr-defined]
    made: Lease = kind.__new__(kind)
    made._session, made._lens, made._owner = session, owner._lens, owner
    made._store, made._seq, made._name = store, pin.seq, pin.name
    return made


class Opener(Handle):
    """The store's handle, which names the public classes to make."""

    def snapshot(self, *, at: Any = None, max_staleness: Any = None) -> Any:
        """A frozen view of the present, or of the past `at` a sequence number or a time.

        With `max_staleness`, it shares the state of an open snapshot that was current so recently.
        """
        store = self._backend.store  # type: ignore[attr-defined]
        core: Core = store.core
        if max_staleness is None:
            pin: Pin = core.pin_present(True) if at is None else store.retention.pin_at(at)
            return lease(self, store, pin)
        if at is not None:
            raise ValueError("give at or max_staleness, not both")
        return lease(self, store, core.pin_recent(seconds("max_staleness", max_staleness)))

    def _view(self, store: Any, pin: Pin) -> Any:
        return lease(self, store, pin)

    def transaction(self, isolation: Any = "serializable", *, sync: Any = None) -> Any:
        """An optimistic transaction. A commit that loses raises ConflictError."""
        kind = self._transaction_type  # type: ignore[attr-defined]
        made: Block = kind.__new__(kind)
        made._session = Transacting(self._session.core, isolation, sync)
        made._lens, made._owner = self._lens, self
        return made
