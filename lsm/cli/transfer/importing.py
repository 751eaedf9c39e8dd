"""The import command."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.failures import Failure
from lsm.cli.notation import Notation, exact_number, notations, parse_exactly, with_all_digits
from lsm.cli.terminal import Digits, conclude, counted, progress_bar, say
from lsm.cli.transfer import formats
from lsm.cli.transfer.header import Layout
from lsm.cli.transfer.json_rows import JsonRows
from lsm.cli.transfer.rows import KeyRecipe, Rows
from lsm.cli.transfer.source import Source
from lsm.cli.transfer.table_rows import TableRows

_JSON_START = re.compile(r"\{|\[\s*([{\]]|$)")


def _format_by_content(source: Source, has_key: bool) -> str:
    start = next(filter(None, map(str.strip, source.head)), "")
    if not start and not has_key:  # the export of an empty store
        return "jsonl"
    return "jsonl" if _JSON_START.match(start) else "csv"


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
@click.option(
    "--key",
    "key_names",
    metavar="COLUMN",
    multiple=True,
    help="The column or field that holds each row's key; a.b is nested. Repeat it to join several.",
)
@click.option("--row-number", is_flag=True, help="Use the row's number as the key, or to end it.")
@formats.option
@click.option("--encoding", type=encoding, help="Of a file with no byte-order mark, as cp1250.")
@click.option("--delimiter", type=character, help="Between cells, if the header does not tell.")
@click.option("--header-line", type=click.IntRange(1), metavar="N", help="Where the header is.")
@click.option("--no-header", is_flag=True, help="Name the columns 'column 1', 'column 2' and on.")
@click.option(
    "--unnamed", type=click.Choice(["first", "last"]), help="The column that the header leaves out."
)
@click.option(
    "--quoting/--no-quoting", default=None, help="Whether quotes enclose cells, or are only text."
)
@click.option("--pad", is_flag=True, help="Take the missing cells of a short row as empty.")
@click.option(
    "--skip-footer",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Leave out the last N lines that are not blank.",
)
@options.keyspace
@options.codecs
@options.as_json
def import_(
    store: str,
    file: str,
    key_names: tuple[str, ...],
    row_number: bool,
    form: str | None,
    encoding: str | None,
    keyspace: str | None,
    key_codec: str | None,
    value_codec: str | None,
    as_json: bool,
    **table: Any,
) -> None:
    """Load CSV, TSV or JSON, making the store if needed.

    Each row is stored as a JSON object under the text of its --key column. Without --key or
    --row-number, FILE is what lsm export wrote. It may be gzipped, or - for standard input. An
    import is one commit: after a bad row, nothing is imported.
    """
    key = KeyRecipe(key_names, row_number) if key_names or row_number else None
    if table["no_header"] and (table["header_line"] or table["unnamed"]):
        raise Failure("--no-header goes with neither --header-line nor --unnamed")
    if form == "tsv":
        table["delimiter"] = table["delimiter"] or "\t"
    with (
        nullcontext(sys.stdin.buffer) if file == "-" else open(file, "rb") as stream,
        progress_bar("importing") as progress,
    ):
        source = Source(stream, "standard input" if file == "-" else file, encoding)
        source.progress = progress
        form = form or formats.by_name(file) or _format_by_content(source, key is not None)
        if key is None:
            if form != "jsonl":
                raise Failure(
                    f"name the column of {source.name} that holds the keys with --key,"
                    " or use --row-number"
                )
            if key_codec or value_codec:
                raise Failure("an export names its own codecs: leave them out, or add --key")
            from lsm.cli.transfer.restoring import restore  # it loads the engine; --help need not

            with stores.creating(store) as (db, _):
                count, duplicates = restore(db, source, keyspace)
        else:
            if keyspace is None and (key_codec or value_codec):
                raise Failure("only a keyspace has codecs: add --keyspace NAME")
            rows = _rows(source, form, key, Layout(**table))
            with stores.creating(store) as (db, _):
                target = _target(db, keyspace, key, key_codec, value_codec)
                count, duplicates = _ingest(db, target, rows, key)
    for note in source.notes:
        say(f"lsm: {note}")
    outcome = f"; {counted(duplicates, 'duplicate key')}, where the last row won"
    sentence = f"imported {counted(count, 'row')}" + (outcome if duplicates else "")
    conclude(as_json, sentence, rows=count, keys=count - duplicates, duplicates=duplicates)


def _rows(source: Source, form: str, key: KeyRecipe, layout: Layout) -> Rows:
    if form != "jsonl":
        return TableRows(source, key, layout, "\t" if form == "tsv" else ",")
    if layout.skip_footer:
        raise Failure(f"--skip-footer is for tables, and {source.name} is JSON")
    return JsonRows(source, key)


def _target(db: lsm.DB, name: str | None, key: KeyRecipe, keys: Any, values: Any) -> Any:
    """A new keyspace gets the codec that keeps compound keys, or row numbers, in order."""
    if name is None:
        return db
    if keys is None and name not in db.keyspaces():
        keys = "tuple" if key.is_compound else "int" if key.numbered else None
    return with_all_digits(db.keyspace(name, keys=keys, values=values))


def _ingest(db: lsm.DB, target: Any, rows: Rows, key: KeyRecipe) -> tuple[int, int]:
    """Returns the numbers of rows and of duplicates."""
    keys, values = notations(target)
    if values.codec == "custom":
        raise Failure("that keyspace has the application's own codec, which may not read JSON")
    to_key, to_value = _key_parser(keys, key), _value_parser(values, rows.source)
    count = 0

    def pairs() -> Iterator[tuple[Any, Any]]:
        nonlocal count
        for key, value in rows:
            count += 1
            yield to_key(key), to_value(value)

    before = db.stats().keys_ingested
    try:
        target.ingest(pairs())
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise rows.fault(error) from None  # an ingest checks each pair as it takes it
    return count, count - (db.stats().keys_ingested - before)


def _key_parser(keys: Notation, key: KeyRecipe) -> Callable[[str], Any]:
    if key.is_compound and keys.codec == "tuple":  # where rounding could make two keys one
        return lambda text: keys.from_fields({"key": parse_exactly(text)})
    return str.encode if keys.is_bytes else keys.parse


def _value_parser(values: Notation, source: Source) -> Callable[[str], Any]:
    if values.codec == "json":
        return parse_exactly
    if values.codec != "msgpack":
        return str.encode if values.is_bytes else values.parse
    warned = False

    def rounded(digits: str) -> float:
        nonlocal warned
        if not warned and isinstance(exact_number(digits), Digits):
            warned = True
            source.notes.append(
                f"numbers such as {digits:.40} were rounded: --value-codec json keeps every digit"
            )
        return float(digits)

    return json.JSONDecoder(parse_float=rounded).decode
