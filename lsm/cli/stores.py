"""Opening a store for a command, and finding a state or a keyspace in it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

import lsm
from lsm.api.db import open_shared_if_possible
from lsm.cli.failures import Failure, PastGone
from lsm.cli.notation import with_all_digits
from lsm.cli.options import duration


def _open(path: str, **options: Any) -> lsm.DB:
    try:
        return (lsm.open if options.get("read_only") else open_shared_if_possible)(path, **options)
    except lsm.LockedError as error:
        raise Failure(
            f"{path} is locked by another writer; only commands that read work beside one that"
            f" is not shared. {error}"
        ) from None


def reading(path: str) -> lsm.DB:
    return _open(path, read_only=True)


def writing(path: str, *, background: bool = True) -> lsm.DB:
    return _open(path, create=False, background=background)


@contextmanager
def creating(
    path: str, keyspace: str | None = None, keys: Any = None, values: Any = None, **settings: Any
) -> Iterator[tuple[lsm.DB, lsm.DB | lsm.Keyspace]]:
    """The store, and where in it to write. What is made for a command that fails goes again."""
    if keyspace is None and (keys or values):
        raise Failure("only a keyspace has codecs: add --keyspace NAME")
    root = Path(path).resolve()
    missing = [each for each in (root, *root.parents) if not each.exists()]
    was_vacant = bool(missing) or (root.is_dir() and not any(root.iterdir()))
    with _open(path, **settings) as db:
        seq, names = db.seq, db.keyspaces()
        try:
            yield db, db if keyspace is None else db.keyspace(keyspace, keys=keys, values=values)
        except BaseException:
            with suppress(OSError, lsm.Error):  # the failure that brought us here matters more
                db.close()
                with lsm.open(path, create=False) as alone:  # or it may be another writer's
                    if alone.seq == 0 and was_vacant:
                        _remove_store(root, missing)
                    elif alone.seq == seq:
                        for name in set(alone.keyspaces()).difference(names):
                            alone.drop_keyspace(name)
            raise


def _remove_store(root: Path, made_for_it: list[Path]) -> None:
    for file in root.iterdir():
        file.unlink()
    for directory in made_for_it:
        directory.rmdir()


def keyspace_of(state: lsm.DB | lsm.Snapshot, name: str | None) -> Any:
    """Never makes one."""
    if name is None:
        return state
    if name not in (names := state.keyspaces()):
        raise Failure(f"there is no keyspace {name!r}; the store has {listed(names)}")
    return with_all_digits(state.keyspace(name))


def listed(names: list[str], most: int = 12) -> str:
    return ", ".join([*map(repr, names[:most]), *["..."] * (len(names) > most)]) or "none"


def snapshot_names(db: lsm.DB) -> list[str]:
    return [each.name for each in db.snapshots() if each.name is not None]


def state_at(db: lsm.DB, when: str | None) -> lsm.Snapshot:
    """A snapshot's name comes first, should it also read as a number or a time."""
    if when is None:
        return db.snapshot()
    if when in snapshot_names(db):
        return db.open_snapshot(when)
    try:
        return db.snapshot(at=point_in_past(db, when))
    except lsm.SnapshotTooOldError as error:
        raise PastGone(f"{error}; lsm configure --keep-history keeps more of the past") from None


def point_in_past(db: lsm.DB, when: str) -> int | datetime:
    if when.isascii() and when.isdigit():
        return int(when)
    try:
        if when.endswith(" ago"):
            return datetime.now(UTC) - timedelta(seconds=duration(when.removesuffix(" ago")))
        return datetime.fromisoformat(when)
    except (ValueError, OverflowError, click.BadParameter):
        raise Failure(
            f"{when!r} is not a sequence number, a time such as 2025-01-31T09:30 or '10m ago',"
            f" or a snapshot; the store has {listed(snapshot_names(db))}"
        ) from None
