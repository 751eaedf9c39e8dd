"""Takes the writers' lock on the right file LOCK, or says why it cannot be had."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from contextlib import suppress

from lsm.base.process import Descriptor
from lsm.base.threads import monotonic, pause
from lsm.base.waiting import abandonment
from lsm.disk.directory import Directory
from lsm.disk.fs import needing
from lsm.disk.lock_file import BARRIER_BYTE, LOCK
from lsm.disk.owners import inherit
from lsm.errors import Error, LockedError

MOST_LOCK_FILES = 10  # that one attempt to open may find replaced


class CannotShareError(Error, OSError):
    """The system or the file system does not let processes share a store."""


def lock_store(
    directory: Directory, timeout: float | None, share: Callable[[], bool] | None = None
) -> None:
    """Take the writers' lock. A shared writer then comes in by `share`, which may raise
    LockedError, and otherwise answers as `claim_lock_file` does.
    """
    if share and (reason := directory.system.why_not_shared(directory.place())):
        raise CannotShareError(errno.ENOTSUP, f"cannot share the store: {reason}", directory.path)
    directory.learn_file_system()
    deadline = monotonic() + (timeout or 0)
    while True:
        try:
            return _try_lock(directory, share)
        except LockedError:
            if monotonic() >= deadline or abandonment.get():
                raise
        directory.unlock()
        pause(0.005)


def _try_lock(directory: Directory, share: Callable[[], bool] | None) -> None:
    for _ in range(MOST_LOCK_FILES):
        directory.unlock()
        if not directory.exists(directory.place(LOCK)):
            _make_lock_file(directory)
        # Opened each time: the holder may remove the store, or replace LOCK, while we wait.
        lock = directory.open_lock_file()
        if not directory.try_lock(lock.fileno(), exclusive=share is None):
            raise locked(directory)
        if share is None:
            lock.announce()
        else:
            with needing("F_OFD_SETLK, for sharing", directory.path, CannotShareError):
                directory.seats().are_any_taken()
        if share() if share else claim_lock_file(directory):
            return
    raise directory.refusal()


def _make_lock_file(directory: Directory) -> None:
    """It is the model for every later file, so it gets its owner and mode before its name."""
    manifests, temporary = directory.listing().numbers["manifest"], directory.name(0, "tmp")
    is_given_away = os.geteuid() == 0 != directory.system.stat(directory.place()).st_uid
    if manifests or is_given_away:
        with suppress(OSError):  # another opener is at it, or there are no links here
            directory.remove(temporary)
            with Descriptor(directory.system.create(temporary)) as fd:
                model = directory.name(max(manifests, default=0), "manifest")
                inherit(directory.system, fd, model, directory.place())
            directory.link(temporary, directory.place(LOCK))
        with suppress(OSError):
            directory.remove(temporary)


def claim_lock_file(directory: Directory) -> bool:
    """For the only writer. False if LOCK is another file by now, and must be locked afresh.

    A copy that was made with hard links has the same LOCK as its original, so whichever is
    opened first takes one of its own.
    """
    lock = directory.lock_file
    if lock.is_in_place() and lock.has_other_names():
        temporary = directory.name(0, "tmp")
        with suppress(OSError):  # a full disk must not stop an open
            directory.remove(temporary)
            with Descriptor(directory.create(temporary)) as fd:
                directory.write_all(fd, lock.notes(), 0)
            directory.seats().wipe()  # so that readers look for the new one
            directory.rename(temporary, directory.place(LOCK))
    return lock.is_in_place()


def locked(directory: Directory) -> LockedError:
    seats = directory.seats()
    with suppress(OSError):
        if seats.is_another_stores():
            return LockedError(
                f"{directory.path} has the same file LOCK as another store, which is open for"
                " writing: it was copied with links. Close the other store to open this one"
            )
        if seats.are_any_taken() and seats.origin().lifetime and not seats.is_current():
            return LockedError(
                f"{directory.path}/LOCK was overwritten while the store was open for writing:"
                " close every handle, and then open it again"
            )
    if os.getpid() in (pids := seats.pids()):
        who = "in this process (did a notebook cell run twice?)"
    else:
        who = f"in process {', '.join(map(str, pids[:8]))}" if pids else "elsewhere"
    return LockedError(
        f"{directory.path} is open for writing {who}: close() that handle, wait for it with"
        " timeout=, open every writer with shared=True, or try read_only=True"
    )


def without_writer(directory: Directory) -> Descriptor:
    """Keeps writers out until it is closed."""
    try:
        lock = Descriptor(directory.system.open(directory.place(LOCK)), private=True)
    except (FileNotFoundError, NotADirectoryError):
        return Descriptor(-1)
    try:
        with suppress(OSError):  # then no one can share the store either
            directory.system.try_lock_byte(lock.fileno(), BARRIER_BYTE, exclusive=False)
        if directory.try_lock(lock.fileno(), exclusive=False) and not directory.has_writer():
            return lock
        raise LockedError(f"{directory.path} is open for writing: close it to repair it")
    finally:
        del lock  # or a traceback would keep it
