"""What `transact` does between its attempts."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

from lsm.base.threads import monotonic
from lsm.state.loaded import LoadedStore
from lsm.upkeep.priority import favouring

FAVOUR_AFTER = 4  # conflicts in a row
FIRST_BACKOFF = 50e-6


class Retries:
    """Back off at random after a conflict. After several, have other writers wait for us."""

    def __init__(self, store: LoadedStore) -> None:
        self._store = store
        self._conflicts = 0
        self._longest = 0.0

    def after_conflict(self, seconds: float) -> float:
        """An attempt has lost after so many seconds. Returns how long to pause."""
        self._conflicts += 1
        self._longest = max(self._longest, seconds)
        # Random enough, and a seeded program's numbers stay the same.
        jitter = monotonic() * 1e4 % 1
        return 0 if self.is_favoured else jitter * FIRST_BACKOFF * 2.0**self._conflicts

    @property
    def is_favoured(self) -> bool:
        return self._conflicts >= FAVOUR_AFTER

    def next_attempt(self) -> AbstractContextManager[None]:
        if not self.is_favoured:
            return nullcontext()
        patience = (4 * self._longest + 0.05) * (1 + self._conflicts - FAVOUR_AFTER)
        return favouring(self._store, patience)
