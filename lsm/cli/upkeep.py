"""Commands that rewrite, check and copy a store."""

from __future__ import annotations

import errno
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import NoReturn

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.failures import DATA_LOST
from lsm.cli.notation import notations
from lsm.cli.terminal import conclude, counted, progress_bar, report, say, size, to_json


class _ToTerminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"lsm: {record.getMessage()}")


@contextmanager
def _warnings_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("lsm"), _ToTerminal()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@click.command()
@options.store
@options.key_range
@options.keyspace
@options.in_hex
@options.as_json
def compact(
    store: str,
    start: str | None,
    stop: str | None,
    keyspace: str | None,
    in_hex: bool,
    as_json: bool,
) -> None:
    """Rewrite the store, dropping all that no one can read."""
    with stores.writing(store) as db, progress_bar("compacting") as progress:
        target = stores.keyspace_of(db, keyspace)
        keys, _ = notations(target, in_hex)
        before = db.stats().disk_bytes
        target.compact(keys.parse_bound(start), keys.parse_bound(stop), progress=progress)
        after = db.stats().disk_bytes
    sentence = f"compacted: {size(before)} on disk before, {size(after)} now"
    conclude(as_json, sentence, disk_bytes_before=before, disk_bytes=after)


@click.command()
@options.store
@click.option("--max-bytes", type=options.size, help="Rewrite about this much at most, as 500MB.")
@options.as_json
def vacuum(store: str, max_bytes: int | None, as_json: bool) -> None:
    """Rewrite only the tables that are known to hold garbage."""
    # Without threads, or they would do some of the work uncounted and past the limit.
    with stores.writing(store, background=False) as db, progress_bar("vacuuming"):
        freed = db.vacuum(max_bytes)
    conclude(as_json, f"freed {size(freed)}", freed_bytes=freed)


@click.command()
@options.store
@options.as_json
def verify(store: str, as_json: bool) -> None:
    """Read and check every file, and name each that is damaged."""
    try:
        with stores.reading(store) as db, progress_bar("verifying") as progress, _warnings_shown():
            db.verify(progress=progress)
            seq = db.seq
    except lsm.CorruptionError as error:
        _fail_with_all_damage(store, error, as_json)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        _fail_with_all_damage(store, error, as_json)
    conclude(as_json, f"ok: no damage, up to commit {seq}", ok=True, seq=seq)


def _fail_with_all_damage(store: str, first: Exception, as_json: bool) -> NoReturn:
    from lsm.rescue.inspection import damaged_files  # --help need not load the engine

    with progress_bar("looking for more damage") as progress:
        faults = damaged_files(store, progress)
    if isinstance(first, lsm.CorruptionError) and all(first.path != each.path for each in faults):
        faults.append(first)
    if not faults:
        raise first
    if as_json:
        damage = [{"file": f.path, "offset": f.offset, "message": str(f)} for f in faults]
        report(to_json({"ok": False, "damage": damage}))
    for fault in faults[:-1]:
        say(f"lsm: {fault}")
    raise faults[-1]


@click.command()
@options.store
@click.argument("into", type=click.Path())
@click.option("--strict", is_flag=True, help="Exit with status 3 if anything was lost.")
@options.as_json
def repair(store: str, into: str, strict: bool, as_json: bool) -> None:
    """Salvage what is readable into a new store.

    STORE is never changed, and must not be open for writing. The report says what was lost.
    """
    with progress_bar("repairing") as progress:
        outcome = lsm.repair(store, into, progress=progress)
    if as_json:
        fields = asdict(outcome, dict_factory=_with_bytes_in_hex)
        report(to_json({"complete": outcome.complete, **fields}))
    else:
        for line in str(outcome).split("\n"):
            report(line)
    if not outcome.complete:
        sys.stdout.flush()
        say(f"lsm: warning: data was lost, so {into} is not a whole copy: keep {store}")
        if strict:
            sys.exit(DATA_LOST)


def _with_bytes_in_hex(fields: list[tuple[str, object]]) -> dict[str, object]:
    return {name: value.hex() if isinstance(value, bytes) else value for name, value in fields}


@click.command()
@options.store
@click.argument("into", type=click.Path())
@click.option("--copy", is_flag=True, help="Copy every file, and make no hard links.")
@options.as_json
def backup(store: str, into: str, copy: bool, as_json: bool) -> None:
    """Copy and check the store, even while it is written to.

    INTO, an empty or missing directory, becomes a store of its own. On the same file system its
    files are hard links, unless you pass --copy. A damaged store leaves no backup.
    """
    from lsm.engine.checkpoint import checkpoint  # it loads the engine, which --help need not

    with stores.reading(store) as db, progress_bar("copying") as progress:
        links = checkpoint(db._store, into, progress, link=not copy, check=True)
        seq = db.seq
    if links:
        say(
            f"lsm: made {counted(links, 'hard link')}, so damage to the store's files is damage to"
            " the backup too; --copy makes none"
        )
    sentence = f"backed up to {into}, up to commit {seq}"
    conclude(as_json, sentence, path=into, seq=seq, hard_links=links)
