import pickle

import pytest

import lsm
from tests.helpers import files, key


def test_keyspaces_are_separate_and_saved_with_their_codecs(db, open_db):
    db[b"k"] = b"store"
    db.keyspace("plain")[b"k"] = b"plain"
    db.keyspace("typed", keys="str", values="json")["k"] = [1]
    db.close()
    db = open_db()
    assert db.keyspaces() == ["plain", "typed"]
    assert (dict(db), dict(db.keyspace("plain"))) == ({b"k": b"store"}, {b"k": b"plain"})
    assert dict(db.keyspace("typed")) == {"k": [1]}
    assert db.keyspace("typed").codecs == db.snapshot().keyspace("typed").codecs == ("str", "json")


def test_a_codec_that_differs_from_the_saved_one(db):
    db.keyspace("space", keys="int", values="json")
    for view in (db, db.snapshot(), db.batch(), db.transaction()):
        for codecs in ({"keys": "str"}, {"values": "bytes"}, {"values": pickle}):
            with pytest.raises(ValueError, match="was made with"):
                view.keyspace("space", **codecs)


@pytest.mark.parametrize(
    "arguments",
    [
        *({"name": name} for name in ("", b"bytes", None, "x" * 1025)),
        *({"name": "a", "keys": keys} for keys in ("complex", pickle, [])),
        *({"name": "a", "values": values} for values in ("yaml", object())),
    ],
)
def test_bad_arguments_make_no_keyspace(db, arguments):
    with pytest.raises((TypeError, ValueError)):
        db.keyspace(**arguments)
    assert db.keyspaces() == []


def test_any_name_is_saved(db, open_db):
    names = sorted(["a/b", "\0", "é", "\ud800", "x" * 1024])
    for name in names:
        db.keyspace(name)
    assert open_db(read_only=True).keyspaces() == names


def test_typed_ranges_and_prefixes(db):
    numbers = db.keyspace("numbers", keys="int")
    numbers.update(dict.fromkeys([2**64, -1, 0, 255, -(2**64), 256], b""))
    assert [n for n, _ in numbers.scan(-1, 256, reverse=True)] == [255, 0, -1]
    numbers.delete_range(0, None)
    assert list(numbers) == [-(2**64), -1]
    with pytest.raises(TypeError, match="prefix"):
        numbers.scan(prefix=1)

    paths = db.keyspace("paths", keys="tuple")
    paths.update(dict.fromkeys([("a", 2), ("ab", 1), ("a",), ("a", -1, (0,)), ()], b""))
    assert [k for k, _ in paths.scan(prefix=("a",))] == [("a",), ("a", -1, (0,)), ("a", 2)]
    assert len(list(paths.scan(prefix=()))) == 5


@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_one_commit_spans_keyspaces(db, begin):
    with getattr(db, begin)() as commit:
        commit[b"k"] = b"0"
        commit.keyspace("a")[b"k"] = b"1"
        commit.keyspace("b", keys="int")[7] = b"2"
        assert not db.keyspace("a")
    assert (db.seq, db[b"k"], db.keyspace("a")[b"k"], db.keyspace("b")[7]) == (1, b"0", b"1", b"2")


def test_a_batch_that_writes_to_a_dropped_keyspace_writes_nothing(db):
    batch = db.batch()
    batch[b"k"] = batch.keyspace("space")[b"k"] = b"v"
    db.drop_keyspace("space")
    with pytest.raises(lsm.ClosedError, match="dropped"):
        batch.commit()
    assert not db


def test_a_dropped_keyspace_is_still_read_by_older_snapshots(db, open_db):
    old = db.keyspace("space", keys="int")
    old[1] = b"old"
    db.create_snapshot("before")
    assert db.drop_keyspace("space") == 2
    for use in (lambda: old[1], old.scan, old.clear, old.popitem, lambda: old.put(1, b"")):
        with pytest.raises(lsm.ClosedError, match="dropped"):
            use()
    with pytest.raises(KeyError):
        db.drop_keyspace("space")
    with pytest.raises(KeyError):
        db.snapshot().keyspace("space")
    db.keyspace("space", keys="str")["k"] = b"new"
    db.compact()
    db.close()
    db = open_db()
    assert dict(db.open_snapshot("before").keyspace("space")) == {1: b"old"}
    assert dict(db.keyspace("space")) == {"k": b"new"}


def test_a_drop_is_one_small_record_and_frees_tables_unread(db, path):
    db.keyspace("big").ingest((key(i), bytes(100)) for i in range(5000))
    db.drop_keyspace("big")
    assert db.stats().memtable_bytes < 10_000
    db.vacuum()
    assert (files(path, "table"), db.stats().table_bytes_read) == ([], 0)


def test_a_name_is_reused_many_times(db):
    for round_ in range(5):
        space = db.keyspace("space")
        assert not space
        space[key(round_)] = b"v"
        db.drop_keyspace("space")
        if round_ % 2:
            db.compact()
    assert db.keyspaces() == []


def test_more_than_255_keyspaces(db, open_db):
    edges = [b"", b"\0\0\0\xff", b"\xff" * 6]
    with db.batch() as batch:
        for n in range(260):
            for edge in edges:
                batch.keyspace(f"space {n}")[edge] = key(n)
    before = db.snapshot()
    db.drop_keyspace("space 254")  # the first with a long prefix
    db.keyspace("space 253").clear()
    db.keyspace("space 256").ingest({b"": key(256)})
    assert [(c.keyspace, c.dropped) for c in db.changes(before.seq)] == [
        ("space 254", True),
        ("space 253", False),
        ("space 256", False),
    ]
    db.compact()
    db.close()
    db = open_db()
    assert len(db.keyspaces()) == 259
    for n in set(range(260)) - {254}:
        expected = [] if n == 253 else [(edge, key(n)) for edge in edges]
        assert list(db.keyspace(f"space {n}").scan(reverse=True)) == expected[::-1]
