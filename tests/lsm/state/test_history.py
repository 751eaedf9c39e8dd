import inspect
import tracemalloc
from datetime import UTC, datetime, timedelta

import pytest

import lsm
from lsm.past import spill
from lsm.state.timeline import THIN_AT, Timeline
from tests.helpers import key, seqs


def moment(time):
    return datetime.fromtimestamp(time, UTC)


def test_snapshots_are_listed_oldest_first_with_their_age_and_origin(db, clock):
    db[b"k"] = b"1"
    line = inspect.currentframe().f_lineno
    db.create_snapshot("named")
    db[b"k"] = b"2"
    clock.advance(5)
    held = iter(db.keys()), db.snapshot(at=1), db.transaction()
    clock.advance(2)
    assert [(s.name, s.seq, s.age, s.origin) for s in db.snapshots()] == [
        ("named", 1, 7, f"{__file__}:{line + 1}"),
        (None, 1, 2, f"{__file__}:{line + 4}"),
        (None, 2, 2, f"{__file__}:{line + 4}"),
        (None, 2, 2, f"{__file__}:{line + 4}"),
    ]
    del held
    assert [each.name for each in db.snapshots()] == ["named"]


def test_a_scan_is_a_snapshot_until_it_ends_or_is_closed(db):
    db[b"k"] = b"v"
    exhausted, closed = db.scan(), db.scan()
    assert len(db.snapshots()) == 2
    list(exhausted)
    closed.close()
    assert db.snapshots() == []


def test_a_closed_snapshot_refuses_reads_but_its_scans_go_on(db):
    db[b"k"] = b"old"
    with db.snapshot() as snapshot:
        scan = snapshot.scan()
    db[b"k"] = b"new"
    db.compact()
    with pytest.raises(lsm.ClosedError):
        snapshot.get(b"k")
    assert list(scan) == [(b"k", b"old")]


def test_named_snapshots(db, open_db):
    db[b"k"] = b"1"
    assert db.create_snapshot("a") is None
    db[b"k"] = b"2"
    with pytest.raises(ValueError, match="replace=True"):
        db.create_snapshot("a")
    for call in (db.open_snapshot, db.drop_snapshot):
        with pytest.raises(KeyError):
            call("unknown")
    db.close()
    db = open_db()
    view = db.open_snapshot("a")
    db.drop_snapshot("a")
    db.compact()
    assert (view.name, view.seq, view[b"k"]) == ("a", 1, b"1")
    view.close()
    db.compact()
    assert seqs(db, b"k") == [2]


@pytest.mark.parametrize(
    ("at", "error"),
    [
        (3, ValueError),
        (-1, ValueError),
        (1, lsm.SnapshotTooOldError),
        (1.0, TypeError),
        (True, TypeError),
        (datetime.max, ValueError),
        (datetime.min, lsm.SnapshotTooOldError),
    ],
)
def test_a_past_that_cannot_be_read(db, at, error):
    db[b"k"] = b"1"
    db[b"k"] = b"2"
    with pytest.raises(error):
        db.snapshot(at=at)
    assert db.snapshots() == []


def test_below_the_watermark_only_registered_states_are_readable(open_db):
    db = open_db(gc="interval")
    db[b"k"] = b"1"
    with db.snapshot():
        db[b"k"] = b"2"
        db[b"k"] = b"3"
        assert db.snapshot(at=1)[b"k"] == b"1"
        for call in (lambda: db.snapshot(at=2), lambda: db.changes(1)):
            with pytest.raises(lsm.SnapshotTooOldError):
                call()


def test_travel_by_time_survives_a_reopen_and_has_that_time_s_clock(open_db, clock):
    db, start = open_db(clock=clock, keep_history=timedelta(hours=1)), clock.now
    for n in range(3):
        db.put(b"k", key(n), ttl=15)
        clock.advance(10)
    db.close()
    clock.advance(100)
    db = open_db(clock=clock)
    db.compact()
    reads = [db.snapshot(at=moment(start + t)).get(b"k") for t in (0, 5, 24, 34, 35)]
    assert reads == [None, key(0), key(2), key(2), None]


def test_a_clock_that_steps_back_stands_still(open_db, clock):
    db, start = open_db(clock=clock, keep_history=1000), clock.now
    db.put(b"expired", b"v", ttl=5)
    clock.advance(10)
    db[b"k"] = b"1"
    clock.advance(-500)
    db[b"k"] = b"2"
    assert b"expired" not in db
    assert db.snapshot(at=moment(start + 10)).seq == 1


def test_a_clock_that_was_once_far_ahead_does_not_expire_new_values(open_db, clock):
    clock.advance(1e9)
    with open_db(clock=clock) as db:
        db[b"k"] = b"v"
    clock.advance(-1e9)
    db = open_db(clock=clock)
    db.put(b"brief", b"v", ttl=5)
    db.compact()
    assert db.snapshot(at=db.seq)[b"brief"] == b"v"
    clock.advance(5)
    assert dict(db) == {b"k": b"v"}


def test_the_table_of_times_stays_small_for_years_and_keeps_recent_detail():
    timeline, step = Timeline((), []), 3600
    for seq in range(5 * 365 * 24):
        timeline.note(seq * step, seq)
    assert len(timeline.epochs) <= THIN_AT
    for age in (0, 1, 100, 1000, 40_000):
        assert 0 <= (seq - age) - timeline.seq_at((seq - age) * step) <= age / 50


def test_saved_options_hold_until_they_are_given_again(open_db):
    def saved(**options):
        with open_db(**options) as db:
            stats = db.stats()
            return stats.gc, stats.keep_history, stats.max_versions

    assert saved(gc="interval", keep_history=60, max_versions=3) == saved() == ("interval", 60, 3)
    assert saved(max_versions=None) == saved() == ("interval", 60, None)


def test_reopening_with_more_history_never_lowers_the_watermark(open_db):
    with open_db() as db:
        db[b"k"] = b"1"
        db[b"k"] = b"2"
    db = open_db(keep_history=3600)
    assert db.watermark == 2
    with pytest.raises(lsm.SnapshotTooOldError):
        db.snapshot(at=1)


def test_changes_lists_each_kind_in_commit_order(db, clock):
    space = db.keyspace("numbers", keys="int", values="str")
    db.create_snapshot("start")
    db.put(b"a", b"1", ttl=5)
    space.append(7, "x")
    db.ingest([(b"i", b"2")])
    with db.batch() as batch:
        batch.delete(b"a")
        batch.delete_range(b"m", None)
    db.drop_keyspace("numbers")
    expected = [
        lsm.Change(1, None, "put", b"a", b"1", expires=clock.now + 5),
        lsm.Change(2, "numbers", "append", 7, "x", time=clock.now),
        lsm.Change(3, None, "put", b"i", b"2"),
        lsm.Change(4, None, "delete_range", b"m", None),
        lsm.Change(4, None, "delete", b"a", None),
        lsm.Change(5, "numbers", "delete_range", None, None, dropped=True),
    ]
    assert list(db.changes(0)) == expected
    db.compact()
    assert list(db.changes(0)) == expected
    assert list(db.changes(3)) == expected[3:]


def test_an_open_feed_holds_the_watermark_and_sees_no_later_commit(open_db):
    db = open_db(gc="interval")
    holder = db.changes(0)
    for n in range(5):
        db[b"k"] = key(n)
    feed = db.changes(2)
    assert next(feed).seq == 3
    holder.close()
    db[b"k"] = b"later"
    db.compact()
    assert db.watermark == 2
    assert [change.value for change in feed] == [key(3), key(4)]
    assert db.watermark == 6


def test_a_long_history_streams_in_bounded_memory(open_db, monkeypatch):
    monkeypatch.setattr(spill, "RUN_BYTES", 100_000)
    monkeypatch.setattr(spill, "BATCH_BYTES", 10_000)
    monkeypatch.setattr(spill, "FAN_IN", 4)
    db = open_db(keep_history=3600)
    for n in range(20_000):
        db[key(n * 7919 % 1000)] = key(n) * 100
    db.compact()
    tracemalloc.start()
    matching = sum(c.seq == n + 1 and c.value == key(n) * 100 for n, c in enumerate(db.changes(0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matching == 20_000
    assert peak < 3 << 20  # of 16 MB
