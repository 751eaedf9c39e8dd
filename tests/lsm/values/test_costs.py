"""A large value is written once, and read only when its bytes are asked for."""

import errno

import pytest

import lsm
from tests.durability.disk import Intercepted, failure, using
from tests.helpers import disk_bytes, files, key

SIZE = 300_000


@pytest.mark.parametrize("shared", [False, True])
def test_a_value_is_written_once_however_often_its_key_is_merged(meter, open_db, noise, shared):
    db = open_db(memtable_size=2 << 20, shared=shared)
    writer = open_db(memtable_size=2 << 20, shared=True) if shared else db
    values = {key(n * 7 % 40): noise(SIZE) for n in range(40)}
    for each in values.items():
        writer.put(*each)
    for _ in range(3):
        db.compact()
    assert meter.written.total() < 1.02 * 40 * SIZE
    assert meter.read["values"] == 0
    assert dict(db.items()) == values
    db.verify()


def test_values_in_batches_stay_in_the_log_too(meter, open_db, noise):
    db, expected = open_db(), {}
    for _ in range(3):
        with db.batch() as batch:
            batch.delete_range(b"x", b"y")
            for name in (b"a", b"b" * 300, b"c", b"a", noise(4), b"small"):
                expected[name] = noise(5 if name == b"small" else SIZE)
                batch.put(name, expected[name], ttl=1000 if name == b"c" else None)
            for _ in range(40):
                name = noise(4)
                batch[name] = expected[name] = noise(SIZE // 4)
        db.flush()
    assert meter.written["values"] == 0
    assert dict(db.items()) == expected


@pytest.mark.parametrize(
    ("options", "compressible", "apart"),
    [
        ({"cache_size": 1 << 20}, False, True),
        ({"cache_size": 1 << 20, "compression": None}, True, True),
        ({"cache_size": 1 << 20}, True, False),
        ({"cache_size": 1 << 20, "large_value_size": 4096}, False, False),
        ({}, False, False),
    ],
)
def test_medium_values_stay_in_the_log_if_a_table_would_neither_shrink_nor_cache_them(
    meter, open_db, noise, options, compressible, apart
):
    db = open_db(**options)
    values = {key(n): noise(750) * 2 if compressible else noise(1500) for n in range(2000)}
    db.update(values)
    db.compact()
    assert (db.stats().value_files, meter.written["values"]) == (apart, 0)
    assert (meter.written["table"] < 400_000) is apart
    assert dict(db.items()) == values
    db.verify()


@pytest.mark.parametrize("compressible", [False, True])
def test_medium_values_leave_the_tables_once_the_store_outgrows_its_cache(
    open_db, noise, compressible
):
    values = {key(n): noise(750) * 2 if compressible else noise(1500) for n in range(2000)}
    with open_db() as db:
        db.update(values)
        db.compact()
        assert db.stats().value_files == 0
    db = open_db(cache_size=1 << 20)
    db.compact()
    assert db.stats().value_bytes_in_use == (0 if compressible else 2000 * 1500)
    assert dict(db.items()) == values


@pytest.mark.parametrize("cache_size", [0, 1 << 30])
@pytest.mark.parametrize("size", [1500, SIZE])
def test_compact_leaves_no_deleted_medium_value(open_db, path, noise, size, cache_size):
    db, secret = open_db(cache_size=cache_size), noise(1500)
    db.update({key(n): noise(size) for n in range(10 * SIZE // size)} | {b"secret": secret})
    db.flush()
    del db[b"secret"]
    db.compact()
    assert not any(secret[:20] in file.read_bytes() for file in path.iterdir())


def test_without_hard_links_the_values_are_copied(open_db, path, noise):
    def refuse(name, *arguments):
        if name == "link":
            raise failure(errno.EPERM)

    with using(Intercepted(refuse)):
        db, value = open_db(), noise(10 * SIZE)
        db[b"key"] = value
        db.flush()
    assert [file.read_bytes()[:8] for file in files(path, "values")] == [b"snaplsmV"]
    assert db[b"key"] == value


def test_a_log_of_mostly_small_values_is_not_kept(open_db, path, noise):
    db = open_db()
    db[b"large"] = noise(SIZE)
    db.update({key(n): noise(100) for n in range(3000)})
    db.flush()
    assert [file.stat().st_size for file in files(path, "values")] == [SIZE + 16]


@pytest.mark.parametrize(("compression", "share"), [("zstd", 0.1), (None, 1.2)])
def test_a_value_is_compressed_if_that_pays(open_db, path, noise, compression, share):
    db, value = open_db(compression=compression), noise(100) * 30_000
    db[b"key"] = value
    db.flush()
    assert share / 100 < disk_bytes(path) / len(value) < share
    assert (disk_bytes(path) > len(value)) is (compression is None)
    assert db[b"key"] == value
    assert db.get_slice(b"key", 65_000, 200_000) == value[65_000:200_000]


def test_keys_and_sizes_read_no_value(meter, open_db, noise):
    db = open_db()
    db.update({key(n): noise(SIZE) for n in range(5)})
    db.put(key(5), noise(SIZE), ttl=1000)
    db.append(key(1), noise(SIZE))
    db.flush()
    db.append(key(2), b"more")
    with db.snapshot() as snapshot, db.transaction() as transaction:
        transaction.append(key(3), b"own")
        for reader in (db, snapshot, transaction, open_db(read_only=True)):
            assert list(reader) == list(reader.scan_keys()) == [key(n) for n in range(6)]
            assert len(reader) == 6
            assert all(key(n) in reader for n in range(6))
            sizes = [reader.value_size(key(n)) for n in (0, 1, 2, 5)]
            assert sizes == [SIZE, 2 * SIZE, SIZE + 4, SIZE]
        assert transaction.value_size(key(3)) == SIZE + 3
    del db[key(0)]
    db.space()
    assert meter.read["values"] == 0
    assert len(db[key(4)]) == meter.read["values"] == SIZE


def test_a_slice_reads_only_its_pieces(meter, open_db, noise):
    db, value = open_db(), noise(5_000_000)
    db[b"key"] = value
    db.flush()
    db.append(b"key", b"end")
    for start, stop, pieces in [(3_000_000, 3_000_100, 1), (65_530, 65_540, 2), (-3, None, 0)]:
        meter.reset()
        assert db.get_slice(b"key", start, stop) == (value + b"end")[start:stop]
        assert meter.read["values"] == pieces << 16


def test_a_read_goes_past_the_cache(open_db, noise):
    db = open_db()
    db[b"key"] = noise(SIZE)
    db.flush()
    db.get(b"key")
    before = db.stats().cache_bytes
    assert all(len(db[b"key"]) == SIZE for _ in range(5))
    assert db.stats().cache_bytes == before < SIZE


def test_appends_copy_no_large_value(meter, open_db, noise):
    db, value = open_db(), noise(10 * SIZE)
    db[b"key"] = value
    db.flush()
    for size in [5, 10_000, 10_000, SIZE, 7]:
        db.append(b"key", suffix := noise(size))
        value += suffix
        db.compact()
    assert meter.written.total() < 1.2 * len(value)
    assert meter.read["values"] <= SIZE + 20_005
    assert [version.value for version in db.history(b"key")] == [value]


@pytest.mark.parametrize("staged", [False, True])
def test_a_touch_copies_no_large_value(meter, open_db, clock, noise, staged):
    db, value = open_db(clock=clock), noise(10 * SIZE)
    db.put(b"key", value, ttl=5)
    db.flush() if staged else db.touch(b"key", 5)
    db.append(b"key", b"!")
    since = db.seq
    with db.snapshot():
        for _ in range(10):
            clock.advance(4)
            assert db.transact(lambda tx: tx.touch(b"key", 5)) if staged else db.touch(b"key", 5)
        changes = [(each.kind, each.value) for each in db.changes(since)]
        assert changes == [("put", value + b"!")] * 10
        assert db.space().pinned_bytes < 1000
    db.compact()
    assert meter.written.total() < 1.1 * len(value)
    assert db[b"key"] == value + b"!"
    clock.advance(6)
    assert b"key" not in db


def test_an_ingest_that_spills_writes_each_value_once(meter, open_db, path, noise):
    db = open_db(memtable_size=1 << 20)
    pairs = [(key(n % 3 if n < 12 else n), noise(SIZE)) for n in range(30)]
    db.ingest(pairs)
    assert meter.written.total() < 1.02 * 30 * SIZE
    assert dict(db.items()) == dict(pairs)
    assert len(files(path, "values")) == db.stats().value_files


def test_the_size_is_an_option(open_db, path, noise):
    db = open_db(large_value_size=1000)
    db.update({b"small": noise(999), b"large": noise(1000)})
    db.flush()
    assert db.stats().value_bytes_in_use == 1000
    with pytest.raises(ValueError, match="large_value_size"):
        lsm.open(path, large_value_size=0)
