"""What is left of an expired value while an append may depend on it."""

import json

import pytest

import lsm
from tests.durability.disk import Intercepted, using


def expire_beside_an_append(db, clock):
    """The merge finds an append in the memtable, so it leaves placeholders."""
    db.keyspace("logins", keys="int", values="json").put(1, {"user": "x"}, ttl=60)
    db.put(b"token", b"secret" * 200, ttl=60)
    db.put(b"partial", b"secret" * 200, ttl=60)
    db.flush()
    db.append(b"partial", b"!")
    clock.advance(61)
    db.append(b"log", b".")
    assert [version[1:] for version in db.history(b"token")] == [("delete", None)]


@pytest.mark.parametrize("shared", [False, True])
def test_it_is_absent_under_an_earlier_clock_and_hides_no_new_append(open_db, clock, shared):
    with open_db(clock=clock, shared=shared) as db:
        expire_beside_an_append(db, clock)
    clock.advance(-10)
    db = open_db(clock=clock, shared=shared)
    assert dict(db) == dict(db.scan()) == {b"log": b"."}
    assert (len(db), len(db.keyspace("logins")), db.touch(b"token", 5)) == (1, 0, False)
    for step in db.sync, db.flush, db.compact:
        db.append(b"token", b"a")
        db.append(b"partial", b"a")
        step()
    assert dict(db) == {b"log": b".", b"token": b"aaa", b"partial": b"aaa"}
    assert db.expiry(b"token") is db.expiry(b"partial") is None


def test_the_commit_that_it_names_is_synced_before_it_is_listed(open_db, clock):
    """After a power cut, other appends would take the numbers of those that were lost."""
    listed_with = []

    def before(name, *arguments):
        if name == "rename" and db is not None:
            listed_with.append(db._backend.store.tip.synced_seq)

    db = None
    with using(Intercepted(before)):
        db = open_db(clock=clock, epoch=1e6)
    db.put(b"token", b"secret" * 200, ttl=60)
    db.flush()
    clock.advance(61)
    db.flush()
    db.put(b"token", b"secret" * 200, ttl=1)
    db.flush()
    seq = db.append(b"token", b"!")
    clock.advance(2)
    db._store.retention.note_time()
    assert db._backend.planner.step(idle=True)
    assert db.history(b"token")[1].kind == "delete"
    assert listed_with[-1] == seq


def test_an_empty_value_is_no_delete(db):
    class Codec:
        dumps = staticmethod(lambda value: b"" if value is None else json.dumps(value))
        loads = staticmethod(lambda data: json.loads(data) if data else None)

    space = db.keyspace("custom", values=Codec)
    seq = space.put(b"k", None, ttl=60)
    db.compact()
    assert space.history(b"k") == [lsm.Version(seq, "put", None)]
