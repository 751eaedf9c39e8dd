"""Splitting a table's lines into cells, within memory that the longest value bounds."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from lsm.cli.transfer.source import LONGEST_ROW, TOO_LONG, utf8_size

MOST_CELLS = 1 << 20
_TOO_WIDE = f"the row has over {MOST_CELLS:,} cells"


class BadQuote(ValueError):
    pass


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    spaced: bool = False  # a space follows each delimiter
    quoting: bool = True

    def opens_quote(self, line: str) -> bool:
        """A quote counts only at the start of a cell."""
        if '"' not in line:
            return False
        return self.spaced or line[0] == '"' or self.delimiter + '"' in line

    def split(self, line: str) -> list[str]:
        """Without regard to quotes."""
        cells = line.split(self.delimiter, MOST_CELLS)
        if len(cells) > MOST_CELLS:
            raise ValueError(_TOO_WIDE)
        cells[-1] = cells[-1].removesuffix("\n")
        return [cell.lstrip(" ") for cell in cells] if self.spaced else cells

    def leniently(self, lines: list[str]) -> Iterator[list[str]]:
        """For a look at a few lines, which may not be of this dialect at all."""
        if not self.quoting:
            return map(self.split, lines)
        csv.field_size_limit(LONGEST_ROW)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.spaced)

    def is_blank(self, line: str) -> bool:
        return not line.strip(self.delimiter + ' \t\n"')


class Cells:
    """Yields each row's cells. `start` is how many lines came before the row last begun."""

    def __init__(self, lines: Iterable[str], dialect: Dialect) -> None:
        self.lines = iter(lines)
        self.start = 0
        self.spanning: int | None = None  # the start of the first row that took several lines
        self._dialect = dialect
        self._taken = 0
        self._first_line: str | None = None  # of a row with quotes, until csv takes it
        self._row_size = 0

    def __iter__(self) -> Iterator[list[str]]:
        dialect = self._dialect
        csv.field_size_limit(LONGEST_ROW)
        quoted = csv.reader(
            iter(self._feed, None),
            delimiter=dialect.delimiter,
            skipinitialspace=dialect.spaced,
            strict=True,
        )
        for line in self.lines:
            self.start = self._taken
            self._taken += 1
            if dialect.quoting and '"' in line:
                self._first_line = line
                try:
                    row = next(quoted)
                except csv.Error as error:
                    raise BadQuote(
                        f"a quote in this row is stray or never closed ({error})"
                    ) from None
            else:
                row = dialect.split(line)
            del line
            yield row

    def _feed(self) -> str:
        line, self._first_line = self._first_line, None
        if line is None:
            line = self._rest_of_cell()
            if len(line) > MOST_CELLS:
                self._check_width('"' + line)
            self._row_size += utf8_size(line)
        else:
            if len(line) > MOST_CELLS:
                self._check_width(line)
            self._row_size = len(line)
        return line

    def _rest_of_cell(self) -> str:
        """Up to the line that closes the quote. csv would take four bytes for each character."""
        if self.spanning is None:
            self.spanning = self.start
        gathered = bytearray()
        for line in self.lines:
            self._taken += 1
            gathered += line.encode(errors="surrogatepass")
            if self._row_size + len(gathered) > LONGEST_ROW:
                raise BadQuote(f"{TOO_LONG}, or a quote in it is never closed")
            if '"' in line and '"' in line.replace('""', ""):
                return gathered.decode(errors="surrogatepass")
        raise csv.Error("unexpected end of data")

    def _check_width(self, line: str) -> None:
        delimiter = re.escape(self._dialect.delimiter)
        tokens = re.finditer(f'(?:"[^"]*+(?:"|$))++|({delimiter})', line)
        if next(islice((token for token in tokens if token[1]), MOST_CELLS, None), None):
            raise ValueError(_TOO_WIDE)


def without_footer(lines: Iterable[str], count: int, dialect: Dialect) -> Iterator[str]:
    """All but the last `count` lines that are not blank."""
    held: deque[str] = deque()
    filled = 0
    for line in lines:
        held.append(line)
        filled += not dialect.is_blank(line)
        while filled > count:
            filled -= not dialect.is_blank(held[0])
            yield held.popleft()
