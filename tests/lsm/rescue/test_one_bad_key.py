"""A key that cannot be read, or cannot be put, stops no other."""

from random import Random

import pytest

import lsm
from tests.helpers import TINY, disk_bytes, files, key


def spoil(file, content):
    with open(file, "r+b") as stream:
        stream.seek(stream.read().index(content) + 10)
        stream.write(b"junk")


@pytest.fixture
def values(open_db, path):
    """The last is damaged."""
    values = {key(n): Random(n).randbytes(20_000) for n in range(40)}
    with open_db() as db:
        db.update(values)
        db.compact()
    spoil(*files(path, "values"), values[key(39)])
    return values


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("collect", ["vacuum", "compact", "flush"])
def test_a_damaged_value_stays_damaged_until_it_is_deleted(
    values, open_db, path, caplog, collect, shared
):
    db = open_db(shared=shared)
    db.delete_range(key(0), key(30))
    for _ in range(2):
        getattr(db, collect)()
        db[b"other"] = b"value"
        db.vacuum()
    assert caplog.text.count("a damaged value") == 1
    assert all(db[key(n)] == values[key(n)] for n in range(30, 39))
    with pytest.raises(lsm.CorruptionError):
        db.get(key(39))
    del db[key(39)]
    db.compact()
    db.verify()
    assert disk_bytes(path) < 10 * 20_000 + 40_000


def test_a_revert_replaces_a_damaged_value(open_db, path):
    spoiled = Random(1).randbytes(20_000)
    with open_db() as db:
        db[b"k"] = b"good"
        db.create_snapshot("good")
        db[b"k"] = spoiled
    spoil(*files(path, "values"), spoiled)
    db = open_db()
    db.revert("good")
    assert db[b"k"] == b"good"


@pytest.mark.parametrize("depth", ["bottom", "level 0"])
@pytest.mark.parametrize("background", [False, True])
def test_writes_go_on_round_a_damaged_table(open_db, path, caplog, background, depth):
    with open_db(compression=None) as db:
        db.update({key(n): b"old %04d" % n * 10 for n in range(300)})
        if depth == "bottom":
            db.compact()
    spoil(*files(path, "table"), b"old 0000" * 10)
    db = open_db(**TINY | {"background": background})
    for n in range(800):
        db[key(1 + n * 7 % 200)] = b"new" * 30
    assert db.stats().levels[0].tables < 300
    assert caplog.text.count("go round a damaged table") == 1
    assert (db[key(1)], db[key(299)]) == (b"new" * 30, b"old 0299" * 10)
    with pytest.raises(lsm.CorruptionError):
        db.get(key(0))
    db[key(0)] = b"replaced"
    assert db[key(0)] == b"replaced"
    db.clear()
    db.compact()
    db.verify()


@pytest.mark.parametrize("large_value_size", [None, 1 << 40])
def test_a_revert_puts_back_what_appends_took_past_the_limit(open_db, large_value_size):
    db = open_db(large_value_size=large_value_size)
    db[b"balance"] = b"100"
    for n in range(3):
        db.append(b"log", bytes([n]) * (86 << 20))
    db.create_snapshot("good")
    db.clear()
    db.revert("good")
    db.append(b"log", b"!")
    db.drop_snapshot("good")
    db.compact()
    db.verify()
    assert (db[b"balance"], db.value_size(b"log")) == (b"100", (258 << 20) + 1)
    assert db.get_slice(b"log", (86 << 20) - 1, (86 << 20) + 1) == b"\0\1"
    assert db.get_slice(b"log", -2) == b"\2!"
