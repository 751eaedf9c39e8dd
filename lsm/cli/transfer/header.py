"""Finding a table's header and delimiter: by the name of a key column, or else by its shape."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Literal

from lsm.cli.failures import BadLine, Failure
from lsm.cli.stores import listed
from lsm.cli.transfer.cells import Dialect
from lsm.cli.transfer.rows import matching
from lsm.cli.transfer.source import Source

DELIMITERS = ",\t;|"
LONGEST_HEADER = 1 << 20
_BY_NUMBER = re.compile(r"\s*column ?([1-9][0-9]*)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """What the options say of a table."""

    delimiter: str | None
    header_line: int | None
    no_header: bool
    unnamed: Literal["first", "last"] | None
    quoting: bool | None
    pad: bool
    skip_footer: int


@dataclass(frozen=True)
class Header:
    line: int  # from 1. Without a header, that of the first row
    dialect: Dialect
    names: list[str]  # "" for a column without one
    written: list[str] = field(default_factory=list)  # the names, as the file has them
    rival: int | None = None  # a later line that could be the header too

    @property
    def width(self) -> int:
        """Up to the last column with a name. A row may leave out those after it."""
        return max((at for at, name in enumerate(self.names, 1) if name), default=len(self.names))

    def columns(self, wanted: str) -> list[int]:
        """Where the columns are that `wanted` may mean."""
        if named := matching(filter(None, self.names), wanted):
            return [self.names.index(name) for name in named]
        if not wanted.strip() and "" in self.names:
            return [self.names.index("")]
        number = _BY_NUMBER.fullmatch(wanted if any(self.names) else _as_column(wanted))
        at = int(number[1]) - 1 if number else len(self.names)
        return [at] if self.names[at : at + 1] == [""] else []


def _as_column(wanted: str) -> str:
    return f"column {wanted}" if wanted.isdigit() else wanted


def find_header(source: Source, keys: tuple[str, ...], layout: Layout, likely: str) -> Header:
    """`likely` is the delimiter of a table that has only one column to tell by."""
    search = _Search(source, layout, likely)
    if layout.no_header:
        header = search.first_row()
    else:
        known = next((key for key in keys if search.has(key)), None)
        header = search.by_shape() if known is None else search.by_name(known)
        written = header.names[: header.width]
        header = replace(header, names=_told_apart(source, header.names), written=written)
        if layout.unnamed:
            first = layout.unnamed == "first"
            header = replace(header, names=["", *header.names] if first else [*header.names, ""])
    for key in keys:
        if not (meant := header.columns(key)):
            raise _no_column(source, key, header)
        if len(meant) > 1:
            choices = listed([header.names[at] for at in meant])
            raise BadLine(source.name, header.line, f"--key must be exactly one of {choices}")
    return header


class _Search:
    def __init__(self, source: Source, layout: Layout, likely: str) -> None:
        head, line = source.head, layout.header_line
        if not any(map(str.strip, head)):
            raise Failure(f"{source.name} has no header: it is empty, or starts with empty lines")
        if line is not None and line > len(head):
            raise Failure(
                f"--header-line must be within the first {len(head)} lines of {source.name}"
            )
        if len(head[(line or 1) - 1]) > LONGEST_HEADER:
            raise BadLine(source.name, line or 1, "a table cannot start with a line of over 1 MiB")
        declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)  # as Excel reads it
        self._source, self._layout = source, layout
        self._head = [text[: LONGEST_HEADER - 1] for text in head]
        self._first = 2 if declared else 1
        self._delimiters = (
            layout.delimiter
            or (declared[1] if declared else None)
            or likely + DELIMITERS.replace(likely, "")
        )
        self._numbers = [line] if line else range(self._first, len(head) + 1)
        self._rows = [self._row_at(n, each) for n in self._numbers for each in self._delimiters]

    def has(self, name: str) -> bool:
        return any(matching(row.names, name) for row in self._rows)

    def by_name(self, key: str) -> Header:
        """The first row with a cell that says `key`, if the rows above it can only be a title."""
        found = [row for row in self._rows if matching(row.names, key)]
        found = [row for row in found if row.width > 1] or found[:1]
        header = self._best_delimited([row for row in found if row.line == found[0].line])
        if self._layout.header_line:
            return header
        self._check_title(header, f"has no column {key!r}")
        rivals = (
            row.line
            for row in found
            if row.line > header.line
            and row.dialect.delimiter == header.dialect.delimiter
            and row.names[: row.width] != header.names[: header.width]
            and not row.names[0].startswith("\ufeff")
        )
        return replace(header, rival=next(rivals, None))

    def by_shape(self) -> Header:
        """The first row that is as wide as most, and is no comment or padded title."""
        delimiter, width = self._commonest_shape()
        rows = [row for row in self._rows if row.dialect.delimiter == delimiter and any(row.names)]
        if not rows:
            raise Failure(f"{self._source.name} has no header: check --header-line")
        fewest_names = 1 if self._layout.unnamed else min(width, 2)
        full = (
            row
            for row in rows
            if len(row.names) >= width - 1  # a header may lack the cell of one column
            and row.width >= fewest_names
            and not re.match(r"#[^\t,;|]", self._head[row.line - 1])
        )
        header = next(full, rows[0])
        if not self._layout.header_line:
            self._check_title(header, "is narrower than the rows")
        return header

    def first_row(self) -> Header:
        delimiter, width = self._commonest_shape()
        lines = (n for n in self._numbers if self._head[n - 1].strip())
        row = self._row_at(next(lines, self._first), delimiter)
        return replace(row, names=[""] * max(width, len(row.names)))

    def _row_at(self, line: int, delimiter: str) -> Header:
        lines = self._head[line - 1 :]
        dialect = Dialect(delimiter, quoting=self._layout.quoting is not False)
        plain = delimiter == "\t" and not self._layout.quoting and not _is_quoted_tsv(lines)

        def cells(spaced: bool) -> list[str]:
            reading = Dialect(delimiter, spaced, dialect.quoting and not plain)
            return next(reading.leniently(lines), [])

        after_delimiters = [cell for cell in cells(False)[1:] if cell]
        spaced = bool(after_delimiters) and all(cell.startswith(" ") for cell in after_delimiters)
        names = [cell.strip() for cell in cells(spaced)]
        return Header(line, replace(dialect, spaced=spaced), names)

    def _commonest_shape(self) -> tuple[str, int]:
        """The delimiter that cuts the most rows into the same number of cells, and that number."""
        lines = self._head[(self._layout.header_line or self._first) - 1 :]
        shapes = []
        for delimiter in self._delimiters:
            dialect = Dialect(delimiter, quoting=self._layout.quoting is not False)
            widths = [len(row) for row in dialect.leniently(lines) if any(map(str.strip, row))]
            for width, count in Counter(width for width in widths if width > 1).most_common(1):
                if 2 * sum(width > 1 for width in widths) >= len(widths):
                    shapes.append((count, delimiter == "\t", delimiter, width))
        if not shapes:
            return self._delimiters[0], 1
        best, *others = sorted(shapes, reverse=True)  # a tab is seldom part of a cell
        if others and others[0][:2] == best[:2]:
            raise self._ambiguous(self._first, best[2], others[0][2])
        return best[2], best[3]

    def _best_delimited(self, rivals: list[Header]) -> Header:
        def fitting_rows(header: Header) -> int:
            rows = header.dialect.leniently(self._head[header.line :])
            return sum(len(row) == header.width for row in rows)

        best, *others = sorted(rivals, key=fitting_rows, reverse=True)
        if others and fitting_rows(others[0]) == fitting_rows(best):
            raise self._ambiguous(best.line, best.dialect.delimiter, others[0].dialect.delimiter)
        return best

    def _ambiguous(self, line: int, one: str, other: str) -> BadLine:
        cause = f"either {one!r} or {other!r} may separate the columns: choose with --delimiter"
        return BadLine(self._source.name, line, cause)

    def _check_title(self, header: Header, flaw: str) -> None:
        """A full row above the header may be the real header, and ours a row of data."""
        titles = 0
        for number, text in islice(enumerate(self._head, 1), self._first - 1, header.line - 1):
            row = next(header.dialect.leniently([text]), [])
            cells = list(filter(None, map(str.strip, row)))
            if len(cells) >= max(2, sum(map(bool, header.names))) and not text.startswith("#"):
                raise BadLine(
                    self._source.name,
                    number,
                    f"this looks like the header, but {flaw}: it has {listed(cells)}."
                    f" If the header is line {header.line}, add --header-line {header.line};"
                    " if there is none, --no-header",
                )
            titles += bool(cells)
        if titles:
            note = f"took line {header.line} as the header, and skipped what is above it"
            self._source.notes.append(f"{note}; --header-line chooses another")


def _is_quoted_tsv(lines: list[str]) -> bool:
    """Whether the first row is valid as such."""
    try:
        next(csv.reader(lines, delimiter="\t", strict=True), None)
    except csv.Error:
        return False
    return True


def _no_column(source: Source, key: str, header: Header) -> Failure:
    cells = enumerate(header.names, 1)
    names = [name or f"column {number}" for number, name in cells]
    advice = "Check --key and --delimiter"
    if any(header.names):
        advice += "; for a file without a header, add --no-header and use --key 'column 1'"
        if _BY_NUMBER.fullmatch(key):
            advice += "; if the header lacks a cell for that column, add --unnamed first or last"
    return Failure(f"{source.name} has no column {key!r}; it has {listed(names)}. {advice}")


def _told_apart(source: Source, names: list[str]) -> list[str]:
    """The second column named "a" becomes "a 2"."""
    taken, result = set(names), []
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        unique = name
        if name and seen[name] > 1:
            while (unique := f"{name} {seen[name]}") in taken:
                seen[name] += 1
            taken.add(unique)
        result.append(unique)
    if renamed := [new for new, old in zip(result, names, strict=True) if new != old]:
        source.notes.append(f"some columns share a name, so the later became {listed(renamed)}")
    return result
