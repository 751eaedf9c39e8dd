"""The names in a store's directory.

LOCK          locked by writers; see `lock_file` and `board`
N.manifest    the highest is the store's state
N.held        an older manifest that a reader in another process still holds
N.table
N.values      large values, which tables refer to
N.log
N.tmp         a manifest being written
N.staging/    tables that other processes are building for a bulk load
INCOMPLETE    marks a checkpoint or a repair that has not finished
"""

from __future__ import annotations

import re
from collections import defaultdict

INCOMPLETE = "INCOMPLETE"

_NUMBERED = re.compile(
    r"(\d{6}|[1-9]\d{6,17})\.(manifest|held|table|values|log|tmp|staging)", re.ASCII
)

Numbered = tuple[int, str]  # a file's number and suffix


class Listing:
    def __init__(self, names: list[str]) -> None:
        self.numbers: dict[str, list[int]] = defaultdict(list)  # by suffix, ascending
        self.others: set[str] = set()
        for name in names:
            if match := _NUMBERED.fullmatch(name):
                self.numbers[match[2]].append(int(match[1]))
            elif name != "lost+found":  # a store may have a file system to itself
                self.others.add(name)
        for numbers in self.numbers.values():
            numbers.sort()

    @property
    def data_files(self) -> list[Numbered]:
        """Those that only a manifest keeps."""
        return [(n, suffix) for suffix in ("table", "values") for n in self.numbers[suffix]]

    @property
    def highest(self) -> int:
        return max((numbers[-1] for numbers in self.numbers.values() if numbers), default=0)
