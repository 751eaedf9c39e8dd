"""Commands about the past: named snapshots, a key's versions, and the change feed."""

from __future__ import annotations

import sys
from dataclasses import asdict
from itertools import takewhile
from typing import Any

import click

import lsm
from lsm.cli import options, reports, stores
from lsm.cli.failures import Failure, NotFound, PastGone
from lsm.cli.notation import Notation, notations
from lsm.cli.terminal import (
    draw,
    duration,
    moment,
    printable,
    report,
    say,
    table,
    to_json,
    write_lines,
)


@click.group()
def snapshot() -> None:
    """Create, list and drop named snapshots."""


@snapshot.command()
@options.store
@click.argument("name")
@options.at
@click.option("--replace", is_flag=True, help="Move the snapshot if it exists.")
def create(store: str, name: str, at: str | None, replace: bool) -> None:
    """Keep the present state, or a past one, under a name."""
    with stores.writing(store) as db, stores.state_at(db, at) as state:
        names = stores.snapshot_names(db)
        if name in names and not replace:
            raise Failure(f"snapshot {name!r} exists: --replace moves it")
        point = None if at is None else state.seq if at in names else stores.point_in_past(db, at)
        db.create_snapshot(name, at=point, replace=replace)
        report(f"snapshot {name!r} keeps commit {state.seq}")


@snapshot.command("list")
@options.store
@options.as_json
def list_(store: str, as_json: bool) -> None:
    """List the named snapshots, oldest first."""
    with stores.reading(store) as db:
        named = [each for each in db.snapshots() if each.name is not None]
    if as_json:
        write_lines(to_json(asdict(each)) for each in named)
    elif named:
        rows = table("name", ">commit", ">age")
        for each in named:
            rows.add_row(printable(str(each.name)), str(each.seq), duration(each.age))
        draw(rows)


@snapshot.command()
@options.store
@click.argument("name")
def drop(store: str, name: str) -> None:
    """Release a snapshot, so that what only it reads can go."""
    with stores.writing(store) as db:
        if name not in (names := stores.snapshot_names(db)):
            raise NotFound(f"snapshot {name!r} not found; the store has {stores.listed(names)}")
        db.drop_snapshot(name)


@click.command()
@options.store
@click.argument("key")
@options.at
@options.keyspace
@options.in_hex
@options.as_json
def history(
    store: str, key: str, at: str | None, keyspace: str | None, in_hex: bool, as_json: bool
) -> None:
    """List the stored versions of a key, newest first.

    Each line is a sequence number, a kind and a value. --at leaves out later versions.
    """
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        view = stores.keyspace_of(db, keyspace)
        keys, values = notations(view, in_hex)
        versions = [each for each in view.history(keys.parse(key)) if each.seq <= state.seq]
    if not versions:
        raise NotFound(f"key {key!r} not found")
    for seq, kind, value in versions:
        if as_json:
            write_lines([to_json({"seq": seq, "kind": kind} | values.fields(value))])
        else:
            write_lines(
                [f"{seq}\t{kind}" + ("" if kind == "delete" else f"\t{values.show(value)}")]
            )


@click.command()
@options.store
@click.option("--since", metavar="WHEN", help="As for --at.  [default: as far back as is kept]")
@options.at
@click.option("--follow", "-f", is_flag=True, help="Then wait for more, until Ctrl-C.")
@click.option("--timeout", type=options.duration, help="Stop following after this long with none.")
@options.keyspace
@options.in_hex
@options.as_json
def changes(
    store: str,
    since: str | None,
    at: str | None,
    follow: bool,
    timeout: float | None,
    keyspace: str | None,
    in_hex: bool,
    as_json: bool,
) -> None:
    """List what was committed after a point, oldest first.

    Each line is a sequence number, a kind, a keyspace (- for the store's own), a key and a value.
    --at leaves out later commits.
    """
    if follow and at is not None:
        raise Failure("--at ends the list, and --follow does not: give one of them")
    if timeout is not None and not follow:
        raise Failure("--timeout is how long to wait for more: add --follow")
    line = _change_json if as_json else _change_text
    with stores.reading(store) as db:
        with _start_of_changes(db, since) as first, stores.state_at(db, at) as last:
            if keyspace is not None and keyspace not in first.keyspaces():
                stores.keyspace_of(last, keyspace)
            feed = db.changes(first.seq, follow=follow, timeout=timeout)
        with feed:
            for change in takewhile(lambda change: follow or change.seq <= last.seq, feed):
                if keyspace in (None, change.keyspace):
                    write_lines([line(change, *_notations_of(db, change, in_hex))])
                if follow and not feed.wait(0):
                    sys.stdout.flush()


def _notations_of(db: lsm.DB, change: lsm.Change, in_hex: bool) -> tuple[Notation, Notation]:
    """After a drop, a keyspace's name may come back with other codecs."""
    if change.keyspace is None:
        return notations(db, in_hex)
    partition = db._store.catalog.find(change.keyspace, change.seq - change.dropped)
    assert partition is not None  # the feed holds it
    return Notation("key", partition.keys, in_hex), Notation("value", partition.values, in_hex)


def _start_of_changes(db: lsm.DB, since: str | None) -> lsm.Snapshot:
    oldest, keeps_history = db.watermark, db.stats().keep_history > 0
    no_history = "this store keeps no history: lsm configure --keep-history 1d starts to keep it"
    if since is not None:
        try:
            return stores.state_at(db, since)
        except PastGone as error:
            if oldest > 0:  # or else it is from before the first commit, and nothing is gone
                raise PastGone(
                    f"the changes up to commit {oldest} are gone, and --since {oldest} lists the"
                    " rest; lsm configure --keep-history keeps more of the past"
                    if keeps_history or oldest < db.seq
                    else f"the changes since {since!r} are gone, as {no_history}"
                ) from error
    elif oldest == db.seq and not keeps_history:
        say(f"lsm: {no_history}")
    return db.snapshot(at=oldest)


def _change_json(change: lsm.Change, keys: Notation, values: Notation) -> str:
    record: dict[str, Any] = {"seq": change.seq, "kind": change.kind, "keyspace": change.keyspace}
    record |= keys.fields(change.key)
    if change.kind == "delete_range":
        record |= keys.fields(change.stop, "stop") | {"dropped": change.dropped}
    elif change.kind != "delete":
        record |= values.fields(change.value)
    times = {"time": change.time, "expires": change.expires}
    return to_json(record | {name: time for name, time in times.items() if time is not None})


def _change_text(change: lsm.Change, keys: Notation, values: Notation) -> str:
    cells = [str(change.seq), change.kind, printable(change.keyspace or "-")]
    if change.kind == "delete_range":
        cells += ["(open)" if end is None else keys.show(end) for end in (change.key, change.stop)]
    else:
        cells.append(keys.show(change.key))
    if change.kind in ("put", "append"):
        cells.append(values.show(change.value))
    if change.expires is not None:
        cells.append(f"expires {moment(change.expires)}")
    return "\t".join(cells + ["keyspace dropped"] * change.dropped)


@click.command()
@options.store
@click.option("--keep-history", type=options.duration, help="Keep the past readable this long.")
@click.option("--gc", type=click.Choice(["watermark", "interval"]), help="What snapshots keep.")
@click.option(
    "--max-versions", type=click.IntRange(0), metavar="N", help="Cap on a key's versions; 0: none."
)
def configure(store: str, **given: Any) -> None:
    """Set how much of the past is kept, making the store if needed."""
    settings = {name: value for name, value in given.items() if value is not None}
    if not settings:
        raise Failure("give --keep-history, --gc or --max-versions; lsm stats shows their values")
    if settings.get("max_versions") == 0:
        settings["max_versions"] = None
    with stores.creating(store, **settings) as (db, _):
        report(reports.retention(db.stats()))
