import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import seqs


@pytest.mark.parametrize("between", ["sync", "flush", "compact"])
def test_appends_extend_a_value_or_start_one(db, open_db, between):
    db.update({b"present": b"0", b"deleted": b"0", b"ranged": b"0"})
    db.delete(b"deleted")
    db.delete_range(b"r", b"s")
    expected = {b"present": b"012", b"deleted": b"12", b"ranged": b"12", b"absent": b"12"}
    for suffix in (b"1", b"", b"2"):
        getattr(db, between)()
        for each in expected:
            db.append(each, suffix)
    assert dict(db) == dict(open_db(read_only=True).items()) == expected


def test_an_append_is_a_delta_until_compaction(db):
    db[b"k"] = bytes(1000)
    db.flush()
    db.append(b"k", b"+")
    assert db.stats().cache_misses == 0
    assert db.history(b"k") == [(2, "append", b"+"), (1, "put", bytes(1000))]
    db.compact()
    assert db.history(b"k") == [(2, "put", bytes(1000) + b"+")]


@pytest.mark.parametrize(("gc", "kept"), [("watermark", [5, 4, 3, 2]), ("interval", [5, 2])])
def test_deltas_never_fold_across_a_snapshot(open_db, gc, kept):
    db = open_db(gc=gc)
    db[b"k"] = b"a"
    db.append(b"k", b"b")
    snapshot = db.snapshot()
    for suffix in (b"c", b"d", b"e"):
        db.append(b"k", suffix)
    db.compact()
    assert (snapshot[b"k"], db[b"k"], seqs(db, b"k")) == (b"ab", b"abcde", kept)


@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_within_a_commit_they_apply_in_order(db, begin):
    db.update(dict.fromkeys([b"a", b"b", b"c", b"d"], b"old"))
    with getattr(db, begin)() as commit:
        commit[b"b"] = b"new"
        commit.delete(b"c")
        for each in (b"a", b"b", b"c", b"d") * 2:
            commit.append(each, b"+")
        commit[b"d"] = b"last"
    assert dict(db) == {b"a": b"old++", b"b": b"new++", b"c": b"++", b"d": b"last"}


def test_only_bytes_and_text_can_be_appended_to(db):
    for name, codec in (("json", "json"), ("objects", pickle)):
        with pytest.raises(TypeError, match="append needs"):
            db.keyspace(name, values=codec).append(b"k", "more")
    text = db.keyspace("text", values="str")
    assert (text.append(b"k", "é"), text.append(b"k", "ü"), text[b"k"]) == (1, 2, "éü")


def test_appends_from_threads_land_in_commit_order(open_db):
    db = open_db(memtable_size=8192, background=True)
    with ThreadPoolExecutor(4) as pool:
        commits = sorted(pool.map(lambda i: (db.append(b"log", b"%d," % i), i), range(2000)))
    assert db[b"log"] == b"".join(b"%d," % i for _, i in commits)
