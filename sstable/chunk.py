"""Encoded blocks on their way into a table, gathered so that one call compresses them all."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, bint, cast, pointer, size_t, sizeof
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.sstable.block import Handle
from cython.cimports.sstable.entry import Slice, slice_at
from cython.cimports.sstable.header import Header
from cython.cimports.sstable.index import header_of

from sstable.compression import Compression, Dictionary, compress_many

if TYPE_CHECKING:
    from sstable.index import append_record
    from sstable.memory import Buffer, checksum, contents
else:
    from cython.cimports.sstable.index import append_record
    from cython.cimports.sstable.memory import checksum, contents


class Chunk:
    def __init__(self) -> None:
        self.blocks = Buffer()
        self.handles = Buffer()
        self.bounds = Buffer()  # each a size and a key
        self.compression: Compression | None = None
        self.dictionary: Dictionary | None = None

    def open_block(self) -> cython.int:
        """Leave room for its header. A dictionary may be trained on it, so it is wiped."""
        memset(self.blocks.extend(sizeof(Header)), 0, sizeof(Header))
        return 0

    def close_block(self, handle: pointer[Handle], bound: Slice) -> cython.int:
        """The last `handle.encoded_size` bytes of `blocks` are a block."""
        handle.offset = self.blocks.size - handle.encoded_size
        handle.stored_size = handle.encoded_size
        self.handles.append(handle, sizeof(Handle))
        self.bounds.append(address(bound.size), sizeof(size_t))
        return self.bounds.append(bound.data, bound.size)

    def start_compressing(self, threads: cython.int) -> cython.int:
        """Another thread now reads the blocks, so the chunk must never be filled again."""
        self.compression = Compression(self.blocks, self.spans(), threads, self.dictionary)
        return 0

    def spans(self) -> bytes:
        handles = cast(pointer[Handle], self.handles.data)
        spans: Buffer = Buffer()
        i: size_t
        for i in range(self.handles.size // sizeof(Handle)):
            span = cast(pointer[uint64_t], spans.extend(16))
            span[0] = handles[i].offset
            span[1] = handles[i].encoded_size
        return spans.copy()

    def pack(self, out: Buffer, threads: cython.int) -> Buffer:
        """Fill `out` with the blocks, compressed where that pays."""
        if self.compression is None:
            frames = compress_many(self.blocks, self.spans(), threads, self.dictionary)
        else:
            frames = self.compression.frames()
        handles = cast(pointer[Handle], self.handles.data)
        out.size = 0
        i: size_t
        for i in range(self.handles.size // sizeof(Handle)):
            block = contents(frames[i])
            # A small saving is not worth decompressing for on every read.
            if block.size > handles[i].encoded_size - handles[i].encoded_size // 8 - 1:
                block = slice_at(self.blocks.data + handles[i].offset, handles[i].encoded_size)
            handles[i].stored_size = block.size
            out.extend(sizeof(Header))
            out.append(block.data, block.size)
        return out

    def index_into(self, index: Buffer, stored: Buffer, start: uint64_t, ends: bint) -> cython.int:
        """Append each block's record, and fill in its header.

        `stored` has the blocks as the file will hold them from `start` on, and perhaps `ends` them.
        """
        count: size_t = self.handles.size // sizeof(Handle)
        trained: bint = self.dictionary is not None
        handles = cast(pointer[Handle], self.handles.data)
        block = stored.data
        bound = slice_at(self.bounds.data, 0)
        i: size_t
        for i in range(count):
            header = cast(pointer[Header], block)
            block += sizeof(Header)
            handles[i].offset = start + (block - stored.data)
            handles[i].checksum = checksum(slice_at(block, handles[i].stored_size))
            header[0] = header_of(handles + i, trained, ends and i == count - 1)
            block += handles[i].stored_size
            memcpy(address(bound.size), bound.data, sizeof(size_t))
            bound.data += sizeof(size_t)
            append_record(index, handles + i, bound)
            bound.data += bound.size
        return 0

    def clear(self) -> cython.void:
        self.blocks.size = self.handles.size = self.bounds.size = 0
