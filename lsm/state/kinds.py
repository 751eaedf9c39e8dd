"""What interpreted code needs of the compiled code's constants and stored values."""

from __future__ import annotations

import struct

PUT, DELETE, APPEND, EXPIRING, TOO_OLD = range(1, 6)  # as in sstable/entry.pxd
ITEMS, KEYS, VALUES = range(3)  # as in scan.pxd

_TIME = struct.Struct("<d")


def split_time(value: bytes) -> tuple[float, bytes]:
    """An append's write time or a put's expiry, and the bytes that the writer gave."""
    return _TIME.unpack_from(value)[0], value[_TIME.size :]


def newest_dropped(marker: bytes) -> int:
    return int.from_bytes(marker[:8], "little")
