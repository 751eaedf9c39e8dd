"""The rows of a file, each as the text of its key and of a JSON object."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lsm.cli.failures import BadLine
from lsm.cli.terminal import compact_json
from lsm.cli.transfer.source import Source


def loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def matching(names: Iterable[str], wanted: str) -> list[str]:
    """The names that `wanted` may mean. Letter case counts only where it tells them apart."""
    loose = loosely(wanted)
    alike = [name for name in names if loosely(name) == loose]
    return [wanted] if wanted in alike else alike


@dataclass(frozen=True)
class KeyRecipe:
    """What a row's key is made of: columns or fields, and after them perhaps the row's number."""

    names: tuple[str, ...]
    numbered: bool

    @property
    def is_compound(self) -> bool:
        return len(self.names) + self.numbered > 1

    def text(self, parts: list[object], number: int) -> str:
        """Several parts make a JSON array: unlike any separator, it keeps all keys apart."""
        if not parts:
            return str(number)
        return compact_json([*parts, number] if self.numbered else parts)


class Rows:
    """`line` is where the row last given starts, for whoever finds fault with it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.line = 0

    def __iter__(self) -> Iterator[tuple[str, str]]:
        raise NotImplementedError

    def fault(self, cause: object) -> BadLine:
        return BadLine(self.source.name, self.line, cause)
