"""Whether a table's data repays a zstd dictionary, and the making of one.

A dictionary holds what the blocks have in common. They then compress well even when they are
small, and a small block is quick to read. It is made of its own table's bytes only, so whatever
rewrites the table leaves nothing of the old one behind.
"""

from __future__ import annotations

from typing import Any

import zstandard

from sstable.compression import QUICK_LEVEL, TRAINED_LEVEL, Dictionary

ENOUGH = 512 << 10  # a smaller table saves less than its dictionary costs
TRIAL_SIZE = 64 << 10
WORTHWHILE = 0.85  # of the size without a dictionary
# A read costs in proportion to a block's compressed size, and each block adds about 50 bytes.
STORED_BLOCK = 700
SMALLEST_BLOCK = 1 << 10
TRAINING_SIZE = 1 << 20
DICTIONARY_SIZE = 64 << 10


def trained_block_size(blocks: Any, plain_size: int) -> int:
    """The size for blocks like these under a dictionary, or zero if none would pay.

    Pieces that are compressed together gain about as much as they would from a dictionary, and
    trying that takes a twentieth of the time of training.
    """
    pieces = _sample(blocks, plain_size, TRIAL_SIZE)
    whole = b"".join(pieces)
    # zstd looks no further back than its window, so this is like a frame for each, in one call.
    short_sighted = zstandard.ZstdCompressionParameters.from_level(
        QUICK_LEVEL, source_size=plain_size, window_log=plain_size.bit_length() - 1
    )
    apart = len(zstandard.ZstdCompressor(compression_params=short_sighted).compress(whole))
    together = len(zstandard.compress(whole, TRAINED_LEVEL))
    if together > WORTHWHILE * apart:
        return 0
    return min(max(STORED_BLOCK * len(whole) // together, SMALLEST_BLOCK), plain_size)


def train(blocks: Any, block_size: int) -> Dictionary | None:
    size = min(max(len(memoryview(blocks)) // 64, 1 << 10), DICTIONARY_SIZE)
    samples: Any = _sample(blocks, block_size, TRAINING_SIZE)
    try:
        # With `k` and `d` given, zstd does not search for them, which takes fifty times as long.
        return zstandard.train_dictionary(
            size, samples, k=200, d=8, f=18, steps=1, accel=2, level=TRAINED_LEVEL
        )
    except zstandard.ZstdError:  # it found nothing to learn from
        return None


def _sample(data: Any, size: int, total: int) -> list[bytes]:
    """Evenly spaced pieces of `size` bytes, about `total` in all."""
    with memoryview(data) as view:
        stride = max(size, len(view) * size // total)
        return [bytes(view[at : at + size]) for at in range(0, len(view), stride)]
