"""What is known about tables without reading them, and how they are arranged."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING, ClassVar

from sstable.format import Summary
from sstable.record import NamedTuple, Record

LEVELS = 6
# To a table: its builder holds eight bytes for each until it is complete.
MAX_KEYS = 1 << 21


class Debt(NamedTuple):
    """Bytes that can go once no one reads a state from `seq` up to `until`."""

    seq: int
    until: int
    size: int


class Garbage(Record):
    """A table's entry in the GC queue: what rewriting it would free, and when."""

    debts: tuple[Debt, ...] = ()
    expiries: tuple[tuple[float, int], ...] = ()  # bytes that have expired by a time
    shadow: Debt | None = None  # older versions of its keys in older tables: an estimate
    hiders: tuple[int, ...] = ()  # the range deletes that may hide something in it
    hidden_at: int | None = None  # one that hides all of it
    ranges_seen: int = 0  # the figures cover the range deletes up to this one


def head_of(key: bytes) -> int:
    """Its first bytes, as a number: too few to give away a key that has been deleted."""
    return int.from_bytes(key[:5].ljust(5, b"\0"))


class ValueFile(NamedTuple):
    number: int
    size: int
    slack: int  # bytes that never held anyone's data
    first_head: int  # all its bytes, dead ones too, belong to keys from this head to that
    last_head: int

    def may_hold(self, smallest: bytes, largest: bytes) -> bool:
        return self.first_head <= head_of(largest) and head_of(smallest) <= self.last_head


class Holdings(NamedTuple):
    """What a table's entries have in files of values."""

    value_bytes: int = 0  # before compression
    held: tuple[tuple[int, int], ...] = ()  # files by number, with the bytes in each
    samples: tuple[tuple[bytes, int], ...] = ()  # keys, each standing for so many of `value_bytes`


class Written(NamedTuple):
    """A table fresh from a merge."""

    number: int
    summary: Summary
    garbage: Garbage
    samples: list[tuple[bytes, int]]
    holdings: Holdings = Holdings()
    files: tuple[ValueFile, ...] = ()  # those of `holdings`, in the same order


class TableInfo(Summary, kw_only=True):
    number: int
    garbage: Garbage
    holdings: Holdings = Holdings()
    files: tuple[ValueFile, ...] = ()

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def weight(self) -> int:
        """`data_bytes`, and the values that lie apart."""
        return self.data_bytes + self.holdings.value_bytes


Tables = tuple[TableInfo, ...]

_smallest = attrgetter("smallest")
_largest = attrgetter("largest")


def overlapping(run: Tables, smallest: bytes, largest: bytes) -> Tables:
    first = bisect_left(run, smallest, key=_largest)
    return run[first : bisect_right(run, largest, lo=first, key=_smallest)]


def span(tables: Sequence[TableInfo]) -> tuple[bytes, bytes]:
    return min(map(_smallest, tables)), max(map(_largest, tables))


def data_bytes(tables: Iterable[TableInfo]) -> int:
    return sum(table.data_bytes for table in tables)


def weight(tables: Iterable[TableInfo]) -> int:
    return sum(table.weight for table in tables)


class Tree(Record):
    """Sorted runs, newest first: one for each recent flush (level 0), then levels 1 to 6.

    A key's versions in one run are all newer than those in the runs after it. Runs are addressed
    by negative index, which a flush does not disturb.
    """

    runs: tuple[Tables, ...] = ((),) * LEVELS

    if TYPE_CHECKING:  # worked out from `runs`
        tables: ClassVar[Tables]
        value_files: ClassVar[dict[int, ValueFile]]
        held_in: ClassVar[dict[int, int]]  # for each of those, the bytes that tables refer to

    def __post_init__(self) -> None:
        tables = tuple(chain.from_iterable(self.runs))
        files = {file.number: file for table in tables for file in table.files}
        held = dict.fromkeys(files, 0)
        for number, size in chain.from_iterable(table.holdings.held for table in tables):
            held[number] += size
        vars(self).update(tables=tables, value_files=files, held_in=held)

    @property
    def fresh(self) -> tuple[Tables, ...]:
        return self.runs[:-LEVELS]

    @property
    def disk_bytes(self) -> int:
        return sum(each.size for each in self.tables) + sum(
            each.size for each in self.value_files.values()
        )

    def located(self) -> Iterator[tuple[int, TableInfo]]:
        for place, run in enumerate(self.runs, -len(self.runs)):
            for table in run:
                yield place, table

    def below(self, place: int) -> tuple[Tables, ...]:
        return self.runs[len(self.runs) + place + 1 :]

    def mapped(self, change: Callable[[TableInfo], TableInfo]) -> Tree:
        return Tree(tuple(tuple(map(change, run)) for run in self.runs))

    def with_fresh_run(self, run: Sequence[TableInfo]) -> Tree:
        return Tree((tuple(run), *self.runs)) if run else self

    def replacing(self, old: Iterable[TableInfo], new: Iterable[TableInfo], place: int) -> Tree:
        gone = {table.number for table in old}
        runs = [tuple(table for table in run if table.number not in gone) for run in self.runs]
        runs[place] = tuple(sorted((*runs[place], *new), key=_smallest))
        return Tree((*filter(None, runs[:-LEVELS]), *runs[-LEVELS:]))
