"""zstd, one frame to a block.

A thread that wants the GIL back may wait a whole switch interval for it, so background work
handles megabytes of blocks in one call. Those calls are experimental in `zstandard`; where a
build lacks them, a loop does the same work.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any

import zstandard

# The fastest level that still finds short repeats.
LEVEL = -1

_BULK = {"buffer_types", "multi_compress_to_buffer", "multi_decompress_to_buffer"}
HAS_BULK = _BULK.issubset(zstandard.backend_features)


def compress_many(data: Any, spans: bytes, threads: int) -> Any:
    """One frame for each span of `data`. A span is an offset and a size, 64 bits each."""
    compressor = zstandard.ZstdCompressor(level=LEVEL)
    if HAS_BULK:
        blocks = zstandard.BufferWithSegments(data, spans)
        return compressor.multi_compress_to_buffer(blocks, threads=threads)
    return [compressor.compress(block) for block in _cut(data, spans)]


def decompress_many(data: bytes, spans: bytes, sizes: bytes) -> Any:
    """The content of each frame, or None if one is not a frame of its given size."""
    if HAS_BULK:
        frames = zstandard.BufferWithSegments(data, spans)
        try:
            return zstandard.ZstdDecompressor().multi_decompress_to_buffer(frames, sizes)
        except (zstandard.ZstdError, ValueError):
            return None
    blocks = list(map(decompress, _cut(data, spans), memoryview(sizes).cast("Q")))
    return None if None in blocks else blocks


def decompress(frame: Any, size: int) -> bytes | None:
    """The content of a frame, or None if it is not a frame of `size` bytes."""
    try:
        # Checked first because the library allocates whatever the frame claims.
        if zstandard.frame_content_size(frame) == size:
            return zstandard.ZstdDecompressor().decompress(frame)
        return None
    except zstandard.ZstdError:
        return None


def _cut(data: Any, spans: bytes) -> Iterator[memoryview]:
    whole = memoryview(data)
    for offset, size in struct.iter_unpack("QQ", spans):
        yield whole[offset : offset + size]
