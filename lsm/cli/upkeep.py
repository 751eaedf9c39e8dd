"""Commands that rewrite, check and copy a store."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.notation import notations
from lsm.cli.terminal import printable_lines, progress_bar, report, say, size, to_json, write_lines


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


def _conclude(as_json: bool, sentence: str, **facts: object) -> None:
    if as_json:
        write_lines([to_json(facts)])
    else:
        report(sentence)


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
    _conclude(as_json, sentence, disk_bytes_before=before, disk_bytes=after)


@click.command()
@options.store
@click.option("--max-bytes", type=options.size, help="Rewrite about this much at most, as 500MB.")
@options.as_json
def vacuum(store: str, max_bytes: int | None, as_json: bool) -> None:
    """Rewrite only the tables that are known to hold garbage."""
    # Without threads, or they would do some of the work uncounted and past the limit.
    with stores.writing(store, background=False) as db, progress_bar("vacuuming"):
        freed = db.vacuum(max_bytes)
    _conclude(as_json, f"freed {size(freed)}", freed_bytes=freed)


@click.command()
@options.store
@options.as_json
def verify(store: str, as_json: bool) -> None:
    """Read and check every file."""
    with stores.reading(store) as db, progress_bar("verifying") as progress, _warnings_shown():
        db.verify(progress=progress)
        seq = db.seq
    _conclude(as_json, f"ok: no damage, up to commit {seq}", ok=True, seq=seq)


@click.command()
@options.store
@click.argument("into", type=click.Path())
@options.as_json
def repair(store: str, into: str, as_json: bool) -> None:
    """Salvage what is readable into a new store.

    STORE is never changed. The report says what was lost.
    """
    with progress_bar("repairing") as progress:
        outcome = lsm.repair(store, into, progress=progress)
    if as_json:
        fields = asdict(outcome, dict_factory=_with_bytes_in_hex)
        write_lines([to_json({"complete": outcome.complete, **fields})])
    else:
        write_lines([printable_lines(str(outcome))])


def _with_bytes_in_hex(fields: list[tuple[str, object]]) -> dict[str, object]:
    return {name: value.hex() if isinstance(value, bytes) else value for name, value in fields}


@click.command()
@options.store
@click.argument("into", type=click.Path())
@options.as_json
def backup(store: str, into: str, as_json: bool) -> None:
    """Copy the store, even while an application writes to it.

    INTO, an empty or missing directory, becomes a store of its own. On the same file system its
    tables are hard links.
    """
    with stores.reading(store) as db, progress_bar("copying") as progress:
        db.checkpoint(into, progress=progress)
        seq = db.seq
    _conclude(as_json, f"backed up to {into}, up to commit {seq}", path=into, seq=seq)
