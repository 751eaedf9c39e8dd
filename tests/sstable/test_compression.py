"""A table is the same whichever thread compresses it."""

import _thread
import random
import struct
import subprocess
import sys
import threading

import pytest
import zstandard

from sstable import compression
from sstable.stream import TableStream
from tests.sstable.rows import write

PUT = 1


@pytest.fixture(scope="module")
def rows():
    """Three full chunks and a part. Some blocks compress, and some do not."""
    noise = random.Random(1).randbytes
    values = (noise(1000) if n // 50 % 3 == 0 else noise(250) * 4 for n in range(20_000))
    return [(b"\0%08d" % n, n + 1, PUT, value) for n, value in enumerate(values)]


@pytest.fixture(scope="module")
def unaided(rows, tmp_path_factory):
    directory = tmp_path_factory.mktemp("unaided")
    write(directory, rows)
    return (directory / "1").read_bytes()


@pytest.fixture
def aside(monkeypatch):
    """Holds the calls to make before each compression outside the test's thread."""
    hooks, compress_many, home = [], compression.compress_many, threading.get_ident()

    def hooked(*arguments):
        if threading.get_ident() != home:
            for hook in hooks:
                hook()
        return compress_many(*arguments)

    monkeypatch.setattr(compression, "compress_many", hooked)
    return hooks


@pytest.mark.parametrize("threads", [2, 4])
def test_other_threads_compress_the_full_chunks(tmp_path, rows, unaided, aside, threads):
    calls = []
    aside.append(lambda: calls.append(None))
    _, tables = write(tmp_path, rows, threads=threads)
    assert len(calls) == 3
    assert list(TableStream(tables)) == rows
    assert (tmp_path / "1").read_bytes() == unaided


def test_a_thread_that_cannot_start(tmp_path, rows, unaided, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    write(tmp_path, rows, threads=2)
    assert (tmp_path / "1").read_bytes() == unaided


def test_a_thread_that_fails(tmp_path, rows, unaided, aside):
    def fail():
        raise MemoryError

    aside.append(fail)
    write(tmp_path, rows, threads=2)
    assert (tmp_path / "1").read_bytes() == unaided


def test_a_thread_that_waits_for_its_caller(tmp_path, rows, unaided, aside, monkeypatch):
    finished = threading.Event()
    aside.append(finished.wait)
    monkeypatch.setattr(compression, "PATIENCE", 0.01)
    write(tmp_path, rows, threads=2)
    finished.set()
    assert (tmp_path / "1").read_bytes() == unaided


WITHOUT_THREADS = """
import os, resource, struct
from sstable.compression import Compression, compress_many, decompress

if os.getuid() == 0:  # who has no limit
    os.setuid(65534)
resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))
data = b"".join(bytes([n]) * 100 for n in range(8))
spans = b"".join(struct.pack("QQ", 100 * n, 100) for n in range(8))
for frames in compress_many(data, spans, 3, None), Compression(data, spans, 3, None).frames():
    assert b"".join(decompress(frames[n], 100, None) for n in range(8)) == data
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the limit leaves threads out")
def test_when_zstd_cannot_start_its_own_threads():
    subprocess.run([sys.executable, "-c", WITHOUT_THREADS], check=True)


WITHOUT_THE_PRIVATE_LIBRARY = """
import sys
sys.modules["zstandard._cffi"] = None
import lsm, sstable.unpack

assert not sstable.unpack.KEEPS_GIL
pairs = {b"%06d" % n: b"value %d " % n * 20 for n in range(5000)}
with lsm.open(sys.argv[1], cache_size=0) as db:
    db.update(pairs)
    db.compact()
    assert db.stats().disk_bytes < sum(map(len, pairs.values())) / 3
    assert {key: db[key] for key in pairs} == pairs
"""


def test_blocks_are_read_where_zstandard_ships_no_library(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PRIVATE_LIBRARY, tmp_path], check=True)


DICTIONARY = compression.Dictionary(b"some words to refer to " * 10)
FRAME = zstandard.compress(b"content" * 10)
DECODINGS = {
    "block": lambda: compression.decompress(FRAME, 70, None),
    "blocks": lambda: compression.decompress_many(
        FRAME, struct.pack("QQ", 0, len(FRAME)), struct.pack("Q", 70), None
    ),
    "dictionary": lambda: compression.unpack_dictionary(compression.pack_dictionary(DICTIONARY)),
}


@pytest.mark.parametrize("decoding", DECODINGS)
@pytest.mark.parametrize("trouble", ["passes", "lasts", "is named", "is damage"])
def test_a_lack_of_memory_is_not_taken_for_damage(monkeypatch, decoding, trouble):
    real, failures = zstandard.ZstdDecompressor, []

    def failing(dictionary):
        if (decoding == "dictionary" and dictionary is None) or (trouble == "passes" and failures):
            return real(dictionary)
        failures.append(trouble)
        raise zstandard.ZstdError("not enough memory" if trouble == "is named" else "could not")

    def no_memory(size):
        raise MemoryError

    monkeypatch.setattr(zstandard, "ZstdDecompressor", failing)
    if trouble == "lasts":
        monkeypatch.setattr(compression, "Region", no_memory)
    if trouble in ("lasts", "is named"):
        with pytest.raises(MemoryError):
            DECODINGS[decoding]()
    else:
        assert (DECODINGS[decoding]() is None) == (trouble == "is damage")
    assert failures
