"""Writing one keyspace as CSV or TSV: as keys and values, or as the columns of its JSON objects."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from lsm.cli.failures import Failure
from lsm.cli.notation import notations
from lsm.cli.terminal import Digits, compact_json
from lsm.cli.transfer.destination import BYTE_ORDER_MARK, Write

MOST_COLUMNS = 16_384  # as in a spreadsheet
LONGEST_LITERAL = 255  # in a spreadsheet's formula

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[+-][0-9]+)?")
_LOSES_DIGITS = re.compile(r"0[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+")
_MAY_BE_CONVERTED = re.compile(r"[0-9]|^(true|false)$", re.IGNORECASE)
_parse = json.JSONDecoder(parse_int=Digits, parse_float=Digits).decode

# A field that has a part of the key: which part, of how many, and the path to the field.
Holder = tuple[int, int, tuple[object, ...]]


class Table:
    """`as_text` writes ="007" for 007, the only way for CSV to tell a spreadsheet a cell's type."""

    def __init__(
        self, view: Any, write: Write, delimiter: str, in_hex: bool, as_text: bool
    ) -> None:
        self.write = write  # for csv
        self.notes: dict[str, str] = {}  # by kind
        self._view = view
        self._keys, self._values = notations(view, in_hex)
        self._write_row = csv.writer(self, delimiter=delimiter).writerow
        self._as_text = as_text

    def write_pairs(self) -> int:
        self._write_row(["key", "value"])
        count = 0
        for cells in self._pairs():
            self._write_row(map(self._inert, cells))
            count += 1
        return count

    def write_columns(self) -> int:
        """Reads the keyspace twice, since any row may have a column that the others lack."""
        names: dict[str, None] = {}
        holders: set[Holder] | None = None
        for key, row in self._objects():
            if not row.keys() <= names.keys():
                names = _interleaved(names, row)
            if holders is None or holders:
                holders = _holders(row, key) if holders is None else holders & _holders(row, key)
            if len(names) > MOST_COLUMNS:
                raise Failure(f"the values have over {MOST_COLUMNS:,} fields: leave out --columns")
        key_name = "key"
        while key_name in names:
            key_name = f"_{key_name}"
        columns = list(names) if _hold_keys(holders or set()) else [key_name, *names]
        self.write(BYTE_ORDER_MARK)  # without which Excel reads UTF-8 as Windows-1252
        self._write_row(map(self._inert, columns))
        count = 0
        for key, row in self._objects():
            row[key_name] = key
            self._write_row([self._cell(row.get(name)) for name in columns])
            count += 1
        return count

    def _pairs(self) -> Iterator[tuple[str, str]]:
        for key, value in self._view.scan():
            cells = self._keys.text(key), self._values.text(value)
            try:
                "".join(cells).encode()
            except UnicodeEncodeError:
                raise Failure(
                    f"key '{self._keys.show(key):.60}' or its value is not UTF-8 text:"
                    " use --hex, or --format jsonl"
                ) from None
            yield cells

    def _objects(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for key, value in self._pairs():
            row = None
            with suppress(ValueError, RecursionError):
                row = _parse(value)
            if not isinstance(row, dict):
                raise Failure(f"the value of {key!r:.60} is not a JSON object: leave out --columns")
            yield key, row

    def _cell(self, item: Any) -> str:
        if not isinstance(item, str):
            return "" if item is None else compact_json(item)
        cell = self._inert(item)
        if cell == f"'{item}":
            self.notes.setdefault(
                "formula", f"text such as {item!r:.40} got an apostrophe, or it would be a formula"
            )
        elif cell == item and _LOSES_DIGITS.fullmatch(item):
            self.notes.setdefault(
                "number",
                f"a spreadsheet will take {item!r:.40} for a number, unless you add --as-text",
            )
        return cell

    def _inert(self, cell: str) -> str:
        """An apostrophe keeps a spreadsheet from running text as a formula."""
        is_formula = _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell)
        if (
            self._as_text
            and (is_formula or _MAY_BE_CONVERTED.search(cell))
            and len(cell) <= LONGEST_LITERAL
            and cell.isprintable()
        ):
            return '="' + cell.replace('"', '""') + '"'
        return f"'{cell}" if is_formula else cell


def _interleaved(names: dict[str, None], row: dict[str, Any]) -> dict[str, None]:
    """Each new field goes before the known one that follows it in `row`, or else last."""
    before: dict[str, list[str]] = {}
    new: list[str] = []
    for name in row:
        if name in names:
            before[name], new = new, []
        else:
            new.append(name)
    return dict.fromkeys([each for name in names for each in (*before.get(name, ()), name)] + new)


def _leaves(item: Any, path: tuple[object, ...] = ()) -> Iterator[tuple[tuple[object, ...], str]]:
    if isinstance(item, dict | list):
        for step, member in item.items() if isinstance(item, dict) else enumerate(item):
            yield from _leaves(member, (*path, step))
    else:
        yield path, item if isinstance(item, str) else compact_json(item)


def _holders(row: dict[str, Any], key: str) -> set[Holder]:
    """An imported row has its key, whole or in parts."""
    ways = [[key]]
    if key.startswith("["):
        with suppress(ValueError, RecursionError):
            ways.append([part for _, part in _leaves(_parse(key))])
    return {
        (at, len(parts), path)
        for path, text in _leaves(row)
        for parts in ways
        for at, part in enumerate(parts)
        if part == text
    }


def _hold_keys(holders: set[Holder]) -> bool:
    parts = {(at, count) for at, count, _ in holders}
    return any(all((at, count) in parts for at in range(count)) for _, count in parts)
