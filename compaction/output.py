"""Writes what the rule keeps as a run of tables, cut between keys."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython import pointer, size_t
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.sstable.entry import Entry, key_of

from compaction.horizon import Horizon
from compaction.tables import MAX_KEYS, Written

if TYPE_CHECKING:
    from compaction.holdings import Census
    from compaction.ledger import Ledger
    from compaction.rule import Sink
    from compaction.surroundings import Milestones
    from sstable.builder import TableBuilder

_MAX_KEYS = cython.declare(size_t, MAX_KEYS)


class Output(Sink):
    """`target.begin()` gives a builder for a new file, and `target.end()` that file's number.

    A table ends when it holds `table_size` bytes. Unless it is tiny, it also ends at each of
    `cuts`, so that merging it down later involves few older tables.
    """

    def __init__(
        self, target: Any, horizon: Horizon, last_seq: int, table_size: size_t, cuts: list[bytes]
    ) -> None:
        self.target = target
        self.horizon = horizon
        self.last_seq = last_seq
        self.table_size = table_size
        self.cuts = Milestones(cuts)
        self.written: list[Written] = []
        self.started = False

    def start_key(self) -> cython.int:
        self.at_new_key = True
        return 0

    def keep(self, entry: pointer[Entry], until: uint64_t, hidden_at: uint64_t) -> cython.int:
        if self.at_new_key:
            cuts_before: size_t = self.cuts.count
            crossed: cython.bint = self.cuts.passed(key_of(entry)) != cuts_before
            limit: size_t = self.table_size // 32 if crossed else self.table_size
            if (
                not self.started
                or self.builder.data_bytes >= limit
                or self.builder.keys >= _MAX_KEYS
            ):
                self.start_table()
        self.builder.add(entry)
        if self.at_new_key:
            self.ledger.sample(entry, self.builder.last_hash)
            self.at_new_key = False
        if entry.apart:
            self.census.record(entry)
        return self.ledger.record(entry, until, hidden_at)

    def start_table(self) -> cython.int:
        with cython.gil:
            self.next_table()
        return 0

    def next_table(self) -> None:
        self.finish()
        self.builder: TableBuilder = self.target.begin()
        self.ledger = Ledger(self.horizon, self.last_seq)
        self.census = Census()
        self.started = True

    def finish(self) -> None:
        """Complete the table in hand."""
        if self.started:
            self.started = False
            summary = self.builder.finish()
            number = self.target.end()
            garbage, samples = self.ledger.garbage(), self.ledger.sampled()
            self.written.append(Written(number, summary, garbage, samples, self.census.holdings()))
