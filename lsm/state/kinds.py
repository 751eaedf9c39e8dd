"""What interpreted code needs of the compiled code's constants and stored values."""

from __future__ import annotations

import struct

from cython.cimports.lsm.memtable import ops
from cython.cimports.lsm.state import scan
from cython.cimports.sstable import entry

PUT, DELETE, APPEND = entry.PUT, entry.DELETE, entry.APPEND
EXPIRING, TOO_OLD = entry.EXPIRING, entry.TOO_OLD
DELETE_RANGE, DROP_KEYSPACE = ops.DELETE_RANGE, ops.DROP_KEYSPACE
ITEMS, KEYS, VALUES = scan.ITEMS, scan.KEYS, scan.VALUES

_TIME = struct.Struct("<d")


def split_time(value: bytes) -> tuple[float, bytes]:
    """An append's write time or a put's expiry, and the bytes that the writer gave."""
    return _TIME.unpack_from(value)[0], value[_TIME.size :]


def newest_dropped(marker: bytes) -> int:
    return int.from_bytes(marker[:8], "little")
