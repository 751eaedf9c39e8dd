"""One handle for each store and process, where a framework makes many objects for one store.

zarr copies a store to change its mode, and Dask unpickles one for each task. They close no copy,
so a handle ends with its last reference. But a worker has none between two tasks, and to open a
store replays its log. So there the handle is kept for a while.
"""

from __future__ import annotations

import os
from contextlib import suppress
from threading import RLock
from typing import Any
from weakref import WeakValueDictionary

from lsm.api.db import DB, open_shared_if_possible
from lsm.base.options import Settings
from lsm.base.threads import monotonic, pause, start_thread

SAVED_OPTIONS = tuple(Settings.field_types)
KEPT_FOR = 5.0  # seconds. Until then a plain writer, or a repair, finds the store locked


class Handle:
    """An open store, shared by the objects that refer to this one."""

    def __init__(self, db: DB) -> None:
        self.db = db
        self.kept_until = 0.0


_handles: WeakValueDictionary[object, Handle] = WeakValueDictionary()
_lock: RLock  # so that two threads do not both open a store. It guards `_kept` too
_kept: set[Handle]


def _start_afresh() -> None:
    global _lock, _kept
    _lock, _kept = RLock(), set()


_start_afresh()
os.register_at_fork(after_in_child=_start_afresh)


def find(path: str, options: dict[str, Any], *, if_new: dict[str, Any]) -> Handle:
    """Options that the store saves are not the handle's, so they do not call for another."""
    if options["read_only"]:
        options = {**options, "shared": True}  # which keeps it current, beside any kind of writer
    saved = {name: options[name] for name in SAVED_OPTIONS if name in options}
    own = {"shared": True, **options, "create": None}.items() - saved.items()

    def key() -> object:  # a directory that was removed and made again is another store
        status = os.stat(path)
        return status.st_dev, status.st_ino, frozenset(own)

    with _lock:
        handle = None
        with suppress(FileNotFoundError):
            handle = _handles.get(key())
        if handle is None or handle.db.closed or _is_outdone(handle, options):
            is_new = not (os.path.isdir(path) and os.listdir(path))
            handle = Handle(open_shared_if_possible(path, **(if_new if is_new else {}) | options))
            _handles[key()] = handle
        elif saved:
            Settings(**saved)  # checked as `open` checks them
            if not options["read_only"]:
                handle.db._writer.configure(saved)
        return handle


def _is_outdone(handle: Handle, options: dict[str, Any]) -> bool:
    """Whether it fell back to a plain writer, and sharing is now asked for."""
    return bool(options.get("shared")) and not handle.db._store.options.shared


def keep_awhile(handle: Handle) -> None:
    """Not a plain writer, which would lock the other workers out."""
    if handle.db._store.options.shared:
        with _lock:
            handle.kept_until = monotonic() + KEPT_FOR
            if _kept or start_thread("lsm-handles", _let_go_in_time):
                _kept.add(handle)


def stop_keeping(path: str) -> None:
    with _lock:
        ended = [each for each in _kept if each.db.path == os.path.realpath(path)]
        _kept.difference_update(ended)


def _let_go_in_time() -> None:
    while _let_go_of_the_overdue():
        pause(KEPT_FOR / 10)


def _let_go_of_the_overdue() -> bool:
    """They close as this returns, outside the lock. False once none is kept."""
    with _lock:
        ended = [each for each in _kept if each.kept_until <= monotonic()]
        _kept.difference_update(ended)
        return bool(_kept)
