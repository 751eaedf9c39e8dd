import json
import pickle
from datetime import UTC, datetime

import pytest

import lsm
from lsm import Difference
from tests.helpers import key


def keys_in(differences):
    return [each.key for each in differences]


def test_every_way_to_name_a_state(open_db, clock):
    db = open_db(clock=clock, background=False)
    db.update({b"gone": b"1", b"same": b"2", b"other": b"3"})
    db.create_snapshot("before")
    clock.advance(5)
    snapshot, then = db.snapshot(), datetime.fromtimestamp(clock.now, UTC)
    clock.advance(5)
    db.update({b"same": b"2", b"other": b"4", b"new": b""})
    del db[b"gone"]
    for old in snapshot, "before", 1, then:
        assert [(d.key, d.old, d.new, d.kind) for d in db.diff(old)] == [
            (b"gone", b"1", None, "removed"),
            (b"new", None, b"", "added"),
            (b"other", b"3", b"4", "changed"),
        ]
    assert [d.kind for d in db.diff(None, "before")] == ["added", "removed", "changed"]
    assert list(db.diff(None)) == []


def test_bad_states_and_bounds_fail_at_the_call(db, tmp_path):
    db.update({b"a": b"1"})
    db.update({b"a": b"2"})
    closed = db.snapshot()
    closed.close()
    with lsm.open(tmp_path / "other") as other:
        for state, error in [
            ("unknown", KeyError),
            (3, ValueError),
            (0, lsm.SnapshotTooOldError),
            (True, TypeError),
            (b"name", TypeError),
            (closed, lsm.ClosedError),
            (other.snapshot(), ValueError),
        ]:
            for call in db.diff, db.revert:
                with pytest.raises(error):
                    call(state)
    with pytest.raises(TypeError):
        db.diff(None, prefix="text")


def test_keyspaces_are_decoded_and_bounded(db):
    users, before = db.keyspace("users", keys="str", values="json"), db.snapshot()
    users.update({"ann": None, "bob": {"age": 1}})
    db[b"own"] = b"1"
    ann = Difference("users", "ann", None, None, "added")
    bob = Difference("users", "bob", None, {"age": 1})
    assert list(db.diff(before)) == [Difference(None, b"own", None, b"1"), ann, bob]
    assert keys_in(db.diff(before, start=b"")) == [b"own"]
    assert list(users.diff(before, prefix="b")) == [bob]
    assert list(users.diff(before, stop="bob")) == [ann]
    assert list(users.diff(before, start="z", stop="a")) == []
    assert pickle.loads(pickle.dumps(ann)) == ann


def test_a_name_that_is_used_again(db):
    db.keyspace("same", keys="str", values=json).update({"a": 1, "b": 2})
    db.keyspace("other", keys="int")[1] = b"one"
    before = db.snapshot()
    for name in db.keyspaces():
        db.drop_keyspace(name)
    db.keyspace("same", keys="str", values=json).update({"a": 1, "b": 3})
    db.keyspace("other", keys="str")["1"] = b"one"
    assert list(db.diff(before)) == [
        Difference("other", 1, b"one", None),
        Difference("other", "1", None, b"one"),
        Difference("same", "b", 2, 3),
    ]


@pytest.mark.parametrize("upkeep", ["sync", "flush", "compact"])
@pytest.mark.parametrize("afterwards", ["nothing", "put", "delete_prefix"])
def test_an_expiry_is_a_difference(open_db, clock, upkeep, afterwards):
    db = open_db(clock=clock, gc="interval", background=False)
    db.put(b"k", b"v", ttl=10)
    old = db.snapshot()
    clock.advance(20)
    new = db.snapshot()
    if afterwards != "nothing":
        db.put(b"k", b"later") if afterwards == "put" else db.delete_prefix(b"k")
    getattr(db, upkeep)()
    assert list(db.diff(old, new)) == [Difference(None, b"k", b"v", None)]


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_it_reads_only_the_blocks_that_changed(open_db, gc):
    db = open_db(gc=gc, cache_size=0, background=False)
    db.ingest((key(n), b"v" * 100) for n in range(20_000))
    db.create_snapshot("older")
    db.update((key(n), b"history") for n in range(0, 20_000, 20))
    db.put(key(7), b"lasts", ttl=None)
    before = db.snapshot()
    db.update({key(5): b"new", key(15_000): b"new"})
    db.delete_range(key(9000), key(9002))
    db.compact()
    misses = db.stats().cache_misses
    assert keys_in(db.diff(before)) == [key(5), key(9000), key(9001), key(15_000)]
    assert 0 < db.stats().cache_misses - misses < 30  # of some 500


def test_it_holds_its_states_until_it_ends(open_db):
    db = open_db(gc="interval")
    with db.snapshot() as before:
        db.update({b"a": b"1", b"b": b"1"})
        differences = db.diff(before)
    db.clear()
    db.compact()
    assert keys_in(differences) == [b"a", b"b"]
    assert db.snapshots() == []
    db.diff(None)
    assert db.snapshots() == []
    differences = db.diff(None)
    db.close()
    with pytest.raises(lsm.ClosedError):
        next(differences)


def test_a_reader_sees_a_delete_of_which_the_writer_kept_no_trace(db):
    db.update({b"a": b"1", b"b": b"2"})
    db.flush()
    with lsm.open(db.path, read_only=True) as reader:
        before = reader.snapshot()
        del db[b"a"]
        db.compact()
        reader.refresh()
        assert list(reader.diff(before)) == [Difference(None, b"a", b"1", None)]
