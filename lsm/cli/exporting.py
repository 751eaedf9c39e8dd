"""Writing a state of the store as JSON Lines, which `restoring` reads back, or as CSV."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lsm
from lsm.cli.failures import Failure
from lsm.cli.notation import notations
from lsm.cli.stores import keyspace_of
from lsm.cli.terminal import printable_lines, to_json

Write = Callable[[str], object]

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[+-][0-9]+)?")


@contextmanager
def output(name: str) -> Iterator[Write]:
    """A file appears whole or not at all."""
    if name == "-":
        out = sys.stdout.buffer
        if sys.stdout.isatty():
            yield lambda text: out.write(printable_lines(text.replace("\r\n", "\n")).encode())
        else:
            yield lambda text: out.write(text.encode())
        return
    path = Path(name)
    in_place = path.exists() and not path.is_file()  # a device or a pipe
    path = path if in_place else path.resolve()
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            if path.is_file():
                draft.chmod(path.stat().st_mode)
            if name.lower().endswith(".gz"):
                with io.BufferedWriter(gzip.GzipFile("", "wb", 6, file)) as zipped:
                    yield lambda text: zipped.write(text.encode())
            else:
                yield lambda text: file.write(text.encode())
            if not in_place:
                file.flush()
                os.fsync(file.fileno())
                draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = name
        raise
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)


def write_json_lines(write: Write, state: lsm.Snapshot, only: str | None) -> int:
    """A line declares each keyspace, so that its codecs come along even if it is empty."""
    count = 0
    for name in [None, *state.keyspaces()] if only is None else [only]:
        view = keyspace_of(state, name)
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


class _Sink:
    def __init__(self, write: Write) -> None:
        self.write = write


def write_table(write: Write, view: Any, delimiter: str, in_hex: bool) -> int:
    keys, values = notations(view, in_hex)
    writer = csv.writer(_Sink(write), delimiter=delimiter)
    writer.writerow(["key", "value"])
    count = 0
    for key, value in view.scan():
        cells = keys.text(key), values.text(value)
        try:
            "".join(cells).encode()
        except UnicodeEncodeError:
            raise Failure(
                f"key '{keys.show(key):.60}' or its value is not UTF-8 text:"
                " use --hex, or --format jsonl"
            ) from None
        writer.writerow(map(_inert, cells))
        count += 1
    return count


def _inert(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell) else cell
