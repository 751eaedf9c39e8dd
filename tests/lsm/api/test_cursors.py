import pytest

import lsm


def test_a_step_back_from_past_an_end_returns_the_pair_at_that_end(db):
    db.update({b"a": b"1", b"c": b"3"})
    with db.cursor() as cursor:
        assert [cursor.seek(b"b"), cursor.next(), cursor.next()] == [(b"c", b"3"), None, None]
        assert [cursor.prev() for _ in range(4)] == [(b"c", b"3"), (b"a", b"1"), None, None]
        assert cursor.next() == (b"a", b"1")


def test_a_cursor_stays_within_its_typed_keyspace(db):
    db[b"before"] = db.keyspace("first")[b"k"] = b""
    space = db.keyspace("numbers", keys="int", values="json")
    db.keyspace("last")[b"k"] = b""
    space.update({-1: [1], 5: None})
    cursor = space.cursor()
    assert [cursor.first(), cursor.prev(), cursor.last()] == [(-1, [1]), None, (5, None)]
    with pytest.raises(TypeError):
        cursor.seek("five")
    assert [cursor.next(), cursor.seek(0)] == [None, (5, None)]


def test_a_cursor_is_a_snapshot_until_it_is_closed(db):
    db[b"k"] = b"old"
    with db.cursor() as cursor:
        db[b"k"] = b"new"
        db.compact()
        assert cursor.first() == (b"k", b"old")
        assert db.snapshots()
    assert not db.snapshots()
    for move in cursor.first, cursor.next, lambda: cursor.seek(b"k"), cursor.__enter__:
        with pytest.raises(lsm.ClosedError):
            move()


def test_a_cursor_ends_with_its_transaction_or_its_store(db):
    db[b"k"] = b"v"
    with db.transaction() as transaction:
        inner, outer = transaction.cursor(), db.cursor()
        assert inner.first() == outer.first()
    with pytest.raises(lsm.ClosedError):
        inner.next()
    db.close()
    with pytest.raises(lsm.ClosedError):
        outer.next()


@pytest.mark.parametrize(
    "read",
    [
        lambda tx: tx.cursor().seek(b"a"),
        lambda tx: tx.cursor().last(),
        lambda tx: next(tx.scan_keys()),
        lambda tx: tx.count(prefix=b"k"),
        len,
        lambda tx: tx.expiry(b"k"),
        lambda tx: tx.touch(b"k", 5),
    ],
)
@pytest.mark.parametrize("rival", [b"k", None])
def test_in_a_transaction_each_call_counts_as_a_read(db, read, rival):
    db[b"k"] = b"v"
    transaction = db.transaction()
    read(transaction)
    transaction.keyspace("own")[b"k"] = b""
    if rival:
        del db[rival]
        with pytest.raises(lsm.ConflictError):
            transaction.commit()
    else:
        db.keyspace("other")[b"k"] = b""
        assert transaction.commit() == db.seq
