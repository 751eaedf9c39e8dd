"""What reads leave in the cache, and what they ask of the GIL."""

import shutil
import subprocess
import sys
import threading
from importlib.util import find_spec

import pytest

from lsm.disk import fs
from sstable import unpack
from tests.helpers import files, key

PAIRS = [(key(n), key(n) * 12) for n in range(20_000)]


def cold(open_db, pairs=PAIRS, **options):
    with open_db(large_value_size=1 << 30) as db:
        db.update(pairs)
        db.compact()
    return open_db(**options)


def misses(db, read):
    before = db.stats().cache_misses
    read()
    return db.stats().cache_misses - before


def test_a_warm_read_is_a_cache_hit(db):
    db[b"k"] = b"v"
    db.flush()
    assert db[b"k"] == db[b"k"] == b"v"
    assert (db.stats().cache_misses, db.stats().cache_hits) == (1, 1)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_long_scan_fills_the_cache_only_when_it_is_repeated(open_db, reverse):
    db = cold(open_db)

    def scan():
        assert list(db.scan(reverse=reverse)) == sorted(PAIRS, reverse=reverse)

    assert misses(db, scan) > 100
    assert db.stats().cache_bytes < 100_000
    assert misses(db, scan) > 100
    assert misses(db, scan) == 0


def test_a_full_cache_takes_only_a_block_that_is_soon_missed_again(open_db):
    db = cold(open_db, cache_size=256 << 10)

    def get(*numbers):
        return misses(db, lambda: [db[PAIRS[n][0]] for n in numbers])

    get(*range(10_000, 20_000, 50))
    assert [get(0) for _ in range(3)] == [1, 1, 0]
    assert get(100) == 1
    get(*range(1000, 10_000, 50))  # each once, which pushes nothing out
    assert get(0) == 0
    assert [get(100) for _ in range(3)] == [1, 1, 0]


def test_a_large_block_is_cached_at_its_second_read(open_db):
    value = bytes(range(256)) * 4000
    db = cold(open_db, [(b"k", value)])

    def get():
        assert db[b"k"] == value

    assert [misses(db, get) for _ in range(3)] == [1, 1, 0]


@pytest.mark.parametrize("cache_size", [0, 1 << 24])
def test_scans_side_by_side_keep_their_own_blocks(open_db, cache_size):
    db = cold(open_db, cache_size=cache_size)
    starts = range(0, 18_000, 450)  # more scans than the cache keeps slabs to lend
    scans = [db.scan(key(start)) for start in starts]
    for step in range(2000):
        assert list(map(next, scans)) == [PAIRS[start + step] for start in starts]


def test_a_scan_is_not_stopped_by_a_fault_beyond_its_end(open_db, path, monkeypatch):
    cold(open_db).close()
    [table] = files(path, "table")
    bad = table.stat().st_size // 2

    class BadSector(fs.FileSystem):
        def read_at(self, fd, size, offset):
            if offset <= bad < offset + size:
                raise OSError(5, "bad sector")
            return super().read_at(fd, size, offset)

    monkeypatch.setattr(fs, "system", BadSector())
    db, seen = open_db(), []
    with pytest.raises(OSError, match="bad sector"):
        seen.extend(db.scan())
    assert seen == PAIRS[: len(seen)]
    with pytest.raises(OSError, match="bad sector"):
        db[PAIRS[len(seen)][0]]


@pytest.mark.skipif(not unpack.KEEPS_GIL, reason="zstd cannot be called directly here")
def test_reads_of_compressed_blocks_keep_the_gil(open_db):
    db = cold(open_db, cache_size=0)
    assert list(db.scan()) == PAIRS  # the file is open, and in the page cache
    turns, stop = [0], threading.Event()

    def take_turns():
        while not stop.wait(1e-5):
            turns[0] += 1

    other, interval = threading.Thread(target=take_turns), sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that the GIL changes hands only if we let go of it
    try:
        other.start()
        before = turns[0]
        found, scanned = [(name, db[name]) for name, _ in PAIRS], list(db.scan())
        lost = turns[0] - before
    finally:
        stop.set()
        other.join()
        sys.setswitchinterval(interval)
    assert found == scanned == PAIRS
    assert lost < 10  # the kernel may drop a page meanwhile


@pytest.mark.skipif(not unpack.KEEPS_GIL, reason="zstd cannot be called directly here")
def test_another_zstd_in_the_process_is_not_mixed_with_ours(open_db, path, tmp_path):
    cold(open_db).close()
    other = shutil.copy(find_spec("zstandard._cffi").origin, tmp_path / "other.so")
    source = f"""if True:
        import ctypes
        ctypes.CDLL({str(other)!r}, ctypes.RTLD_GLOBAL)
        import lsm, sstable.unpack
        with lsm.open({str(path)!r}) as db:
            print(sstable.unpack.KEEPS_GIL, sum(value == key * 12 for key, value in db.scan()))
    """
    assert subprocess.check_output([sys.executable, "-c", source]) == b"False 20000\n"
