"""Splits a range of stored keys into parts of about equal size, without reading any block."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from lsm.memtable.streams import SortedStream
from lsm.state.loaded import LoadedStore

MARKS_PER_SOURCE = 128


class Mark(NamedTuple):
    """So many bytes of one source lie after its previous mark, up to `key`."""

    key: bytes
    size: int


def thinned(marks: Iterable[tuple[bytes, int]]) -> list[Mark]:
    """A source's ascending marks, joined until they are few."""
    every = list(marks)
    step = sum(size for _, size in every) / MARKS_PER_SOURCE
    few, gathered = [], 0
    for key, size in every:
        gathered += size
        if gathered >= step:
            few.append(Mark(key, gathered))
            gathered = 0
    return [*few, Mark(every[-1][0], gathered)] if gathered else few


def marks_of(store: LoadedStore, seq: int, start: bytes, stop: bytes) -> Iterator[Mark]:
    """Where the bytes lie that a scan of the state at `seq` goes through."""
    view, _ = store.tip.capture(False)
    for table in view.manifest.tree.tables:
        if table.min_seq <= seq and start <= table.largest and table.smallest < stop:
            blocks = store.tables.get(table).blocks()
            yield from thinned(block for block in blocks if start <= block[0] < stop)
    for memtable in view.memtables:
        yield from thinned(
            (key, len(key) + len(value))
            for key, written, _, value in SortedStream(memtable)
            if written <= seq and start <= key < stop
        )


def split(marks: list[Mark], start: bytes, stop: bytes, parts: int) -> list[tuple[bytes, bytes]]:
    """At most `parts` adjacent ranges that cover `start` up to `stop`, whatever the marks say."""
    total = sum(mark.size for mark in marks)
    edges, passed = [start], 0
    for key, size in sorted(marks):
        if passed * parts >= total * len(edges) and len(edges) < parts and edges[-1] < key < stop:
            edges.append(key)
        passed += size
    return list(pairwise([*edges, stop]))
