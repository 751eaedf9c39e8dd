from random import Random

import pytest

from tests.helpers import TINY, files, key

LETTERS = [b"", b"a", b"b", b"b\0", b"c", b"\xff\xff"]


@pytest.mark.parametrize(
    ("start", "stop"),
    [(b"a", b"c"), (b"b", b"b\0"), (None, b"b"), (b"b", None), (None, None), (b"", b"a")],
)
def test_bounds(db, open_db, start, stop):
    db.update(dict.fromkeys(LETTERS, b"v"))
    db.keyspace("next")[b""] = b"v"
    db.delete_range(start, stop)
    left = [k for k in LETTERS if k < (start or b"") or (stop is not None and k >= stop)]
    for settle in (db.sync, db.flush, db.compact):
        settle()
        for view in (db, open_db(read_only=True)):
            assert list(view) == list(reversed(view))[::-1] == left
            assert [k for k in LETTERS if k in view] == left
            assert b"" in view.keyspace("next")


def test_empty_and_bad_ranges_write_nothing(db):
    db[b"b"] = b"v"
    for bounds in ((b"b", b"b"), (b"c", b"a"), (None, b"")):
        assert db.delete_range(*bounds) == 1
    with pytest.raises(TypeError):
        db.delete_range(b"a", "z")
    assert (db.seq, list(db)) == (1, [b"b"])


def test_in_a_batch_it_hides_only_what_came_before(db):
    db[b"a"] = b"old"
    with db.batch() as batch:
        batch[b"b"] = b"before"
        batch.delete_range(None, None)
        batch[b"c"] = b"after"
    assert dict(db) == {b"c": b"after"}


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_snapshots_between_overlapping_deletes_survive_partial_compactions(open_db, gc):
    db, state, seen = open_db(gc=gc, **TINY), {}, []
    for start, stop in ((10, 40), (30, 55), (0, 35)):
        fresh = {key(i): key(start) * 8 for i in range(start % 3, 60, 3)}
        db.update(fresh)
        db.delete_range(key(start), key(stop))
        state = {k: v for k, v in (state | fresh).items() if not key(start) <= k < key(stop)}
        seen.append((db.snapshot(), state))
    for bounds in ((key(20), key(33)), (key(50), None), (None, None)):
        db.compact(*bounds)
        assert [dict(snapshot) for snapshot, _ in seen] == [state for _, state in seen]


def test_history_and_changes_show_it(db):
    numbers = db.keyspace("numbers", keys="int")
    numbers[5] = b"v"
    with db.snapshot():
        numbers.delete_range(-1, None)
        db.compact()
        assert numbers.history(5) == [(2, "delete", None), (1, "put", b"v")]
        assert [(c.kind, c.key, c.stop) for c in db.changes(1)] == [("delete_range", -1, None)]
    db.compact()
    assert (numbers.history(5), db.stats().range_deletes) == ([], 0)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("uncommitted", [False, True])
def test_a_scan_jumps_over_it(db, reverse, uncommitted):
    db.ingest((key(i), bytes(100)) for i in range(20_000))  # some 500 blocks
    view = db.transaction() if uncommitted else db
    view.delete_range(key(1), key(19_999))
    assert sorted(k for k, _ in view.scan(reverse=reverse)) == [key(0), key(19_999)]
    stats = db.stats()
    assert stats.cache_misses + stats.cache_hits < 10
    assert stats.cache_bytes < 200_000


def test_its_space_comes_back(db, path):
    db.ingest((key(i), bytes(100)) for i in range(2000))
    db.clear()
    assert db.vacuum() > 0
    assert files(path, "table") == []


def test_thousands_of_them_narrow_and_wide(db):
    random, states = Random(1), []
    live = {key(n) for n in range(6000)}
    db.update(dict.fromkeys(live, b""))
    for turn in range(3000):
        first = random.randrange(6000)
        last = first + (random.randrange(1500) if turn % 100 == 99 and turn > 2000 else 1)
        db.delete_range(key(first), key(last))
        live -= {key(n) for n in range(first, last)}
        db[key(again := random.randrange(6000))] = b""
        live.add(key(again))
        if turn % 500 == 499:
            states.append((db.snapshot(), sorted(live)))
    for snapshot, expected in states:
        assert list(snapshot) == list(reversed(snapshot))[::-1] == expected
        assert [key(n) for n in range(6000) if key(n) in snapshot] == expected
        assert len(snapshot) == len(expected)
