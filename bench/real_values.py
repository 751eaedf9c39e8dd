"""The second half of `real`: images and embeddings, which compression cannot shrink.

Both are made as needed, from a pool of noise. Each value starts with its own key, and is checked.
"""

import random
import time

from bench.engines import CACHE, written_bytes
from bench.tools import Row, call_each, exhaust, fresh, per_op, put_all

LSM_PEERS = {"plyvel", "rocksdict", "rocksdict-zstd", "rocksdict-blobs"}
ROWS = {
    "images put": Row("images of 110 KB, written twice and compacted: `put`", 3, rivals=LSM_PEERS),
    "images written": Row("images: bytes written for each byte", None, "x"),
    "images disk": Row("images: disk, after compacting", None, "% of the data"),
    "images get": Row("images: random `get`", 0.6),
    "images scan": Row("images: scan", 0.5),
    "embeddings put": Row("embeddings of 1.5 KB: `put` in batches, and compact", 1.2),
    "embeddings written": Row("embeddings: bytes written for each byte", None, "x"),
    "embeddings get": Row("embeddings: random `get`", 0.55),
    "embeddings scan": Row("embeddings: scan", None),
}

IMAGES, IMAGE_SIZE = 12_000, 110_000
EMBEDDINGS, EMBEDDING_SIZE = 800_000, 1536
BATCH = 1000
POOL = 32 << 20  # far more than any compressor here looks back


class Values:
    def __init__(self, size):
        self.size = size
        self.pool = memoryview(random.Random(size).randbytes(POOL + size))

    def of(self, key, turn=0):
        start = (int(key) * 2_654_435_761 + turn * 1_000_003) % POOL
        return key + self.pool[start : start + self.size - len(key)]


def shuffled_keys(count, seed):
    return [b"%016d" % number for number in random.Random(seed).sample(range(count), count)]


def in_batches(keys, values, size, turn=0):
    for at in range(0, len(keys), size):
        yield [(key, values.of(key, turn)) for key in keys[at : at + size]]


def timed(work, *arguments):
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def images(engine, count):
    values, written, seconds = Values(IMAGE_SIZE), written_bytes(), 0
    for turn in range(2):
        for pairs in in_batches(shuffled_keys(count, turn), values, 10, turn):
            seconds += timed(put_all, engine.put, pairs)
    if engine.compact:
        seconds += timed(engine.compact)
    yield "images put", seconds / (2 * count) * 1e6
    engine.reopen()
    yield "images written", (written_bytes() - written) / (2 * count * IMAGE_SIZE)
    yield "images disk", 100 * engine.disk_bytes() / (count * IMAGE_SIZE)
    keys, get = fresh(shuffled_keys(count, 2)), engine.reader()
    assert all(get(key) == values.of(key, 1) for key in keys)
    yield "images get", per_op(count, call_each, get, keys)
    yield "images scan", per_op(count, lambda: exhaust(engine.scan()))
    engine.close()


def embeddings(engine, count):
    values, written, seconds = Values(EMBEDDING_SIZE), written_bytes(), 0
    for pairs in in_batches(shuffled_keys(count, 3), values, BATCH):
        seconds += timed(engine.write_batch, pairs)
    if engine.compact:
        seconds += timed(engine.compact)
    yield "embeddings put", seconds / count * 1e6
    engine.reopen()
    yield "embeddings written", (written_bytes() - written) / (count * EMBEDDING_SIZE)
    keys, get = shuffled_keys(count, 4), engine.reader()
    assert all(get(key) == values.of(key) for key in keys[: count // 4])
    keys = fresh(keys[-count // 4 :])
    yield "embeddings get", per_op(len(keys), call_each, get, keys)
    yield "embeddings scan", per_op(count, lambda: exhaust(engine.scan()))
    engine.close()


def run(make_engine, scale):
    yield from images(make_engine(), int(IMAGES * scale))
    # The cache shrinks with the data, to stay a fifth of it.
    yield from embeddings(make_engine(cache_size=int(CACHE * scale)), int(EMBEDDINGS * scale))
