"""What interpreted code needs of the compiled code's constants and stored values."""

from __future__ import annotations

import struct

from cython.cimports.lsm.memtable.ops import DELETE_RANGE, DROP_KEYSPACE
from cython.cimports.lsm.state.scan import ITEMS, KEYS, VALUES
from cython.cimports.sstable.entry import (
    APART,
    APPEND,
    DELETE,
    EXPIRED,
    EXPIRING,
    MAX_APART_VALUE,
    MAX_USER_VALUE,
    PUT,
    TOO_OLD,
)

# A C constant is no attribute of the module until it is made one.
__all__ = ["APPEND", "DELETE", "DELETE_RANGE", "DROP_KEYSPACE", "EXPIRING", "ITEMS", "KEYS"]
__all__ += ["MAX_USER_VALUE", "PUT", "TOO_OLD", "VALUES", "join_time", "newest_dropped"]
__all__ += ["APART", "EXPIRED", "MAX_APART_VALUE", "split_parts", "split_time"]
globals().update(PUT=PUT, DELETE=DELETE, APPEND=APPEND, EXPIRING=EXPIRING, TOO_OLD=TOO_OLD)
globals().update(DELETE_RANGE=DELETE_RANGE, DROP_KEYSPACE=DROP_KEYSPACE, APART=APART)
globals().update(EXPIRED=EXPIRED, MAX_APART_VALUE=MAX_APART_VALUE)
globals().update(ITEMS=ITEMS, KEYS=KEYS, VALUES=VALUES, MAX_USER_VALUE=MAX_USER_VALUE)

_TIME = struct.Struct("<d")


def split_time(value: bytes) -> tuple[float, bytes]:
    """An append's write time or a put's expiry, and the bytes that the writer gave."""
    return _TIME.unpack_from(value)[0], value[_TIME.size :]


def join_time(time: float, value: bytes) -> bytes:
    return _TIME.pack(time) + value


def split_parts(kind: int, value: bytes) -> tuple[int, bytes, bytes]:
    """For a row that is apart: its plain kind, its time if it has one, and its parts."""
    plain = kind - APART
    size = 0 if plain == PUT else _TIME.size
    return plain, value[:size], value[size:]


def newest_dropped(marker: bytes) -> int:
    return int.from_bytes(marker[:8], "little")
