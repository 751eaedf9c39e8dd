import math
from datetime import timedelta

import pytest

import lsm
from tests.helpers import eventually, files, key


@pytest.fixture(params=["sync", "flush", "compact"])
def settle(request, db):
    return getattr(db, request.param)


@pytest.mark.parametrize("ttl", [10, 10.0, timedelta(seconds=10)])
def test_a_value_is_gone_from_its_deadline_on(db, clock, ttl):
    db.put(b"k", b"v", ttl=ttl)
    clock.advance(9.5)
    assert db[b"k"] == b"v"
    clock.advance(0.5)
    assert (db.get(b"k"), list(db), b"k" in db, bool(db)) == (None, [], False, False)


def test_the_extremes(db, clock):
    db.put(b"never there", b"v", ttl=0)
    db.put(b"always there", b"v", ttl=math.inf)
    assert list(db) == [b"always there"]
    clock.advance(1e12)
    assert list(db) == [b"always there"]


@pytest.mark.parametrize("ttl", [-1, math.nan, timedelta(seconds=-1), "5", True, 1j])
def test_a_bad_ttl_writes_nothing(db, ttl):
    with db.batch() as batch, db.transaction() as tx:
        for view in (db, db.keyspace("space"), batch, tx):
            with pytest.raises((TypeError, ValueError), match="ttl"):
                view.put(b"k", b"v", ttl=ttl)
    assert db.seq == 0


def test_an_expired_value_never_uncovers_an_older_one(db, open_db, clock, settle):
    db[b"k"] = b"old"
    db.compact()
    db.put(b"k", b"brief", ttl=1)
    clock.advance(2)
    settle()
    assert dict(db) == dict(open_db(read_only=True, clock=clock)) == {}


def test_nothing_expires_inside_a_snapshot(db, open_db, clock, settle):
    db.put(b"k", b"v", ttl=1)
    db.create_snapshot("then")
    snapshot, scan, tx = db.snapshot(), db.scan(), db.transaction()
    clock.advance(100)
    settle()
    assert dict(snapshot) == dict(scan) == dict(tx) == {b"k": b"v"}
    assert dict(db.snapshot()) == {}
    db.close()
    db = open_db(clock=clock)
    db.compact()
    assert (dict(db.open_snapshot("then")), dict(db)) == ({b"k": b"v"}, {})


def test_an_append_keeps_the_expiry_and_a_put_does_not(db, clock, settle):
    for each in (b"appended", b"put", b"late"):
        db.put(each, b"v", ttl=10)
    settle()
    clock.advance(5)
    db.append(b"appended", b"+")
    db[b"put"] = b"w"
    settle()
    assert db[b"appended"] == b"v+"
    clock.advance(5)
    db.append(b"late", b"afresh")
    clock.advance(1000)
    settle()
    assert dict(db) == {b"put": b"w", b"late": b"afresh"}


def test_a_clock_that_steps_back_revives_nothing(db, clock):
    db.put(b"k", b"v", ttl=10)
    clock.advance(10)
    assert b"k" not in db
    clock.advance(-5)
    assert b"k" not in db


def test_changes_carry_the_times(db, clock):
    with db.snapshot():
        db.put(b"k", b"v", ttl=10)
        clock.advance(3)
        db.append(b"k", b"+")
        written = clock.now
        clock.advance(100)
        db.compact()
        put, append = db.changes(0)
    assert (put.value, put.expires, append.value, append.time) == (b"v", written + 7, b"+", written)


def test_an_idle_store_gives_expired_space_back(open_db, clock, path):
    db = open_db(clock=clock, background=True, epoch=0.01)
    for i in range(1000):
        db.put(key(i), bytes(100), ttl=60)
    eventually(lambda: files(path, "table") and not files(path, "log"))
    clock.advance(60)
    eventually(lambda: not files(path, "table"))
    assert not db


def test_touch_sets_the_expiry_anew_and_shows_as_a_put(db, clock):
    db.put(b"k", b"v", ttl=5)
    db.append(b"k", b"+")
    with db.snapshot() as before:
        assert db.touch(b"k", 60) is True
        assert (before.expiry(b"k"), db.expiry(b"k")) == (clock.now + 5, clock.now + 60)
        changes = [(each.kind, each.value, each.expires) for each in db.changes(before.seq)]
        assert changes == [("put", b"v+", clock.now + 60)]
    assert db.touch(b"k", None)
    assert db.expiry(b"k") is None


def test_touch_brings_no_expired_key_back(db, clock):
    db.put(b"k", b"v", ttl=5)
    clock.advance(5)
    assert (db.touch(b"k", 60), db.seq) == (False, 1)
    with pytest.raises(KeyError):
        db.expiry(b"k")


def test_touch_is_refused_as_a_put_is_even_for_an_absent_key(db, open_db):
    with pytest.raises(ValueError):
        db.touch(b"k", -1)
    with pytest.raises(TypeError):
        db.touch(b"k", 1, sync="yes")
    with pytest.raises(lsm.ReadOnlyError):
        open_db(read_only=True).touch(b"k", 1)
