"""zstd, one frame to a block.

A thread that wants the GIL back may wait a whole switch interval for it, so background work
handles megabytes of blocks in one call. Those calls are experimental in `zstandard`; where a
build lacks them, a loop does the same work.
"""

from __future__ import annotations

import _thread
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import zstandard

# The fastest level that still finds short repeats.
LEVEL = -1
CONTEXT_SIZE = 2 << 20  # the most that zstd takes for itself at that level
PATIENCE = 1.0  # seconds: the other thread may be stuck in a finalizer that waits for this one

_BULK = {"buffer_types", "multi_compress_to_buffer", "multi_decompress_to_buffer"}
HAS_BULK = _BULK.issubset(zstandard.backend_features)


def compress_many(data: Any, spans: bytes, threads: int) -> Any:
    """One frame for each span of `data`. A span is an offset and a size, 64 bits each."""
    compressor = zstandard.ZstdCompressor(level=LEVEL)
    if HAS_BULK:
        blocks = zstandard.BufferWithSegments(data, spans)
        # This call frees its buffer twice if zstd runs out of memory, so run out here first.
        bytes(3 * blocks.size + (threads + 1) * CONTEXT_SIZE)
        if threads > 1:
            with suppress(zstandard.ZstdError):  # its threads could not start
                return compressor.multi_compress_to_buffer(blocks, threads=threads)
        return compressor.multi_compress_to_buffer(blocks, threads=0)
    return [compressor.compress(block) for block in _cut(data, spans)]


class Compression:
    """`compress_many`, begun in another thread. If that one fails, `frames` does the work itself.

    The thread only reads `data`, which must never change again, and so can be left to itself.
    """

    def __init__(self, data: Any, spans: bytes, threads: int) -> None:
        self._work = partial(compress_many, data, spans, threads)
        self._outcome: SimpleQueue[Any] = SimpleQueue()
        try:
            _thread.start_new_thread(self._run, ())  # `Thread.start` would wait with no limit
        except RuntimeError:  # at exit, or out of threads
            self._outcome.put(None)

    def frames(self) -> Any:
        frames = None
        with suppress(Empty):
            frames = self._outcome.get(timeout=PATIENCE)
        return self._work() if frames is None else frames

    def _run(self) -> None:
        try:
            self._outcome.put(self._work())
        except Exception:
            self._outcome.put(None)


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
