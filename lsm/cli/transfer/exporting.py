"""The export command, and the JSON Lines that `restoring` reads back."""

from __future__ import annotations

from typing import Any

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.failures import Failure
from lsm.cli.notation import notations
from lsm.cli.terminal import counted, progress_bar, say, to_json
from lsm.cli.transfer import formats
from lsm.cli.transfer.destination import Write, output
from lsm.cli.transfer.tables import Table


@click.command()
@options.store
@click.argument("file", type=click.Path(allow_dash=True), default="-")
@formats.option
@click.option("--columns", is_flag=True, help="A column for each field of the JSON values.")
@click.option("--as-text", is_flag=True, help='Write 007 as ="007", so a spreadsheet keeps it.')
@options.at
@options.keyspace
@options.in_hex
def export(
    store: str,
    file: str,
    form: str | None,
    columns: bool,
    as_text: bool,
    at: str | None,
    keyspace: str | None,
    in_hex: bool,
) -> None:
    """Write the live data as JSON Lines, CSV or TSV.

    JSON Lines, the default, holds every keyspace and expiry, and lsm import reads it back. CSV is
    for spreadsheets. FILE is standard output by default; one that ends in .gz is gzipped.
    """
    form = form or formats.by_name(file) or ("csv" if columns or as_text else "jsonl")
    if in_hex and form == "jsonl":
        raise Failure("--hex is for CSV and TSV: JSON Lines holds any bytes without it")
    if (columns or as_text) and form == "jsonl":
        raise Failure("--columns and --as-text are for CSV and TSV: add --format csv")
    if columns and in_hex:
        raise Failure("--columns needs values that are JSON text: leave out --hex")
    notes: list[str] = []
    with stores.reading(store) as db, stores.state_at(db, at) as state:
        view = stores.keyspace_of(state, keyspace)
        with progress_bar("exporting", wanted=file != "-"), output(file) as write:
            if form == "jsonl":
                count = _write_json_lines(write, state, keyspace)
            else:
                table = Table(view, write, "," if form == "csv" else "\t", in_hex, as_text)
                count = table.write_columns() if columns else table.write_pairs()
                notes += table.notes.values()
        if form != "jsonl" and keyspace is None and (others := state.keyspaces()):
            notes.append(f"a table holds one keyspace; --keyspace exports {stores.listed(others)}")
    if suffix := formats.false_promise(file, form):
        notes.append(
            f"warning: {file} holds {formats.NAMES[form]}, which is not what {suffix} promises;"
            " export writes .jsonl, .csv and .tsv, each with or without .gz"
        )
    for note in notes:
        say(f"lsm: {note}")
    if file != "-":
        say(f"exported {counted(count, 'key')} to {file}")


def _write_json_lines(write: Write, state: lsm.Snapshot, only: str | None) -> int:
    """A line declares each keyspace, so that its codecs come along even if it is empty."""
    count = 0
    for name in [None, *state.keyspaces()] if only is None else [only]:
        view = stores.keyspace_of(state, name)
        keys, values = notations(view)
        place: dict[str, Any] = {}
        if name is not None:
            place = {"keyspace": name}
            write(to_json(place | {"codecs": {"keys": keys.codec, "values": values.codec}}) + "\n")
        for key, value in view.scan():
            record = place | keys.fields(key) | values.fields(value)
            if (expires := view.expiry(key)) is not None:
                record["expires"] = expires
            write(to_json(record) + "\n")
            count += 1
    return count
