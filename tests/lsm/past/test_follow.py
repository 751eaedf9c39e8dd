import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

import lsm
from tests.helpers import key, output_of


@pytest.fixture(params=["same", "shared", "reader", "shared reader"])
def handles(request, open_db):
    """One that writes, and one that follows."""
    shared = "shared" in request.param
    db = open_db(shared=shared, keep_history=600 if "reader" in request.param else 0)
    if request.param == "same":
        return db, db
    return db, open_db(shared=shared, read_only="reader" in request.param)


def test_it_delivers_every_commit_once_across_upkeep(handles):
    db, follower = handles
    with follower.changes(0, follow=True, timeout=60) as feed, ThreadPoolExecutor(1) as pool:
        heard = pool.submit(lambda: [next(feed) for _ in range(300)])
        for number in range(300):
            db.ingest({b"k": key(number)}) if number % 70 == 69 else db.put(b"k", key(number))
            if number % 50 == 0:
                db.compact()
        assert [(c.seq, c.value) for c in heard.result()] == [(n + 1, key(n)) for n in range(300)]
        assert not feed.wait(0)


@pytest.mark.parametrize("closing", ["feed", "store"])
def test_closing_ends_a_wait(handles, closing):
    _, follower = handles
    feed = follower.changes(0, follow=True)
    with ThreadPoolExecutor(2) as pool:
        waiting = pool.submit(list, feed), pool.submit(feed.wait)
        assert not feed.wait(0.02)
        (feed if closing == "feed" else follower).close()
        assert [each.result(30) for each in waiting] == [[], True]


def test_position_and_timeout(handles):
    db, follower = handles
    feed = follower.changes(0, follow=True, timeout=0.01)
    db.update({b"a": b"1", b"b": b"2"})
    db[b"c"] = b"3"
    assert feed.wait(0)
    assert [(change.seq, feed.position) for change in feed] == [(1, 0), (1, 1), (2, 2)]
    db[b"late"] = b"4"
    assert list(feed) == []


@pytest.mark.parametrize("shared", [False, True])
def test_it_holds_only_what_it_has_yet_to_deliver(open_db, shared):
    db = open_db(gc="interval", shared=shared)
    feed = db.changes(0, follow=True)
    for number in range(1000):
        db[b"k"] = key(number)
    db.compact()
    for number in range(1000):
        assert next(feed).value == key(number)
        assert number - 100 <= db.watermark <= number + 1
    db.compact()
    assert len(db.history(b"k")) == 1
    gc.disable()
    try:
        dropped = weakref.ref(feed)
        del feed
        assert dropped() is None and db.snapshots() == []
    finally:
        gc.enable()


@pytest.mark.parametrize("shared", [False, True])
def test_a_reader_that_falls_behind_raises(open_db, shared):
    db = open_db(shared=shared)
    feed = open_db(read_only=True, shared=shared).changes(0, follow=True)
    db[b"k"] = b"1"
    assert next(feed).value == b"1"
    db.flush()
    db[b"k"] = b"2"
    assert next(feed).value == b"2"
    db[b"k"] = b"3"
    db[b"k"] = b"4"
    db.flush()
    with pytest.raises(lsm.SnapshotTooOldError):
        next(feed)


def test_it_follows_writers_that_come_and_go(open_db, path, tmp_path):
    with open_db(keep_history=600) as db:
        db.checkpoint(tmp_path / "copy")  # which no writer has opened
    with lsm.open(tmp_path / "copy", read_only=True) as reader:
        feed = reader.changes(0, follow=True, timeout=60)
        for shared in False, True:
            output_of(f"lsm.open(sys.argv[1], shared={shared})[b'k'] = b'{shared}'", reader.path)
            assert next(feed).value == reader[b"k"] == str(shared).encode()


def test_ctrl_c_ends_the_wait_and_not_the_feed(path):
    program = """
        import signal
        db = lsm.open(sys.argv[1])
        feed = db.changes(0, follow=True)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            next(feed)
        except KeyboardInterrupt:
            db[b"k"] = b"v"
        print(next(feed).key)
    """
    assert output_of(program, path) == "b'k'"


def test_bad_arguments(db):
    for arguments, error in [
        ({"timeout": 1}, ValueError),
        ({"follow": True, "timeout": -1}, ValueError),
        ({"follow": "yes"}, TypeError),
    ]:
        with pytest.raises(error):
            db.changes(0, **arguments)
