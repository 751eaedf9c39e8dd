"""zstd, one frame to a block.

A thread that wants the GIL back may wait a whole switch interval for it, so background work
handles megabytes of blocks in one call. Those calls are experimental in `zstandard`; where a
build lacks them, a loop does the same work.
"""

from __future__ import annotations

import _thread
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import zstandard

from sstable.memory import Region

T = TypeVar("T")
Dictionary = zstandard.ZstdCompressionDict

QUICK_LEVEL = -1  # the fastest that still finds short repeats
TRAINED_LEVEL = 3  # with a dictionary. Level 5 saves 3% more of text, at half the speed
CONTEXT_SIZE = 6 << 20  # the most that zstd takes for itself at those levels
LARGEST_DICTIONARY = 1 << 20  # that a reader accepts
PATIENCE = 1.0  # seconds: the other thread may be stuck in a finalizer that waits for this one

_BULK = {"buffer_types", "multi_compress_to_buffer", "multi_decompress_to_buffer"}
HAS_BULK = _BULK.issubset(zstandard.backend_features)


def compress_many(data: Any, spans: bytes, threads: int, dictionary: Dictionary | None) -> Any:
    """One frame for each span of `data`. A span is an offset and a size, 64 bits each."""
    level = QUICK_LEVEL if dictionary is None else TRAINED_LEVEL
    compressor = zstandard.ZstdCompressor(level, dictionary, write_dict_id=False)
    if HAS_BULK:
        blocks = zstandard.BufferWithSegments(data, spans)
        # This call frees its buffer twice if zstd runs out of memory, so run out here first.
        # Not with `bytes`: malloc would clear that much, and keep twice as much from then on.
        Region(3 * blocks.size + (threads + 1) * CONTEXT_SIZE)
        if threads > 1:
            with suppress(zstandard.ZstdError):  # its threads could not start
                return compressor.multi_compress_to_buffer(blocks, threads=threads)
        return compressor.multi_compress_to_buffer(blocks, threads=0)
    return [compressor.compress(block) for block in _cut(data, spans)]


class Compression:
    """`compress_many`, begun in another thread. If that one fails, `frames` does the work itself.

    The thread only reads `data`, which must never change again, and so can be left to itself.
    """

    def __init__(
        self, data: Any, spans: bytes, threads: int, dictionary: Dictionary | None
    ) -> None:
        self._work = partial(compress_many, data, spans, threads, dictionary)
        self._frames: Any = None
        self._running = _thread.allocate_lock()
        self._running.acquire()
        try:
            _thread.start_new_thread(self._run, ())  # `Thread.start` would wait with no limit
        except RuntimeError:  # at exit, or out of threads
            self._running.release()

    def frames(self) -> Any:
        self._running.acquire(timeout=PATIENCE)
        return self._work() if self._frames is None else self._frames

    def _run(self) -> None:
        with suppress(Exception):
            self._frames = self._work()
        self._running.release()


def decompress_many(data: bytes, spans: bytes, sizes: bytes, dictionary: Dictionary | None) -> Any:
    """The content of each frame, or None if one is not a frame of its given size."""
    if HAS_BULK:
        frames = zstandard.BufferWithSegments(data, spans)
        with suppress(ValueError):
            return _unless_malformed(
                lambda: zstandard.ZstdDecompressor(dictionary).multi_decompress_to_buffer(
                    frames, sizes
                )
            )
        return None
    each = partial(decompress, dictionary=dictionary)
    blocks = list(map(each, _cut(data, spans), memoryview(sizes).cast("Q")))
    return None if None in blocks else blocks


def decompress(frame: Any, size: int, dictionary: Dictionary | None) -> bytes | None:
    """The content of a frame, or None if it is not a frame of `size` bytes."""
    content = decompress_up_to(frame, size, dictionary)
    return content if content is not None and len(content) == size else None


def decompress_up_to(frame: Any, limit: int, dictionary: Dictionary | None) -> bytes | None:
    def content() -> bytes | None:
        # Checked first because the library allocates whatever the frame claims.
        if 0 < zstandard.frame_content_size(frame) <= limit:
            return zstandard.ZstdDecompressor(dictionary).decompress(frame)
        return None

    return _unless_malformed(content)


def pack_dictionary(dictionary: Dictionary) -> bytes:
    return zstandard.compress(dictionary.as_bytes(), TRAINED_LEVEL)


def unpack_dictionary(frame: bytes) -> Dictionary | None:
    """None if it is malformed."""
    if content := decompress_up_to(frame, LARGEST_DICTIONARY, None):
        dictionary = Dictionary(content)
        # This digests it, before threads can share it.
        if _unless_malformed(partial(zstandard.ZstdDecompressor, dictionary)) is not None:
            return dictionary
    return None


def _unless_malformed(decode: Callable[[], T]) -> T | None:
    """None if the input is at fault, and MemoryError if memory is.

    The library has one error for both, and for a dictionary one message. So input is blamed only
    if it fails a second time, just after there was memory to spare.
    """
    with suppress(zstandard.ZstdError):
        return decode()
    Region(CONTEXT_SIZE)
    try:
        return decode()
    except zstandard.ZstdError as error:
        if "not enough memory" in str(error):
            raise MemoryError(str(error)) from None
        return None


def _cut(data: Any, spans: bytes) -> Iterator[memoryview]:
    whole = memoryview(data)
    for offset, size in struct.iter_unpack("QQ", spans):
        yield whole[offset : offset + size]
