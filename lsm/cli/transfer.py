"""The import and export commands."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import PurePath
from typing import Any

import click

import lsm
from lsm.cli import exporting, options, stores
from lsm.cli.failures import Failure
from lsm.cli.notation import notations
from lsm.cli.rows import JsonRows, Rows, TableRows
from lsm.cli.source import Source
from lsm.cli.terminal import counted, progress_bar, report, say, to_json, write_lines

_FORMATS = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_format = click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "tsv", "jsonl"], case_sensitive=False),
    help="If the file's name does not tell.",
)


def _format_by_name(file: str) -> str | None:
    return _FORMATS.get(PurePath(file.lower().removesuffix(".gz")).suffix)


def _format_by_content(source: Source, key: str | None) -> str:
    start = next(filter(None, map(str.strip, source.head)), "")
    if not start and key is None:  # the export of an empty store
        return "jsonl"
    return "jsonl" if start.startswith(("{", "[{")) or start == "[" else "csv"


def character(text: str) -> str:
    text = "\t" if text.lower() in ("tab", r"\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise ValueError("a delimiter is one character, or the word tab")
    return text


def encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not a text encoding that Python knows") from None
    return name


@click.command("import")
@options.store
@click.argument("file", type=click.Path(allow_dash=True))
@click.option("--key", metavar="COLUMN", help="The column or field that holds each row's key.")
@_format
@click.option("--encoding", type=encoding, help="Of a file with no byte-order mark, as cp1250.")
@click.option("--delimiter", type=character, help="Between cells, if the header does not tell.")
@click.option("--header-line", type=click.IntRange(1), metavar="N", help="Where the header is.")
@click.option("--pad", is_flag=True, help="Take the missing cells of a short row as empty.")
@options.keyspace
@options.codecs
@options.as_json
def import_(
    store: str,
    file: str,
    key: str | None,
    form: str | None,
    encoding: str | None,
    delimiter: str | None,
    header_line: int | None,
    pad: bool,
    keyspace: str | None,
    key_codec: str | None,
    value_codec: str | None,
    as_json: bool,
) -> None:
    """Load CSV, TSV or JSON Lines, making the store if needed.

    Each row is stored as a JSON object under the text of its --key column. Without --key, FILE is
    what lsm export wrote. It may be gzipped, or - for standard input. After a bad row, nothing is
    imported.
    """
    with (
        nullcontext(sys.stdin.buffer) if file == "-" else open(file, "rb") as stream,
        progress_bar("importing") as progress,
    ):
        source = Source(stream, "standard input" if file == "-" else file, encoding)
        source.progress = progress
        delimiter = delimiter or ("\t" if form == "tsv" else None)
        form = form or _format_by_name(file) or _format_by_content(source, key)
        if key is None:
            if form != "jsonl":
                raise Failure(f"name the column of {source.name} that holds the keys with --key")
            if key_codec or value_codec:
                raise Failure("an export names its own codecs: leave them out, or add --key")
            from lsm.cli.restoring import restore  # it loads the engine, which --help need not

            with stores.creating(store) as (db, _):
                count, duplicates = restore(db, source, keyspace)
        else:
            rows = (
                JsonRows(source, key)
                if form == "jsonl"
                else TableRows(source, key, delimiter, header_line, pad)
            )
            with stores.creating(store, keyspace, key_codec, value_codec) as (db, target):
                count, duplicates = _ingest(db, target, rows)
    for note in source.notes:
        say(f"lsm: {note}")
    if as_json:
        write_lines(
            [to_json({"rows": count, "keys": count - duplicates, "duplicates": duplicates})]
        )
    else:
        outcome = f"; {counted(duplicates, 'duplicate key')}, where the last row won"
        report(f"imported {counted(count, 'row')}" + (outcome if duplicates else ""))


def _ingest(db: lsm.DB, target: lsm.DB | lsm.Keyspace, rows: Rows) -> tuple[int, int]:
    """Returns the numbers of rows and of duplicates."""
    keys, values = notations(target)
    count = 0

    def pairs() -> Iterator[tuple[Any, Any]]:
        nonlocal count
        to_key = str.encode if keys.is_bytes else keys.parse
        to_value = str.encode if values.is_bytes else values.parse
        for key, value in rows:
            count += 1
            yield to_key(key), to_value(value)

    if values.codec == "custom":
        raise Failure("that keyspace has the application's own codec, which may not read JSON")
    before = db.stats().keys_ingested
    try:
        target.ingest(pairs())
    except (ValueError, TypeError, OverflowError) as error:  # an ingest checks each pair it takes
        raise rows.fault(error) from None
    return count, count - (db.stats().keys_ingested - before)


@click.command()
@options.store
@click.argument("file", type=click.Path(allow_dash=True), default="-")
@_format
@options.at
@options.keyspace
@options.in_hex
def export(
    store: str, file: str, form: str | None, at: str | None, keyspace: str | None, in_hex: bool
) -> None:
    """Write the live data as JSON Lines, CSV or TSV.

    JSON Lines, the default, holds every keyspace and expiry, and lsm import reads it back. CSV is
    for spreadsheets. FILE is standard output by default; one that ends in .gz is gzipped.
    """
    form = form or _format_by_name(file) or "jsonl"
    if in_hex and form == "jsonl":
        raise Failure("--hex is for CSV and TSV: JSON Lines holds any bytes without it")
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        view = stores.keyspace_of(state, keyspace)
        with progress_bar("exporting", wanted=file != "-"), exporting.output(file) as write:
            if form == "jsonl":
                count = exporting.write_json_lines(write, state, keyspace)
            else:
                count = exporting.write_table(write, view, "," if form == "csv" else "\t", in_hex)
        if form != "jsonl" and keyspace is None and (others := state.keyspaces()):
            say(f"lsm: a table holds one keyspace; --keyspace exports {stores.listed(others)}")
    if file != "-":
        say(f"exported {counted(count, 'key')} to {file}")
