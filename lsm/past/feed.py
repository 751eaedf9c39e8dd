"""The change feed: it reads the commits up to the last, and may then wait for more."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from operator import index
from typing import Self

from lsm.base.options import Duration, seconds
from lsm.base.threads import monotonic
from lsm.disk.lock_file import LOCK
from lsm.disk.seats import watch_board
from lsm.errors import ClosedError, SnapshotTooOldError
from lsm.past.changes import Change, decoded, rows_between
from lsm.past.spill import Row
from lsm.past.vigil import Vigil
from lsm.state.loaded import LoadedStore, closed
from lsm.state.pinning import pin_present
from lsm.state.pins import Pin

LOOK_AGAIN = 0.5  # seconds, for what the board does not show
LOOK_AGAIN_WITHOUT_BOARD = 0.05
LET_GO_EVERY = 64  # commits, within a backlog


class _Lookout:
    """Keeps a handle up with the writers. `refresh` is for one that does not do so by itself."""

    def __init__(self, store: LoadedStore, refresh: Callable[[], None] | None) -> None:
        self._store, self._refresh = store, refresh
        self.vigil = Vigil(store.tip, store.peers.board if store.peers.may_write else None)
        self._refresh_due = -inf

    def last_seq(self) -> int:
        store, vigil = self._store, self.vigil
        store.tip.check_open()
        if store.options.read_only and vigil.board is None:
            vigil.board = watch_board(store.directory.system, store.directory.place(LOCK))
        has_news = vigil.note_board()  # first, so that a later commit ends the next wait
        if self._refresh is None:
            store.tip.look()
        elif has_news or monotonic() >= self._refresh_due:
            self._refresh()
            self._refresh_due = monotonic() + self.patience
        return store.tip.seq

    @property
    def patience(self) -> float:
        board = self.vigil.board
        is_blind = self._store.options.read_only and (board is None or not board.publishes)
        return LOOK_AGAIN_WITHOUT_BOARD if is_blind else LOOK_AGAIN


class _Backlog:
    """The rows of some commits, read one ahead so as to know when a commit is whole."""

    def __init__(self, store: LoadedStore, since: int, is_held: bool) -> None:
        view, self.through = store.tip.capture(False)
        manifest = view.manifest
        if not is_held and since < min(manifest.watermark, manifest.flushed_seq):
            raise SnapshotTooOldError(
                f"a writer has collected the changes after commit {since}, which this handle"
                " did not hold: keep them with keep_history or a named snapshot"
            )
        self.read_through = since  # the last commit whose rows have all been taken
        self._rows = rows_between(view, since, self.through)
        self._ahead: Row | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Row:
        row = self._ahead or next(self._rows, None)
        ahead = self._ahead = next(self._rows, None)
        self.read_through = self.through if ahead is None else ahead[0] - 1
        if row is None:
            raise StopIteration
        return row


def _start(store: LoadedStore, since: int | None, follow: bool) -> tuple[Pin, int]:
    """A feed's first pin, and its first position."""
    tip = store.tip
    if since is None and follow:
        pin = pin_present(tip, False, True)
        return pin, pin.seq
    try:
        pin = store.retention.pin_at(since, feed=True)
        return pin, pin.seq
    except SnapshotTooOldError:
        if not (follow and tip.pins.keeps_all) or since is None:
            raise
        # Other processes commit between a look at `seq` and this call. Until those commits are
        # flushed, the memtables have every one of them.
        return pin_present(tip, False, True), index(since)


class Feed:
    """What `changes` returns: an iterator of `Change`, for one reader at a time.

    It holds the watermark until it ends, is closed or is dropped. One that follows holds only the
    commits that it has yet to deliver. Any thread may call `wait` and `close`.
    """

    def __init__(
        self,
        store: LoadedStore,
        since: int | None,
        owner: object,
        *,
        follow: bool,
        timeout: float | None,
        refresh: Callable[[], None] | None,
    ) -> None:
        self._store, self._owner, self._timeout = store, owner, timeout
        self._lookout = _Lookout(store, refresh) if follow else None
        if self._lookout is not None and isinstance(since, int) and since > store.tip.seq:
            self._lookout.last_seq()
        pin, self._position = _start(store, since, follow)
        self._held = self._position
        try:
            self._read_on(is_pinned=pin.seq == self._position)
        except BaseException:
            pin.release()
            raise
        self._pin: Pin | None = pin
        self._ended = self._failed = self._busy = False

    @property
    def position(self) -> int:
        """The last commit that it has delivered whole: the `since` from which to resume."""
        return self._position

    def wait(self, timeout: Duration | None = None) -> bool:
        """Wait until `next` need not wait for a commit: there is a change, or the feed has ended.

        It takes no change, and returns False after `timeout`. So `wait(0)` only asks.

        Cost: a look at memory every 2 ms, without the GIL.
        """
        deadline = monotonic() + (inf if timeout is None else seconds("timeout", timeout))
        lookout = self._lookout
        try:
            while lookout is not None and not self._ended:
                position = self._position
                if position < self._through or lookout.last_seq() != position:
                    break
                if (left := deadline - monotonic()) <= 0:
                    return False
                self._hold(position)  # anew, or it would hold back the clock, or files
                lookout.vigil.keep(position, min(left, lookout.patience))
        except Exception:
            if not self._is_over():
                raise
        return True

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        if self._failed:
            raise ClosedError("the change feed was ended by an earlier error")
        if self._busy:
            raise ValueError("the change feed is already running in another thread")
        try:
            self._busy = True
            while not self._ended:
                if self._lookout is not None and not self.wait(self._timeout):
                    break
                change = None if self._ended else self._step()
                if change is not None and not self._ended:
                    return change
                if self._lookout is None:
                    break
        finally:
            self._busy = False
        self.close()
        raise StopIteration

    def close(self) -> None:
        """End the feed, and any wait for it. Twice is fine. Cost: constant."""
        self._ended = True
        if self._lookout is not None:
            self._lookout.vigil.ended = True
        self._backlog: _Backlog | None = None
        self._changes: Iterator[Change] = iter(())
        self._pin = self._owner = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _step(self) -> Change | None:
        try:
            self._store.tip.check_open()
            if self._lookout is not None and self._position == self._through:
                self._read_on()
            backlog, change = self._backlog, next(self._changes, None)
            if backlog is not None and not self._ended:
                position = backlog.read_through
                if self._lookout and (
                    position == self._through or position >= self._held + LET_GO_EVERY
                ):
                    self._hold(position if change is None else min(position, change.seq))
                self._position = position
            return change
        except BaseException as error:
            self._failed = not (isinstance(error, Exception) and self._is_over())
            self.close()
            if self._failed:
                raise
            return None

    def _read_on(self, *, is_pinned: bool = True) -> None:
        is_held = is_pinned and not self._store.options.read_only
        backlog = self._backlog = _Backlog(self._store, self._position, is_held)
        self._changes, self._through = decoded(self._store, backlog), backlog.through

    def _hold(self, seq: int) -> None:
        """Let go of the states before `seq`. Where it cannot be pinned, the old pin still does."""
        self._held = seq
        with suppress(SnapshotTooOldError):
            self._pin = self._store.retention.pin_at(seq, feed=True)
        if self._ended:  # meanwhile, by another thread
            self._pin = None

    def _is_over(self) -> bool:
        """Closing the store ends a following feed as closing the feed does."""
        return self._ended or (self._lookout is not None and self._store.tip.refusal is closed)
