"""The layout of a table file, and what its owner must remember about it.

    preamble  a header and the zstd dictionary, if the table has one; see `training`
    blocks    each a header, then raw or one zstd frame; see `header.pxd` and `block`
    filter    64-bit words; see `filter.pxd`
    index     a copy of the preamble, and a record for each block; see `index`
    footer    FOOTER, then its own CRC-32C

The footer holds the checksums of the filter and the index, and the index those of the blocks. So
the footer's checksum, which the owner keeps, vouches for every byte of the file. The headers
repeat what the index says, for a repair that has to do without it. Format 1 has neither headers
nor a preamble.
"""

from __future__ import annotations

import struct

from sstable.record import Record

MAGIC = b"snaplsmT"
VERSION = 3
READABLE_VERSIONS = (3, 2, 1)

# magic, version, blocks, filter size, index size, CRC-32C of filter and index
FOOTER = struct.Struct("<8sIIQQI")
FOOTER_SIZE = FOOTER.size + 4


class DamagedTableError(Exception):
    def __init__(self, path: str, offset: int, reason: str) -> None:
        super().__init__(f"{path}, offset {offset}: {reason}")


class Summary(Record, kw_only=True):
    size: int
    checksum: int
    smallest: bytes
    largest: bytes
    min_seq: int
    max_seq: int
    keys: int
    entries: int
    data_bytes: int  # keys and values, before any compression
    has_appends: bool
    expires: float | None  # when every entry has expired, if that ever happens
    packed: bool  # compression was tried
    countable: bool = False  # each entry is a key of its own, with a value
    first_expiry: float | None = None  # when a countable table stops being so
    stamp: int = 0  # if not zero, the sequence number of every entry, whatever the file says
    # Before format 3 a placeholder was written as an empty value with its expiry. Each that had
    # expired by this time, and was written by this commit, is read as one.
    untagged: tuple[float, int] | None = None
