"""The rows of a CSV or TSV file."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from json.encoder import encode_basestring as quoted
from typing import IO

from lsm.cli.failures import BadLine
from lsm.cli.terminal import counted
from lsm.cli.transfer.cells import BadQuote, Cells, Dialect, without_footer
from lsm.cli.transfer.header import Layout, find_header
from lsm.cli.transfer.rows import KeyRecipe, Rows
from lsm.cli.transfer.source import Source

LONGEST_FOOTER = 20  # lines, for a guess
_NUMBER = re.compile(r"-?[0-9][0-9.,]*")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum):?\s*", re.IGNORECASE)


class TableRows(Rows):
    def __init__(self, source: Source, key: KeyRecipe, layout: Layout, likely: str) -> None:
        super().__init__(source)
        self._key, self._layout = key, layout
        self._header = header = find_header(source, key.names, layout, likely)
        self._key_columns = [header.columns(name)[0] for name in key.names]
        self._names = [name or f"column {at}" for at, name in enumerate(header.names, 1)]
        for at, name in enumerate(header.names):
            while not name and self._names[at] in header.names:
                self._names[at] += "'"
        # A column without a name appears only where it holds something, unless all are so.
        self._is_optional = [not name and not layout.no_header for name in header.names]
        self._width = header.width
        self._unread: Iterator[str] = iter(())  # the lines after the row at hand
        self._repeats = self._spaced_keys = 0
        self._last_row = self._last_blank = 0  # lines

    def __iter__(self) -> Iterator[tuple[str, str]]:
        header, recipe = self._header, self._key
        width = len(self._names)
        is_simple = len(recipe.names) == 1 and not recipe.numbered
        probe = self._key_columns[0] if recipe.names else self._width - 1
        # A repeat of the header has this in the column that is probed, or is found by being empty.
        probe_name = "".join(header.written[probe : probe + 1]) or "\ufeff"
        # Filling a template is several times as fast as encoding a dict.
        members = (quoted(name).replace("%", "%%") + ":%s" for name in self._names)
        template = None if any(self._is_optional) else "{" + ",".join(members) + "}"
        rows = self._rows()
        if not self._layout.no_header:
            next(rows, None)
        count, last = 0, [""]
        for row in rows:
            key = row[probe] if len(row) == width else ""
            if not key or key.strip() != key or probe_name in key:  # unusual, so look closely
                if self._is_skipped(row):
                    continue
                row = self._fitted(row)
                self._check_key(row)
                key = row[probe]
            count, last, self._last_row = count + 1, row, self.line
            if not is_simple:
                key = recipe.text([row[at] for at in self._key_columns], count)
            yield key, template % tuple(map(quoted, row)) if template else self._object(row)
        self._note_doubts(last)

    def _rows(self) -> Iterator[list[str]]:
        first, dialect = self._header.line, self._header.dialect
        lines: Iterator[str] = islice(self.source.lines(), first - 1, None)
        if self._layout.skip_footer:
            lines = without_footer(lines, self._layout.skip_footer, dialect)
        if dialect.delimiter != "\t" or self._layout.quoting is not None:
            yield from self._split(lines, dialect, first)
            return
        # TSV may or may not have quoting. Up to the first quote, that makes no difference.
        self._unread = lines
        for self.line, line in enumerate(lines, first):
            if dialect.opens_quote(line):
                break
            yield dialect.split(line)
        else:
            return
        with tempfile.TemporaryFile("w+", encoding="utf-8", newline="\n") as rest:
            rest.writelines(chain([line], lines))
            dialect = replace(dialect, quoting=self._is_quoted(rest, self.line))
            rest.seek(0)
            yield from self._split(rest, dialect, self.line)

    def _split(self, lines: Iterable[str], dialect: Dialect, first: int) -> Iterator[list[str]]:
        cells = Cells(lines, dialect)
        self._unread = cells.lines
        try:
            for row in cells:
                self.line = first + cells.start
                yield row
        except ValueError as error:
            self.line = first + cells.start
            advice = "; --no-quoting takes quotes as text" if isinstance(error, BadQuote) else ""
            raise self.fault(f"{error}{advice}") from None
        if cells.spanning is not None and dialect.delimiter == "\t" and not self._layout.quoting:
            self.source.notes.append(
                f"a quoted cell in line {first + cells.spanning} spans lines: if those are rows of"
                " their own, import the file again with --no-quoting"
            )

    def _is_quoted(self, rest: IO[str], first: int) -> bool:
        """Unless quotes break the file, or break rows that are whole without them."""
        dialect = self._header.dialect
        rest.seek(0)
        if first == self._header.line and not self._layout.no_header:
            cells = dialect.split(rest.readline())
            if all(re.fullmatch(r'\s*("[^"]*")?\s*', cell) for cell in cells):
                return True  # whatever wrote this header quotes everything
            rest.seek(0)
        quoted = Cells(rest, dialect)
        misfit = None
        try:
            for row in quoted:
                if misfit is None and self._misfit(row):
                    misfit = quoted.start
        except BadQuote:
            misfit = quoted.start
        except ValueError:
            return True  # and the real reading says what is wrong
        else:
            rest.seek(0)
            if misfit is None or any(self._misfit(dialect.split(line)) for line in rest):
                return True
        self.source.notes.append(
            f"line {first + misfit} is not valid as quoted TSV, so all quotes were kept as text"
        )
        return False

    def _is_skipped(self, row: list[str]) -> bool:
        if not any(map(str.strip, row)):
            self._last_blank = self.line
            return True
        # The header again, as in files that were joined. With one column, that may be data.
        names = self._header.written
        cells = [cell.lstrip("\ufeff").strip() for cell in row[: len(names)]]
        is_repeat = len(names) > 1 and cells == names
        self._repeats += is_repeat
        return is_repeat

    def _misfit(self, row: list[str]) -> bool:
        if len(row) < self._width:
            return not self._layout.pad and any(map(str.strip, row))
        return any(map(str.strip, row[len(self._names) :]))

    def _fitted(self, row: list[str]) -> list[str]:
        width = len(self._names)
        if not self._misfit(row):
            return row[:width] + [""] * (width - len(row))
        if len(row) < self._width:
            width, cure = self._width, "--pad takes missing cells as empty"
        else:
            cure = f"a cell with {self._header.dialect.delimiter!r} in it needs quotes"
            if len(row) == width + 1 and not (self._layout.unnamed or self._layout.no_header):
                cure += "; if the header lacks a cell, add --unnamed first or --unnamed last"
        model = "most have" if self._layout.no_header else "the header has"
        raise self._misplaced(
            f"the row has {counted(len(row), 'cell')}, but {model} {width}: {cure}"
        )

    def _check_key(self, row: list[str]) -> None:
        parts = [row[at] for at in self._key_columns]
        if parts and not any(map(str.strip, parts)) and not self._key.numbered:
            name = self._names[self._key_columns[0]]
            cause = f"the key column {name!r} is empty: --row-number gives every row a key"
            raise self._misplaced(cause)
        self._spaced_keys += any(part.strip() != part for part in parts)

    def _misplaced(self, cause: str) -> BadLine:
        """For a row that may be no row at all, but part of what surrounds the table."""
        if rival := self._header.rival:
            return self.fault(f"{cause}; if the header is line {rival}, add --header-line {rival}")
        return self.fault(cause + (self._if_footer() if self._last_row else ""))

    def _if_footer(self) -> str:
        later = (True for line in self._unread if not self._header.dialect.is_blank(line))
        count = 1 + sum(islice(later, LONGEST_FOOTER))
        if count > LONGEST_FOOTER:
            return ""
        return f"; if a footer starts here, add --skip-footer {count + self._layout.skip_footer}"

    def _object(self, row: list[str]) -> str:
        cells = zip(self._names, self._is_optional, row, strict=True)
        members = (
            f"{quoted(name)}:{quoted(cell)}" for name, maybe, cell in cells if cell or not maybe
        )
        return "{" + ",".join(members) + "}"

    def _note_doubts(self, last: list[str]) -> None:
        header, note = self._header, self.source.notes.append
        if self._repeats:
            note(f"skipped {counted(self._repeats, 'repeat')} of the header")
        if self._spaced_keys:
            note(f"kept the spaces around {counted(self._spaced_keys, 'key')}")
        if header.rival:
            note(
                f"took line {header.line} as the header: if it is line {header.rival},"
                f" import the file again with --header-line {header.rival}"
            )
        names = [header.names[at] for at in self._key_columns] or header.names
        if not self._layout.header_line and any(map(_NUMBER.fullmatch, names)):
            note(f"took line {header.line} as the header: if it is a row, use --no-header")
        filled = [cell for cell in last if cell.strip()]
        labels = [last[at] for at in self._key_columns] + filled[:1] if filled else []
        if total := next(filter(_TOTAL.fullmatch, labels), None):
            note(f"the last row, {total!r}, looks like a sum but was imported; see --skip-footer")
        elif len(filled) == 1 < self._width and (
            0 < self._last_blank < self._last_row or " " in filled[0].strip()
        ):
            note(
                f"the last row, {filled[0]!r:.40}, looks like a footer but was imported;"
                " see --skip-footer"
            )
