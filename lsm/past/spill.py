"""Sorts more tuples than fit in memory, through anonymous temporary files."""

from __future__ import annotations

import heapq
import marshal
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO

from lsm.disk import fs

Row = tuple[int, bytes, int, bytes]

RUN_BYTES = 16 << 20
BATCH_BYTES = 64 << 10
FAN_IN = 24
ROW_OVERHEAD = 200  # the tuple and its objects


def sorted_rows(rows: Iterable[Row]) -> Iterator[Row]:
    with ExitStack() as files:
        tiers: list[list[IO[bytes]]] = [[]]  # each run of a tier is FAN_IN of the tier before

        def spill(run: Iterable[Row], tier: int) -> None:
            file = files.enter_context(os.fdopen(fs.system.temporary_file(), "w+b"))
            for batch, _ in _batches(run, BATCH_BYTES):
                marshal.dump(marshal.dumps(batch), file)
            if tier == len(tiers):
                tiers.append([])
            tiers[tier].append(file)
            if len(tiers[tier]) == FAN_IN:
                full, tiers[tier] = tiers[tier], []
                spill(heapq.merge(*map(_read_back, full)), tier + 1)

        last: list[Row] = []
        for last, is_full in _batches(rows, RUN_BYTES):
            last.sort()
            if is_full:
                spill(last, 0)
                last.clear()
        yield from heapq.merge(last, *(_read_back(file) for tier in tiers for file in tier))


def _batches(rows: Iterable[Row], limit: int) -> Iterator[tuple[list[Row], bool]]:
    batch: list[Row] = []
    size = 0
    for row in rows:
        batch.append(row)
        size += len(row[1]) + len(row[3]) + ROW_OVERHEAD
        if size >= limit:
            yield batch, True
            batch, size = [], 0
    yield batch, False


def _read_back(file: IO[bytes]) -> Iterator[Row]:
    with file:
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            yield from marshal.loads(marshal.load(file))
