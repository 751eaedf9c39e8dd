"""Commands that find a bad change, and take it back."""

from __future__ import annotations

from typing import Any

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.notation import Notation, notations
from lsm.cli.terminal import conclude, printable, to_json, write_lines


@click.command()
@options.store
@click.argument("old")
@click.argument("new", required=False)
@click.option("--prefix", metavar="KEY", help="Only keys that start so.")
@options.key_range
@options.keyspace
@options.in_hex
@options.as_json
def diff(
    store: str,
    old: str,
    new: str | None,
    prefix: str | None,
    start: str | None,
    stop: str | None,
    keyspace: str | None,
    in_hex: bool,
    as_json: bool,
) -> None:
    """List the keys that differ between two states.

    A state is a snapshot's name, a sequence number, an ISO time or '10m ago'. NEW is the present
    if it is left out. Each line is a kind, a keyspace (- for the store's own), a key, and the old
    value, the new one or both. Without --keyspace or bounds, it covers every keyspace.
    """
    from lsm.past.diff import Differences, KeyRange  # the engine, which --help need not load

    line = _as_json if as_json else _as_text
    with stores.reading(store) as db, stores.state_at(db, old) as a, stores.state_at(db, new) as b:
        names = [keyspace]
        if (keyspace, prefix, start, stop) == (None, None, None, None):
            names += sorted({*a.keyspaces(), *b.keyspaces()})
        for name in names:
            before, after = _views(a, b, name)
            was, now = notations(before, in_hex), notations(after, in_hex)
            keys = KeyRange(name, *map(now[0].parse_bound, (start, stop, prefix)))
            found = Differences(db._store, a._access, b._access, keys, after._lens, db)
            write_lines(line(each, *(was if each.kind == "removed" else now)) for each in found)


def _views(old: lsm.Snapshot, new: lsm.Snapshot, name: str | None) -> tuple[Any, Any]:
    """A keyspace in each state. Where one lacks it, the other's stands in."""
    having = [state for state in (old, new) if name in (None, *state.keyspaces())] or [new]
    return stores.keyspace_of(having[0], name), stores.keyspace_of(having[-1], name)


def _sides(difference: lsm.Difference) -> dict[str, Any]:
    sides = {"old": difference.old, "new": difference.new}
    sides.pop({"added": "old", "removed": "new"}.get(difference.kind, ""), None)
    return sides


def _as_text(difference: lsm.Difference, keys: Notation, values: Notation) -> str:
    place = printable(difference.keyspace or "-"), keys.show(difference.key)
    return "\t".join([difference.kind, *place, *map(values.show, _sides(difference).values())])


def _as_json(difference: lsm.Difference, keys: Notation, values: Notation) -> str:
    record = {"kind": difference.kind, "keyspace": difference.keyspace}
    record |= keys.fields(difference.key)
    for side, value in _sides(difference).items():
        record |= values.fields(value, side)
    return to_json(record)


@click.command()
@options.store
@click.argument("to", metavar="WHEN")
@click.option("--save-as", metavar="NAME", help="Keep the replaced state as this snapshot.")
@click.option("--dry-run", is_flag=True, help="Count, and change nothing.")
@options.keyspace
@options.as_json
def revert(
    store: str, to: str, save_as: str | None, dry_run: bool, keyspace: str | None, as_json: bool
) -> None:
    """Make the present equal to a past state, in one commit.

    WHEN is a snapshot's name, a sequence number, an ISO time or '10m ago'. Without --keyspace it
    covers every keyspace. A key that has expired since stays absent.
    """
    from lsm.past import revert as engine

    with (stores.reading if dry_run else stores.writing)(store) as db:
        with stores.state_at(db, to) as state:
            stores.keyspace_of(state, keyspace)
            if dry_run:
                engine.check_unused(db._store, save_as)
                done = engine.rehearse(db._store, state._access, keyspace)
            else:
                done = engine.revert(db._writer, state._access, keyspace, save_as)
        counts = f"{done.added:,} added, {done.changed:,} changed, {done.removed:,} removed"
        counts += f", {done.expired:,} expired since"
        if done.keyspaces:
            counts += f"; keyspaces brought back: {done.keyspaces:,}"
        if dry_run:
            sentence = f"would revert to commit {state.seq}: {counts}"
        elif done.added or done.changed or done.removed:
            sentence = f"commit {done.seq} reverts to commit {state.seq}: {counts}"
        else:
            sentence = f"no key differs from commit {state.seq}: {counts}"
        if save_as is not None and not dry_run:
            sentence += f"; snapshot {save_as!r} keeps the replaced state"
        conclude(as_json, sentence, to=state.seq, dry_run=dry_run, **vars(done))
