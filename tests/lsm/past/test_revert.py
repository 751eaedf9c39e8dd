import json
import threading
from functools import partial

import pytest

import lsm
from tests.durability.disk import scratch
from tests.durability.promise import state_of
from tests.durability.test_interrupts import interrupt
from tests.helpers import key

plain_and_shared = pytest.mark.parametrize("shared", [False, True])


def change_everything(db):
    """Returns the state before, which is also the snapshot "good"."""
    db.update({b"kept": b"1", b"changed": b"2", b"deleted": b"3"})
    db.keyspace("dropped", keys="int")[1] = b"one"
    db.keyspace("recoded", keys="int")[2] = b"two"
    db.create_snapshot("good")
    good = state_of(db)
    db.update({b"changed": b"bad", b"added": b"bad"})
    del db[b"deleted"]
    db.drop_keyspace("dropped")
    db.drop_keyspace("recoded")
    db.keyspace("recoded", keys="str")["2"] = b"bad"
    db.keyspace("later")[b"k"] = b"bad"
    return good


@plain_and_shared
@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_it_is_one_commit_that_can_be_undone(open_db, gc, shared):
    db = open_db(gc=gc, shared=shared)
    good, bad, seq = change_everything(db), state_of(db), db.seq
    replaced, feed = db.keyspace("recoded"), db.changes(seq, follow=True, timeout=0)
    assert db.revert("good", save_as="undo") == seq + 1 == db.seq
    assert (state_of(db), db.keyspaces()) == (good, ["dropped", "later", "recoded"])
    assert list(db.diff("good")) == []
    assert {(c.seq, c.kind, c.keyspace, c.key, c.dropped) for c in feed} == {
        (seq + 1, "delete_range", "recoded", None, True),
        (seq + 1, "delete", None, b"added", False),
        (seq + 1, "put", None, b"changed", False),
        (seq + 1, "put", None, b"deleted", False),
        (seq + 1, "delete", "later", b"k", False),
        (seq + 1, "put", "dropped", 1, False),
        (seq + 1, "put", "recoded", 2, False),
    }
    with pytest.raises(lsm.ClosedError):
        replaced["2"] = b"lost"
    db.compact()
    db.close()
    db = open_db(shared=shared)
    assert state_of(db) == good
    db.revert("undo")
    assert state_of(db) == bad
    for name in "good", "undo":
        db.drop_snapshot(name)
    db.compact()
    db.verify()
    assert (state_of(db), db.space().garbage_bytes) == (bad, 0)


def test_a_keyspace_reverts_alone(db):
    space = db.keyspace("space")
    before = db.snapshot()
    space[b"k"] = db[b"k"] = b"v"
    space.revert(before)
    assert state_of(db) == {(None, b"k"): b"v"}
    db.drop_keyspace("space")
    with pytest.raises(lsm.ClosedError):
        space.revert(before)


def test_with_no_key_to_change_there_is_no_commit(db):
    db.keyspace("empty", values=json)
    before = db.snapshot()
    seq = db.drop_keyspace("empty")
    assert db.revert(before, save_as="undo") == seq == db.open_snapshot("undo").seq
    db.keyspace("empty")[b"k"] = {"the codec": "is remembered"}


def test_expiry_times_come_back(open_db, clock):
    db, start = open_db(clock=clock), clock.now
    db.put(b"short", b"v", ttl=5)
    db.put(b"long", b"v", ttl=50)
    db.put(b"for ever", b"v")
    before = db.snapshot()
    for each, ttl in (b"short", None), (b"long", None), (b"for ever", 99):
        db.touch(each, ttl)
    clock.advance(10)
    db.revert(before)
    assert {each: db.expiry(each) for each in db} == {b"long": start + 50, b"for ever": None}


def test_a_refused_revert_changes_nothing(open_db):
    db = open_db(max_versions=1, table_size=1024)
    db.update((key(n), b"old" * 100) for n in range(100))
    db.create_snapshot("good")
    db.update((key(n), b"new") for n in range(100, 300))
    db[key(99)] = b"new"
    db.compact()
    state, seq = state_of(db), db.seq
    for save_as, error in ("undo", lsm.SnapshotTooOldError), ("good", ValueError), (1, TypeError):
        with pytest.raises(error):
            db.revert("good", save_as=save_as)
    assert (state_of(db), db.seq) == (state, seq)
    assert [each.name for each in db.snapshots() if each.name] == ["good"]
    with lsm.open(db.path, read_only=True) as reader, pytest.raises(lsm.ReadOnlyError):
        reader.revert("good")


@plain_and_shared
def test_transactions_lose_to_it_only_where_it_wrote(open_db, shared):
    db = open_db(shared=shared)
    other = open_db(shared=True) if shared else db
    change_everything(db)
    reads = [(None, b"kept"), (None, b"added"), (None, b"deleted"), ("recoded", "2")]
    transactions = [other.transaction() for _ in reads]
    for number, (tx, (name, read)) in enumerate(zip(transactions, reads, strict=True)):
        (tx.keyspace(name) if name else tx).get(read)
        tx[key(number)] = b"v"
    batch = other.batch()
    batch.keyspace("recoded")["3"] = b"v"
    db.revert("good")
    transactions[0].commit()
    for tx in transactions[1:]:
        with pytest.raises(lsm.ConflictError):
            tx.commit()
    with pytest.raises(lsm.ClosedError):
        batch.commit()


@plain_and_shared
def test_it_is_atomic_beside_a_writer(open_db, shared):
    db = open_db(shared=shared)
    other = open_db(shared=True) if shared else db
    db.update((key(n), b"good") for n in range(200))
    good, stop = db.snapshot(), threading.Event()

    def write():
        number = 0
        while not stop.wait(0.0001):
            other[key((number := number + 7) % 400)] = b"bad"

    thread = threading.Thread(target=write)
    thread.start()
    try:
        for _ in range(10):
            db[b"something"] = b"to undo"
            assert dict(db.snapshot(at=db.revert(good))) == dict(good)
    finally:
        stop.set()
        thread.join()


def test_its_deletes_are_collected(open_db):
    db = open_db(background=False)
    with db.snapshot() as empty:
        db.ingest((key(n), b"v") for n in range(5000))
        db.revert(empty)
    db.vacuum()
    assert (len(db), db.space().garbage_bytes) == (0, 0)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_leaves_all_of_it_or_none():
    def trial(at):
        with scratch() as path:
            with lsm.open(path, background=False) as db:
                good, bad = change_everything(db), state_of(db)
                entered = interrupt(partial(db.revert, "good", save_as="undo"), at)
                state, names = state_of(db), [each.name for each in db.snapshots()]
                assert (state, "undo" in names) in ((good, True), (bad, False))
                db[b"after"] = state[None, b"after"] = b"v"
            with lsm.open(path, read_only=True) as db:
                assert state_of(db) == state
        return entered

    total = trial(None)
    for at in range(total // 2, total, total // 100):
        trial(at)
