"""`value_size` and `get_slice` agree with `len` and slicing, wherever the value is."""

import random

import pytest

import lsm

BOUNDS = [0, 1, 7, -1, -7, 4096, 70_000, -70_000, 10**30, -(10**30)]


def check(reader, key, value):
    assert reader.value_size(key) == len(value)
    for start in BOUNDS:
        assert reader.get_slice(key, start) == value[start:]
        for stop in BOUNDS:
            assert reader.get_slice(key, start, stop) == value[start:stop]


@pytest.mark.parametrize("size", [0, 10, 200_000])
def test_every_reader_agrees_with_slicing(tmp_path, size):
    value = random.Random(size).randbytes(size)
    with lsm.open(tmp_path) as db:
        space = db.keyspace("space")
        db[b"key"] = space[b"key"] = value
        with db.snapshot() as snapshot:
            db.append(b"key", b"more")
            for _ in range(2):
                check(db, b"key", value + b"more")
                check(space, b"key", value)
                check(snapshot, b"key", value)
                db.compact()
        with db.transaction() as transaction:
            check(transaction, b"key", value + b"more")
            transaction.append(b"key", b"!")
            check(transaction, b"key", value + b"more!")
            transaction[b"key"] = b"own"
            check(transaction, b"key", b"own")


def test_a_missing_key_gives_none(tmp_path):
    now = [0.0]
    with lsm.open(tmp_path, clock=lambda: now[0]) as db:
        db[b"deleted"] = b"value"
        del db[b"deleted"]
        db.put(b"expired", b"value", ttl=1)
        now[0] = 2.0
        for key in (b"never", b"deleted", b"expired"):
            assert db.value_size(key) is None
            assert db.get_slice(key, 0) is None


def test_the_stored_bytes_are_not_decoded(tmp_path):
    with lsm.open(tmp_path) as db:
        words = db.keyspace("words", keys="str", values="str")
        words["key"] = "é!"
        assert words.value_size("key") == 3
        assert words.get_slice("key", 1) == b"\xa9!"


def test_bounds_must_be_integers(tmp_path):
    with lsm.open(tmp_path) as db:
        db[b"key"] = b"value"
        for key in (b"key", b"missing"):
            with pytest.raises(TypeError):
                db.get_slice(key, 1.5)
            with pytest.raises(TypeError):
                db.get_slice(key, 0, "2")
