"""Commands that read and write keys."""

from __future__ import annotations

import sys
from io import BufferedIOBase
from itertools import islice
from typing import cast

import click

from lsm.cli import options, stores
from lsm.cli.failures import Failure, NotFound
from lsm.cli.notation import notations, with_all_digits
from lsm.cli.terminal import printable, printable_lines, to_json, write_lines
from lsm.state.kinds import MAX_USER_VALUE


def _standard_input(in_hex: bool) -> str:
    limit = MAX_USER_VALUE * (3 if in_hex else 1)  # two digits and a space
    data = bytearray()
    while chunk := cast(BufferedIOBase, sys.stdin.buffer).read1(1 << 20):
        if len(data) + len(chunk) > limit:
            raise Failure(f"the value is over the limit of {MAX_USER_VALUE >> 20} MiB")
        data += chunk
    return data.decode(errors="surrogateescape")


@click.command()
@options.store
@click.argument("key")
@click.argument("value")
@click.option("--ttl", type=options.duration, help="Expire after this long, such as 90s or 7d.")
@options.keyspace
@options.codecs
@options.in_hex
def put(
    store: str,
    key: str,
    value: str,
    ttl: float | None,
    keyspace: str | None,
    key_codec: str | None,
    value_codec: str | None,
    in_hex: bool,
) -> None:
    """Set a key's value, making the store if needed.

    A VALUE of - is read from standard input, byte for byte.
    """
    if value == "-":
        value = _standard_input(in_hex)
    with stores.creating(store, keyspace, key_codec, value_codec) as (_, target):
        keys, values = notations(target, in_hex)
        try:
            with_all_digits(target).put(keys.parse(key), values.parse(value), ttl=ttl)
        except OverflowError as error:  # MessagePack's integers have 64 bits
            raise Failure(str(error)) from None


@click.command()
@options.store
@click.argument("key")
@options.at
@options.keyspace
@options.in_hex
@options.as_json
def get(
    store: str, key: str, at: str | None, keyspace: str | None, in_hex: bool, as_json: bool
) -> None:
    """Print a key's value.

    A pipe or a file gets the exact bytes, with no newline added.
    """
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        view = stores.keyspace_of(state, keyspace)
        keys, values = notations(view, in_hex)
        wanted = keys.parse(key)
        try:
            value = view[wanted]
        except KeyError:
            raise NotFound(f"key {key!r} not found") from None
    if as_json:
        write_lines([to_json(keys.fields(wanted) | values.fields(value))])
    elif sys.stdout.isatty() or (in_hex and values.is_bytes):
        write_lines([printable_lines(values.text(value).removesuffix("\n"))])
    else:
        sys.stdout.buffer.write(values.text(value).encode(errors="surrogateescape"))


@click.command()
@options.store
@click.argument("named", metavar="[KEY]...", nargs=-1)
@click.option("--prefix", metavar="KEY", help="Every key that starts so.")
@options.key_range
@options.keyspace
@options.in_hex
def delete(
    store: str,
    named: tuple[str, ...],
    prefix: str | None,
    start: str | None,
    stop: str | None,
    keyspace: str | None,
    in_hex: bool,
) -> None:
    """Delete keys, a prefix or a range, in one commit.

    A key that is absent is no error.
    """
    if bool(named) + (prefix is not None) + (start is not None or stop is not None) != 1:
        raise Failure("name either keys, or a --prefix, or a range with --start and --stop")
    with stores.writing(store) as db:
        view = stores.keyspace_of(db, keyspace)
        keys, _ = notations(view, in_hex)
        if prefix is not None:
            if (stem := keys.parse(prefix)) in (b"", "", ()):  # as from an unset variable
                raise Failure("an empty --prefix would delete every key: use --start to mean that")
            view.delete_prefix(stem)
        elif named:
            with db.batch() as batch:
                target = batch if keyspace is None else batch.keyspace(keyspace)
                for key in named:
                    target.delete(keys.parse(key))
        else:
            view.delete_range(keys.parse_bound(start), keys.parse_bound(stop))


@click.command()
@options.store
@click.option("--prefix", metavar="KEY", help="Only keys that start so.")
@options.key_range
@click.option("--reverse", "-r", is_flag=True, help="From the last key to the first.")
@click.option("--limit", "-n", type=click.IntRange(0), metavar="N", help="At most this many.")
@click.option("--keys-only", is_flag=True, help="Leave out the values.")
@click.option("--count", is_flag=True, help="Print only the number of keys.")
@options.at
@options.keyspace
@options.in_hex
@options.as_json
def scan(
    store: str,
    prefix: str | None,
    start: str | None,
    stop: str | None,
    reverse: bool,
    limit: int | None,
    keys_only: bool,
    count: bool,
    at: str | None,
    keyspace: str | None,
    in_hex: bool,
    as_json: bool,
) -> None:
    """List keys and values in order.

    Each line is a key, a tab and a value, with control characters escaped. --json is exact.
    """
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        view = stores.keyspace_of(state, keyspace)
        keys, values = notations(view, in_hex)
        low, high, stem = map(keys.parse_bound, (start, stop, prefix))
        pairs = islice(view.scan(low, high, prefix=stem, reverse=reverse), limit)
        if count:
            total = sum(1 for _ in pairs)
            write_lines([to_json({"count": total} if as_json else total)])
        elif keys_only:
            write_lines(to_json(keys.fields(k)) if as_json else keys.show(k) for k, _ in pairs)
        elif as_json:
            write_lines(to_json(keys.fields(k) | values.fields(v)) for k, v in pairs)
        else:
            write_lines(f"{keys.show(k)}\t{values.show(v)}" for k, v in pairs)


@click.command()
@options.store
@options.at
@options.as_json
def keyspaces(store: str, at: str | None, as_json: bool) -> None:
    """List the keyspaces, with the codecs of their keys and values."""
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        for name in state.keyspaces():
            keys, values = notations(state.keyspace(name))
            row = {"name": name, "keys": keys.codec, "values": values.codec}
            write_lines([to_json(row) if as_json else "\t".join(map(printable, row.values()))])


@click.command("drop-keyspace")
@options.store
@click.argument("name")
def drop_keyspace(store: str, name: str) -> None:
    """Remove a keyspace and all its keys, in one commit.

    Snapshots from before can still read it.
    """
    with stores.writing(store) as db:
        if name not in (names := db.keyspaces()):
            raise NotFound(f"keyspace {name!r} not found; the store has {stores.listed(names)}")
        db.drop_keyspace(name)
