"""The store's errors. Failures of the operating system stay `OSError`."""

from __future__ import annotations


class Error(Exception):
    """The base of every error of the store."""


class ClosedError(Error):
    """The store, snapshot, batch, transaction or keyspace is no longer open."""


class LockedError(Error):
    """Another writer has the store open, or holds a lock and has stopped."""


class ReadOnlyError(Error):
    """A write to a store that was opened with `read_only=True`."""


class CorruptionError(Error):
    """Data is damaged or missing. `path` and `offset` say where."""

    def __init__(self, reason: str, path: str = "", offset: int = 0) -> None:
        super().__init__(f"{path}, offset {offset}: {reason}" if path else reason)
        self.path = str(path)
        self.offset = offset


class FormatError(Error):
    """The directory is not a store, or is one of a newer format."""


class ConflictError(Error):
    """A transaction lost to another commit, and wrote nothing. It is safe to run it again."""


class SnapshotTooOldError(Error):
    """The state that was asked for has been collected."""


class ReentrantCallError(Error, RuntimeError):
    """A signal handler, finalizer or callback made a call that cannot run within the one that it
    interrupted. Nothing was changed, and the same call will work once that one has returned.
    """
