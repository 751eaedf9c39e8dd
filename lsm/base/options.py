"""The options of `open`, checked."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import timedelta
from numbers import Real
from operator import index
from os import PathLike
from typing import Any, Literal

from compaction.picker import Shape
from compaction.value_files import Separation
from sstable.record import Record

KIB, MIB = 1 << 10, 1 << 20
LARGEST_SIZE = 1 << 40
LARGEST_MEMTABLE = 2 << 30  # offsets in a log segment are 32 bits
PATIENCE = 30.0
LONGEST_IN_A_TABLE = 256 * MIB
LARGE_VALUE, MEDIUM_VALUE = 16 * KIB, KIB
_LEAST_SIZES = {"memtable_size": KIB, "table_size": KIB, "cache_size": 0}

Duration = float | timedelta
OnProgress = Callable[[int, int], object] | None
Path = str | bytes | PathLike[str] | PathLike[bytes]


def seconds(name: str, value: Any) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    elif type(value) not in (int, float) and (type(value) is bool or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {value!r:.60}")
    if not value >= 0:
        raise ValueError(f"{name} must be zero or more seconds, not {value!r:.60}")
    return float(value) if value < 1e300 else float("inf")


def whole(name: str, value: Any, least: int, most: int) -> int:
    if type(value) is bool or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r:.60}")
    if not least <= index(value) <= most:
        raise ValueError(f"{name} must be from {least:,} to {most:,}")
    return index(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def one_of(name: str, value: object, *choices: str | None) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r:.60}")


def callback(name: str, value: object) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be callable, not {value!r:.60}")


class Settings(Record):
    """The options that are saved in the store."""

    gc: Literal["watermark", "interval"] = "watermark"
    keep_history: float = 0.0
    max_versions: int | None = None

    def __post_init__(self) -> None:
        checked = vars(self)
        one_of("gc", self.gc, "watermark", "interval")
        checked["keep_history"] = seconds("keep_history", self.keep_history)
        if self.max_versions is not None:
            checked["max_versions"] = whole("max_versions", self.max_versions, 1, (1 << 63) - 1)


class Options(Record):
    """The options that last until the store is closed."""

    create: bool = True
    read_only: bool = False
    sync: bool = False
    compression: str | None = "zstd"
    memtable_size: int = 64 * MIB
    table_size: int = 64 * MIB
    cache_size: int = 256 * MIB
    large_value_size: int | None = None
    background: bool = True
    epoch: float = 1.0
    clock: Callable[[], float] = time.time
    shared: bool = False
    timeout: float | None = None

    def __post_init__(self) -> None:
        checked = vars(self)
        for name in ("create", "read_only", "sync", "background", "shared"):
            checked[name] = flag(name, checked[name])
        one_of("compression", self.compression, "zstd", None)
        for name, least in _LEAST_SIZES.items():
            checked[name] = whole(name, checked[name], least, LARGEST_SIZE)
        checked["memtable_size"] = min(self.memtable_size, LARGEST_MEMTABLE)
        if (size := self.large_value_size) is not None:
            checked["large_value_size"] = whole("large_value_size", size, 64, LARGEST_SIZE)
        checked["epoch"] = seconds("epoch", self.epoch)
        if not 0 < self.epoch < float("inf"):
            raise ValueError(f"epoch must be a finite time above zero, not {self.epoch!r}")
        if self.timeout is not None:
            checked["timeout"] = seconds("timeout", self.timeout)
        if not callable(self.clock):
            raise TypeError(f"clock must be callable, not {self.clock!r:.60}")

    @property
    def patience(self) -> float:
        """Seconds to wait for another handle that is at work, while it shows no sign of life."""
        return PATIENCE if self.timeout is None else max(self.timeout, 1.0)

    @property
    def memtable_capacity(self) -> int:
        """With room for the commit that takes it past its size."""
        return self.memtable_size + min(self.memtable_size // 4, 16 * MIB)

    @property
    def shape(self) -> Shape:
        return Shape(self.memtable_size, self.table_size, self.compression is not None)

    @property
    def separation(self) -> Separation:
        size, compress = self.large_value_size, self.compression is not None
        if size is not None:
            size = min(size, LONGEST_IN_A_TABLE + 1)
        return Separation(size or LARGE_VALUE, compress, size or MEDIUM_VALUE)
