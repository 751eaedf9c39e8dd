import os
import random
import threading

import pytest

import lsm
from tests.helpers import TINY, files, key


def shuffled_with_duplicates(count):
    """With 30,000 pairs, several times what the smallest sort holds."""
    pick = random.Random(count).randrange
    return [(key(pick(count // 2)), key(i) * 12) for i in range(count)]


def test_any_order_larger_than_memory_and_the_last_duplicate_wins(open_db, path):
    db = open_db(memtable_size=1024)
    pairs, calls = shuffled_with_duplicates(30_000), []
    assert db.ingest(iter(pairs), progress=lambda *call: calls.append(call)) == 1
    assert len(calls) > 3
    assert calls[-1] == (30_000, 30_000)
    assert list(db.scan()) == sorted(dict(pairs).items())
    assert files(path, "log") == []
    assert len(files(path, "table")) == sum(level.tables for level in db.stats().levels)
    db.verify()


def test_an_ingest_is_one_commit_between_its_neighbours(db, open_db):
    db.update({b"a": b"old", b"b": b"old", b"c": b"old"})
    db.delete_range(b"b", b"c")
    before, scan = db.snapshot(), db.scan()
    assert db.ingest({b"a": b"new", b"b": b"new", b"": b""}) == 3
    db.append(b"a", b"er")
    expected = {b"": b"", b"a": b"newer", b"b": b"new", b"c": b"old"}
    for settle in (db.sync, db.compact):
        settle()
        assert dict(db) == dict(open_db(read_only=True)) == expected
        assert dict(before) == {b"a": b"old", b"c": b"old"}
        assert [(c.seq, c.key) for c in db.changes(2)] == [
            (3, b""),
            (3, b"a"),
            (3, b"b"),
            (4, b"a"),
        ]
    assert dict(scan) == dict(before)


def test_an_empty_ingest_takes_no_number(db):
    assert (db.ingest([]), db.put(b"k", b"v"), db.ingest(iter(()))) == (0, 1, 1)


def test_into_a_typed_keyspace(db):
    numbers = db.keyspace("numbers", keys="int", values="json")
    numbers.ingest((n, [n]) for n in (5, -300, 2**70, 0))
    assert list(numbers.scan()) == [(n, [n]) for n in (-300, 0, 5, 2**70)]
    assert not db


def test_the_iterator_may_read_and_write_the_store(db):
    db.update({key(i): b"v" for i in range(100)})

    def doubled():
        for each, value in db.scan():
            db[b"seen"] = each
            yield each, value * 2

    db.ingest(doubled())
    assert dict(db) == {key(i): b"vv" for i in range(100)} | {b"seen": key(99)}


@pytest.mark.parametrize(
    ("last", "error"),
    [
        (lambda db: 1 / 0, ZeroDivisionError),
        (lambda db: ("text", b"v"), TypeError),
        (lambda db: (b"k", None), TypeError),
        (lambda db: None, TypeError),
        (lambda db: (b"k", b"v", b"extra"), TypeError),
        (lambda db: (bytes(65_536), b"v"), ValueError),
    ],
)
def test_a_failure_after_spilling_leaves_the_store_as_it_was(open_db, path, last, error):
    db = open_db(memtable_size=1024)
    db[b"k"] = b"v"
    before = sorted(os.listdir(path))

    def pairs():
        yield from shuffled_with_duplicates(20_000)
        assert files(path, "table")
        yield last(db)

    with pytest.raises(error):
        db.ingest(pairs())
    assert (db.seq, dict(db), sorted(os.listdir(path))) == (1, {b"k": b"v"}, before)


def test_a_keyspace_that_is_dropped_on_the_way(db, path):
    def pairs():
        yield b"k", b"v"
        db.drop_keyspace("space")
        db.keyspace("space")

    with pytest.raises(lsm.ClosedError, match="dropped"):
        db.keyspace("space").ingest(pairs())
    assert not db.keyspace("space")
    assert files(path, "table") == []


def test_a_store_that_is_closed_on_the_way(open_db, path):
    db = open_db(memtable_size=1024)

    def pairs():
        yield from shuffled_with_duplicates(20_000)
        db.close()

    with pytest.raises(lsm.ClosedError):
        db.ingest(pairs())
    assert files(path, "table") == []
    assert not open_db()


def test_ingests_and_writes_from_threads_apply_in_commit_order(open_db):
    db = open_db(**TINY | {"background": True})
    commits, origin = {}, db.snapshot()

    def write(name, commit):
        for i in range(25):
            value = name + key(i)
            commits[commit({b"a": value, b"z": value})] = value

    def in_a_batch(pairs):
        batch = db.batch()
        for pair in pairs.items():
            batch.put(*pair)
        return batch.commit()

    ways = (b"x", db.ingest), (b"y", db.ingest), (b"z", in_a_batch)
    threads = [threading.Thread(target=write, args=way) for way in ways]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    db.compact()
    assert sorted(commits) == list(range(origin.seq + 1, 76))
    for seq, value in commits.items():
        assert dict(db.snapshot(at=seq)) == {b"a": value, b"z": value}


def test_a_write_that_slips_in_just_before_the_commit_stays_older(db, monkeypatch):
    def slip_in():
        monkeypatch.undo()
        db[b"k"] = b"slipped in"

    monkeypatch.setattr(db._writer.admission, "wait_for_upkeep", slip_in)
    assert db.ingest({b"k": b"ingested"}) == 2
    assert db[b"k"] == b"ingested"
