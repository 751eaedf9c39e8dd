import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsm
from lsm.state.spans import Spans
from tests.helpers import eventually, key


@pytest.fixture(params=["serializable", "snapshot"])
def isolation(request):
    return request.param


@pytest.fixture
def pair(db, isolation):
    db.update({b"x": b"0", b"y": b"0"})
    return db.transaction(isolation), db.transaction(isolation)


@pytest.fixture
def restless():
    """Threads take turns all the time."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def wins(tx):
    try:
        tx.commit()
    except lsm.ConflictError:
        return False
    return True


# The classic anomalies.


def test_dirty_write(db, pair):
    one, two = pair
    one[b"x"] = b"1"
    two[b"x"] = two[b"y"] = b"2"
    one[b"y"] = b"1"
    assert (wins(one), wins(two)) == (True, False)
    assert dict(db) == {b"x": b"1", b"y": b"1"}


def test_aborted_read(db, pair):
    one, two = pair
    one[b"x"] = b"1"
    assert two[b"x"] == db[b"x"] == b"0"
    one.rollback()
    assert two[b"x"] == db[b"x"] == b"0"


def test_intermediate_and_unrepeatable_reads(pair):
    one, two = pair
    one[b"x"] = b"draft"
    assert two[b"x"] == b"0"
    one[b"x"] = b"final"
    one.commit()
    assert two[b"x"] == b"0"


def test_read_skew(pair):
    one, two = pair
    assert two[b"x"] == b"0"
    one[b"x"] = one[b"y"] = b"1"
    one.commit()
    assert two[b"y"] == b"0"
    assert wins(two)


def test_lost_update(db, pair):
    for tx in pair:
        tx[b"x"] += b"+"
    assert [wins(tx) for tx in pair] == [True, False]
    assert db[b"x"] == b"0+"


def test_write_skew(pair, isolation):
    one, two = pair
    one[b"x"] = one[b"y"] + b"+"
    two[b"y"] = two[b"x"] + b"+"
    assert (wins(one), wins(two)) == (True, isolation == "snapshot")


def test_phantom(pair, isolation):
    for tx, name in zip(pair, (b"room/1", b"room/2"), strict=True):
        assert list(tx.scan(prefix=b"room/")) == []
        tx[name] = b"booked"
    one, two = pair
    one.commit()
    assert list(two.scan(prefix=b"room/")) == [(b"room/2", b"booked")]
    assert wins(two) == (isolation == "snapshot")


def test_read_only_anomaly(db, pair, isolation):
    """A report sees the deposit without the withdrawal, which did not see the deposit."""
    withdrawal, deposit = pair
    assert withdrawal.get_many([b"x", b"y"]) == [b"0", b"0"]
    deposit[b"y"] = b"20"
    deposit.commit()
    with db.transaction(isolation) as report:
        assert dict(report) == {b"x": b"0", b"y": b"20"}
    withdrawal[b"x"] = b"-11"
    assert wins(withdrawal) == (isolation == "snapshot")


# What conflicts with what. Each use and each rival touches the key b"m".

READS = {
    "get": lambda tx: tx.get(b"m"),
    "in": lambda tx: b"m" in tx,
    "get_many": lambda tx: tx.get_many([b"m"]),
    "scan": lambda tx: list(tx.scan(b"m", b"n")),
    "reverse scan": lambda tx: list(tx.scan(b"m", b"n", reverse=True)),
}
WRITES = {
    "put": lambda view, at=b"m": view.put(at, b"v"),
    "delete": lambda view, at=b"m": view.delete(at),
    "append": lambda view, at=b"m": view.append(at, b"v"),
    "delete_range": lambda view, at=b"m": view.delete_range(at, bytes([at[0] + 1])),
}
RIVALS = WRITES | {"ingest": lambda db, at=b"m": db.ingest({at: b"v"})}


@pytest.mark.parametrize("rival", RIVALS)
@pytest.mark.parametrize("compacted", [False, True])
def test_conflicts_are_exact(open_db, isolation, rival, compacted):
    db = open_db(gc="interval")
    for at in (b"l", b"n", b"m", b"m"):  # on either side, then with the key absent and present
        started = {}
        for name, use in (READS | WRITES).items():
            started[name] = tx = db.transaction(isolation)
            use(tx)
            tx[b"own " + name.encode()] = b""
        RIVALS[rival](db, at)
        if compacted:
            db.compact()
        for name in READS:
            assert wins(started[name]) == (at != b"m" or isolation == "snapshot"), name
        # The writes collide with each other too, so only one can be tried in a round.
        assert wins(started[rival if rival in WRITES else "delete_range"]) == (at != b"m")
        for tx in started.values():
            tx.rollback()
        if at != b"m":
            db.delete(b"m")
        else:
            db[b"m"] = b"present"


@pytest.mark.parametrize("mine", WRITES)
@pytest.mark.parametrize("rival", RIVALS)
def test_any_two_writes_of_a_key_conflict(db, isolation, mine, rival):
    tx = db.transaction(isolation)
    WRITES[mine](tx)
    seq = RIVALS[rival](db)
    assert (wins(tx), db.seq) == (False, seq)


def test_a_write_that_compaction_has_erased_still_conflicts(open_db):
    db = open_db(gc="interval")
    tx = db.transaction()
    tx[b"other"] = tx.get(b"k", b"absent")
    db[b"k"] = b"v"
    del db[b"k"]
    db.compact()
    assert db.history(b"k") == []
    assert not wins(tx)


@pytest.mark.parametrize(
    ("reverse", "written", "outcome"),
    [
        *[(False, at, at > b"c") for at in (b"a", b"c", b"c\0", b"f")],
        *[(True, at, at < b"f") for at in (b"c", b"e\xff", b"f", b"g")],
    ],
)
def test_a_scan_conflicts_only_as_far_as_it_went(db, reverse, written, outcome):
    db.update({b"c": b"", b"f": b""})
    tx = db.transaction()
    tx[b"z"] = next(tx.scan(b"a", b"h", reverse=reverse))[0]
    db[written] = b"v"
    assert wins(tx) == outcome


def test_one_that_only_reads_never_conflicts(db, pair):
    tx, _ = pair
    assert len(tx) == 2
    db.clear()
    assert tx.commit() == db.seq == 2


def test_keyspaces_conflict_apart_and_a_drop_conflicts(db, isolation):
    db.keyspace("a")[b"k"] = b"v"
    apart, dropped = db.transaction(isolation), db.transaction(isolation)
    apart.keyspace("b")[b"k"] = b"v"
    db.clear()
    db.drop_keyspace("a")
    dropped.keyspace("a")[b"copy"] = dropped.keyspace("a")[b"k"]
    assert (wins(apart), wins(dropped)) == (True, False)
    assert db.keyspaces() == ["b"]


# Its own writes.


@pytest.mark.parametrize("reverse", [False, True])
def test_it_reads_its_own_writes(db, reverse):
    db.update({bytes([letter]): b"old" for letter in b"abcdefgh"})
    with db.transaction() as tx:
        tx.append(b"a", b"er")
        tx.delete_range(b"b", b"d")
        tx.append(b"c", b"new")
        tx.delete_range(b"e", b"g")
        del tx[b"h"]
        tx.put(b"i", b"gone", ttl=0)
        expected = {b"a": b"older", b"c": b"new", b"d": b"old", b"g": b"old"}
        scan = tx.scan(reverse=reverse)
        assert {each: tx[each] for each in tx} == expected
        tx[b"later"] = b"unseen by the scan"
        assert list(scan) == sorted(expected.items(), reverse=reverse)
    assert dict(db) == expected | {b"later": b"unseen by the scan"}


LETTER = st.integers(0, 9).map(lambda n: bytes([n]))


@given(st.lists(st.tuples(LETTER, LETTER), max_size=4), LETTER, LETTER)
def test_gaps_are_what_the_spans_leave(spans, start, stop):
    gaps = Spans(spans).gaps(start, stop)
    for each in (bytes([n]) for n in range(10)):
        outside = start <= each < stop and not any(low <= each < high for low, high in spans)
        assert sum(low <= each < high for low, high in gaps) == outside


# Its end.


@pytest.mark.parametrize("end", ["commit", "rollback", "conflict"])
def test_a_finished_transaction_refuses_use(db, end):
    tx = db.transaction()
    tx[b"k"] = b"v"
    space, scan = tx.keyspace("space"), tx.scan()
    if end == "conflict":
        db[b"k"] = b"first"
    tx.rollback() if end == "rollback" else wins(tx)
    seq = db.seq
    for use in (*READS.values(), *WRITES.values()):
        for view in (tx, space):
            with pytest.raises(lsm.ClosedError, match="finished"):
                use(view)
    for call in (tx.commit, tx.__enter__, scan.__next__, lambda: tx.keyspace("new")):
        with pytest.raises(lsm.ClosedError, match="finished"):
            call()
    tx.rollback()
    assert (db.seq, db.keyspaces(), db.snapshots()) == (seq, ["space"], [])


def test_an_exception_rolls_back(db):
    def fail(tx):
        tx[b"k"] = b"v"
        raise LookupError

    with pytest.raises(LookupError), db.transaction() as tx:
        fail(tx)
    with pytest.raises(LookupError):
        db.transact(fail)
    assert (db.seq, db.snapshots()) == (0, [])


def test_an_abandoned_transaction_leaves_nothing_behind(db):
    recent = db._store.tip.recent
    gc.disable()
    try:
        tx = db.transaction()
        tx[b"k"] = b"v"
        scan = tx.scan()
        next(scan)
        for i in range(100):
            db[b"hot"] = key(i)
        assert (recent.length, db.watermark) == (100, 0)
        del tx, scan
        assert (recent.length, db.watermark, db.snapshots()) == (0, 100, [])
    finally:
        gc.enable()
    db.compact()
    assert (list(db), len(db.history(b"hot"))) == ([b"hot"], 1)


def test_bad_input_leaves_the_transaction_usable(db):
    for isolation in ("repeatable read", None):
        with pytest.raises(ValueError, match="isolation"):
            db.transaction(isolation)
    with db.transaction() as tx:
        tx[b"k"] = b"v"
        for bad in ("text", None, 5):
            with pytest.raises(TypeError):
                tx[b"k"] = bad
        with pytest.raises(TypeError, match="sync"):
            tx.put(b"k", b"w", sync=True)
    assert dict(db) == {b"k": b"v"}


def test_the_store_closes_under_a_transaction(db, open_db):
    tx = db.transaction()
    tx[b"k"] = b"v"
    db.close()
    with pytest.raises(lsm.ClosedError):
        tx.commit()
    assert not open_db()


# Threads.


def test_transact_does_not_retry_for_another_transactions_conflict(db):
    def work(tx):
        with db.transaction() as inner:
            inner[b"k"] = db[b"k"] = b"v"

    with pytest.raises(lsm.ConflictError):
        db.transact(work)
    assert db.seq == 1


def test_no_increment_is_lost(open_db, isolation, restless):
    db = open_db(background=True)

    def increment(tx):
        count = int(tx.get(b"count", b"0")) + 1
        tx[b"count"] = key(count)
        return count

    with ThreadPoolExecutor(8) as pool:
        counts = pool.map(lambda _: db.transact(increment, isolation), range(1000))
    assert sorted(counts) == list(range(1, 1001))


@pytest.mark.parametrize("rival", ["put", "transact", "ingest"])
def test_a_slow_transaction_does_not_starve(open_db, rival):
    db, stop, attempts = open_db(background=True), threading.Event(), []
    write = {
        "put": lambda: db.put(b"hot", b"v"),
        "transact": lambda: db.transact(lambda tx: tx.put(b"hot", b"v")),
        "ingest": lambda: db.ingest({b"hot": b"v"}),
    }[rival]

    def hammer():
        while not stop.is_set():
            write()

    def slow(tx):
        """Loses whenever a rival can commit at all."""
        attempts.append(db.seq)
        assert len(attempts) < 20
        tx[b"copy"] = tx[b"hot"]
        with suppress(AssertionError):
            eventually(lambda: db.seq > attempts[-1], timeout=0.25)

    write()
    with ThreadPoolExecutor(2) as pool:
        rivals = [pool.submit(hammer) for _ in range(2)]
        try:
            db.transact(slow)
        finally:
            stop.set()
    assert [each.result() for each in rivals] == [None, None]
    assert db[b"copy"] == b"v"


def test_a_rollback_during_the_commit_does_not_hide_a_conflict(open_db):
    during = []

    def clock():
        while during:
            during.pop()()  # as another thread might
        return 0.0

    db = open_db(clock=clock)
    tx = db.transaction()
    tx[b"copy"] = tx.get(b"k", b"absent")
    db[b"k"] = b"v"
    during.append(tx.rollback)
    assert not wins(tx)
    assert not during


def test_threads_share_a_transaction_up_to_its_commit(db, restless):
    def work(tx, name):
        """Each step is whole: the thread has all ten keys of its round, or none."""
        rounds = 0
        with suppress(lsm.ClosedError):
            while True:
                for i in range(10):
                    tx[name + key(i)] = b"v"
                    acknowledged[name] = i + 1
                assert len(list(tx.scan(prefix=name))) == 10
                assert len(tx) >= 10
                tx.delete_range(name, name + b"~")
                acknowledged[name] = 0
                progress[name] = rounds = rounds + 1

    names = [b"a", b"b", b"c", b"d"]
    for _ in range(15):
        tx, acknowledged, progress = db.transaction(), {}, {}
        with ThreadPoolExecutor(4) as pool:
            workers = [pool.submit(work, tx, name) for name in names]
            eventually(lambda: len(progress) == 4 or any(w.done() for w in workers))  # noqa: B023
            tx.commit()
        for worker in workers:
            worker.result()
        assert list(db) == [name + key(i) for name in names for i in range(acknowledged[name])]
        db.clear()


def test_transact_refuses_an_async_function(db):
    async def save(tx, value=b"v"):
        tx[b"k"] = value

    async def wrapped(*arguments):
        await save(*arguments)

    async def generate(tx):
        yield tx.put(b"k", b"v")

    for fn in save, wrapped, generate, lambda tx: (tx.put(b"first", b""), save(tx, b"w"))[1]:
        with pytest.raises(TypeError, match=r"lsm\.aio"):
            db.transact(fn)
    assert (db.seq, db.snapshots()) == (0, [])
    db.transact(lambda tx: (tx.put(b"k", b"v"), save({}))[1]).close()  # it is only a result
    assert db[b"k"] == b"v"
