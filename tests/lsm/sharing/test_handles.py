"""Several shared handles in one process, where every step can be put in order."""

import errno
import gc
import os
import pickle
import shutil
import threading
import time
from datetime import UTC, datetime

import pytest

import lsm
from lsm.disk import fs
from tests.durability.disk import Intercepted, failure, using
from tests.durability.workload import abandon
from tests.helpers import TINY, FakeClock, eventually, files, key


@pytest.fixture
def pair(open_db, clock):
    return open_db(shared=True, clock=clock), open_db(shared=True, clock=clock)


def test_a_read_sees_every_commit_and_name(pair):
    a, b = pair
    assert (a.put(b"k", b"1"), b.append(b"k", b"2"), a[b"k"], b.seq) == (1, 2, b"12", 2)
    a.keyspace("users", keys="str")["ann"] = b""
    a.create_snapshot("then")
    users = b.keyspace("users")
    a.drop_keyspace("users")
    assert (b.keyspaces(), list(b.open_snapshot("then").keyspace("users"))) == ([], ["ann"])
    with pytest.raises(lsm.ClosedError):
        users["bob"] = b""
    b.drop_snapshot("then")
    assert a.snapshots() == []


def test_a_drop_that_is_flushed_and_forgotten_reaches_an_idle_handle(pair):
    a, b = pair
    stale = b.keyspace("gone")
    a.drop_keyspace("gone")
    for _ in range(3):
        a.put(b"k", b"v")
        a.compact()
    a.keyspace("gone")[b"new"] = b""
    with pytest.raises(lsm.ClosedError):
        stale[b"k"] = b"v"
    assert list(b.keyspace("gone")) == [b"new"]


@pytest.mark.parametrize(("first", "second"), [(False, False), (False, True), (True, False)])
def test_plain_and_shared_writers_refuse_each_other(open_db, first, second):
    open_db(shared=first)
    with pytest.raises(lsm.LockedError, match=r"this process.*close\(\).*timeout=.*shared=True"):
        open_db(shared=second)


def test_timeout_waits_for_the_holder(open_db):
    timer = threading.Timer(0.1, open_db().close)
    timer.start()
    assert open_db(timeout=30).put(b"k", b"v") == 1
    timer.join()
    started = time.monotonic()
    with pytest.raises(lsm.LockedError):
        open_db(timeout=0.1)
    assert time.monotonic() - started >= 0.1


def test_repair_refuses_a_shared_store_in_use(pair, path, tmp_path):
    with pytest.raises(lsm.LockedError):
        lsm.repair(path, tmp_path / "copy")


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_a_snapshot_holds_against_another_handle_until_its_owner_dies(open_db, gc):
    a, b = open_db(shared=True, gc=gc), open_db(shared=True)
    a[b"k"] = b"old" * 100
    snapshot = b.snapshot()
    a[b"k"] = b"new"
    a.compact()
    assert snapshot[b"k"] == b"old" * 100
    [held] = a.space().snapshots
    assert (held.pid, held.seq, held.pinned_bytes) == (os.getpid(), 1, 301)
    assert held.origin.startswith(f"{__file__}:")
    abandon(b)
    a.compact()
    assert (a.snapshots(), len(a.history(b"k"))) == ([], 1)


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_more_snapshots_than_a_seat_has_room_for(open_db, gc):
    a, b = open_db(shared=True, gc=gc), open_db(shared=True)
    snapshots = [(a.put(b"k", key(n)), b.snapshot())[1] for n in range(200)]
    del snapshots[:100]
    a.compact()
    assert [each[b"k"] for each in snapshots] == [key(n) for n in range(100, 200)]


def test_the_state_of_another_handles_snapshot_can_be_asked_for(open_db):
    a, b = open_db(shared=True, gc="interval"), open_db(shared=True)
    a[b"k"] = b"old"
    with b.snapshot():
        a[b"k"] = b"new"
        a.compact()
        ours = a.snapshot(at=1)
    b.compact()
    assert (a.watermark, ours[b"k"]) == (2, b"old")


@pytest.mark.parametrize("shared", [False, True])
def test_a_snapshot_below_the_watermark_keeps_only_its_own_state(open_db, shared):
    with open_db(shared=shared, gc="interval") as db:
        db[b"k"] = b"named"
        db.create_snapshot("then")
        db[b"k"] = b"between"
        db.flush()
        db[b"k"] = b"last"
    db = open_db(shared=shared, gc="watermark")
    db.compact()
    assert [version.value for version in db.history(b"k")] == [b"last", b"named"]
    assert db.space().garbage_bytes == 0


def test_a_view_outlasts_its_name(pair):
    a, b = pair
    a[b"k"] = b"old"
    a.create_snapshot("s")
    view = b.open_snapshot("s")
    assert [(each.name, each.pid) for each in a.snapshots()] == [("s", None)]
    a[b"k"] = b"new"
    a.drop_snapshot("s")
    a.compact()
    assert (view.name, view[b"k"]) == ("s", b"old")


CHANGES = {
    "put": lambda db, at: db.put(at, b"theirs"),
    "delete": lambda db, at: db.delete(at),
    "range": lambda db, at: db.delete_range(at, at + b"\0"),
    "ingest": lambda db, at: db.ingest({at: b"theirs"}),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("flushed", [False, True])
@pytest.mark.parametrize(("at", "conflicts"), [(b"read", True), (b"scan", True), (b"z", False)])
def test_conflicts_are_exact_also_with_commits_that_went_to_tables(
    pair, change, flushed, at, conflicts
):
    a, b = pair
    b.ingest({b"read": b"", b"scan": b"", b"z": b""})
    tx = a.transaction()
    tx.put(b"out", tx[b"read"] + b"".join(value for _, value in tx.scan(b"s", b"t")))
    CHANGES[change](b, at)
    if flushed:
        b.compact()
    if conflicts:
        with pytest.raises(lsm.ConflictError):
            tx.commit()
    else:
        assert tx.commit() == 3


def test_saved_options_are_the_last_given_and_a_pickle_gives_none(open_db):
    a = open_db(shared=True, keep_history=60)
    pickled = pickle.dumps(a.keyspace("names", keys="str"))
    open_db(shared=True, keep_history=5, gc="interval")
    copy = pickle.loads(pickled)
    copy["ann"] = b""
    assert (a.stats().keep_history, a.stats().gc, list(a.keyspace("names"))) == (
        5,
        "interval",
        ["ann"],
    )


def test_the_time_of_the_store_never_falls(open_db):
    early, late = FakeClock(1000), FakeClock(2000)
    a, b = open_db(shared=True, clock=early), open_db(shared=True, clock=late)
    b.append(b"k", b"1")
    with a.changes(a.seq) as _:
        a.append(b"k", b"2")
        assert [change.time for change in a.changes(1)] == [2000]
    a.put(b"brief", b"", ttl=5)
    assert b"brief" in b
    late.advance(5)
    assert (b"brief" in b, b"brief" in a) == (False, False)


def test_a_time_finds_the_commits_of_another_handle(open_db, clock):
    a, b = (open_db(shared=True, clock=clock, keep_history=1000) for _ in range(2))
    for value in (b"1", b"2", b"3"):
        b[b"k"] = value
        clock.advance(100)
    times = [datetime.fromtimestamp(clock.now - back, UTC) for back in (250, 150, 50)]
    assert [a.snapshot(at=each)[b"k"] for each in times] == [b"1", b"2", b"3"]


@pytest.mark.parametrize("write", ["update", "ingest"])
def test_a_time_finds_commits_that_the_next_writer_did_not_make(open_db, clock, write):
    asking, *writers = (open_db(shared=True, clock=clock, keep_history=1000) for _ in range(4))
    for number, writer in enumerate(writers):
        getattr(writer, write if number % 2 else "update")({b"k": key(number)})
        clock.advance(100)
    times = [datetime.fromtimestamp(clock.now - back, UTC) for back in (250, 150, 50)]
    assert [asking.snapshot(at=each)[b"k"] for each in times] == [key(0), key(1), key(2)]


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("end", [lsm.DB.close, abandon])
def test_a_time_finds_the_commits_of_writers_that_saw_no_epoch_end(open_db, clock, end, background):
    options = {"shared": True, "clock": clock, "background": background, "epoch": 1000}
    open_db(**options, keep_history=1e6)
    times, dies_untimed = [], background and end is abandon
    for number in range(4):
        writer = open_db(**options)
        clock.advance(1)
        writer.put(b"k", key(number), sync=True)
        end(writer)
        clock.advance(100)
        # A commit reads no clock where threads do, so only the next writer notes one that died.
        times.append(datetime.fromtimestamp(clock.now - (0 if dies_untimed else 50), UTC))
    asking = open_db(**options)
    assert [asking.snapshot(at=each)[b"k"] for each in times] == list(map(key, range(4)))


def test_a_handle_that_does_not_write_logs_the_epochs_that_no_writer_does(open_db, clock):
    options = {"shared": True, "clock": clock, "background": True, "epoch": 1000}
    idle, writer = open_db(**options, keep_history=1e6), open_db(**options)
    times = []
    for number in range(4):
        writer[b"k"] = key(number)
        clock.advance(100)
        idle._backend.scheduler._tick()
        times.append(datetime.fromtimestamp(clock.now, UTC))
    asking = open_db(**options)
    assert [asking.snapshot(at=each)[b"k"] for each in times] == list(map(key, range(4)))


def test_a_stale_snapshot_is_not_passed_off_as_recent(pair, clock):
    a, b = pair
    with a.snapshot():
        b[b"k"] = b"v"
        clock.advance(100)
        assert a.snapshot(max_staleness=10).seq == 1


def test_an_idle_handle_lets_go_of_replaced_files(open_db, path):
    a = open_db(shared=True)
    a[b"k"] = b"1"
    a.flush()
    open_db(shared=True, background=True, epoch=0.01).get(b"k")
    a[b"k"] = b"2"
    a.compact()
    eventually(lambda: len(files(path, "table")) == 1 and not files(path, "held"))


def test_a_sweep_spares_what_another_handle_is_writing(open_db):
    a, b = open_db(shared=True, memtable_size=1024), open_db(shared=True)

    def pairs():
        for n in range(300):
            if n % 100 == 99:
                b.put(b"other", key(n))
                b.compact()
            yield key(n), bytes(10_000)

    a.keyspace("loaded").ingest(pairs())
    assert len(b.keyspace("loaded")) == 300


def test_the_last_to_close_leaves_only_tables(pair, path):
    a, b = pair
    a[b"k"] = b"v"
    a.close()
    assert files(path, "log")
    b.close()
    assert [len(files(path, each)) for each in ("log", "table", "manifest")] == [0, 1, 1]


def test_a_sync_serves_the_commits_of_all(pair):
    a, b = pair
    a[b"a"] = b[b"b"] = b""
    b.sync()
    a.sync()
    assert (a.stats().syncs, b.stats().syncs) == (0, 1)


def test_a_survivor_syncs_for_the_dead(open_db):
    survivor, dying = open_db(shared=True, background=True, epoch=0.01), open_db(shared=True)
    dying[b"k"] = b"v"
    abandon(dying)
    eventually(lambda: survivor._backend.store.tip.synced_seq == 1)


def test_a_failed_sync_stops_every_handle(open_db, path):
    broken = []

    def before(name, *_):
        if name == "sync" and broken:
            raise failure(errno.EIO)

    with using(Intercepted(before)):
        a = lsm.open(path, shared=True, background=False)
    b = lsm.open(path, shared=True, background=False)
    b.put(b"safe", b"", sync=True)
    broken.append(True)
    with pytest.raises(OSError, match="Input/output"):
        a.put(b"k", b"v", sync=True)
    for refused in (lambda: b.put(b"k", b"v"), b.sync, lambda: open_db(shared=True)):
        with pytest.raises(OSError, match="a sync failed"):
            refused()
    for each in (a, b):
        with pytest.raises(OSError, match="a sync failed"):
            each.close()
    assert b"safe" in open_db(shared=True)


@pytest.mark.parametrize("shared", [False, True])
def test_a_shared_reader_is_current_beside_either_kind_of_writer(open_db, path, shared):
    open_db().close()
    (path / "LOCK").unlink()
    reader = open_db(shared=True, read_only=True)
    for life in range(3):
        writer = open_db(shared=shared, **TINY)
        with reader.snapshot() as before:
            for n in range(100 * life, 100 * life + 100):
                writer.put(key(n), key(n)) if n % 10 else writer.ingest({key(n): key(n)})
                assert reader[key(n)] == key(n)
            writer.compact()
            assert (len(before), len(reader)) == (100 * life, 100 * life + 100)
        abandon(writer) if life else writer.close()


def test_an_idle_shared_reader_lets_go_of_replaced_files(open_db):
    db = open_db()
    db[b"k"] = b"old"
    db.flush()
    reader = open_db(read_only=True, shared=True, background=True, epoch=0.01)
    before = reader.snapshot()
    db[b"k"] = b"new"
    db.compact()
    eventually(lambda: reader._backend.store.tip.seq == 2)
    assert before[b"k"] == b"old" and db.stats().held_bytes > 0
    before.close()
    eventually(lambda: db.vacuum() == db.stats().held_bytes == 0)


@pytest.mark.parametrize("close", [False, True])
def test_a_shared_readers_thread_ends_with_it(db, path, close):
    before = set(threading.enumerate())
    reader = lsm.open(path, read_only=True, shared=True, epoch=1000)
    [thread] = set(threading.enumerate()) - before
    if close:
        reader.close()
    else:
        del reader
    eventually(lambda: not thread.is_alive())


def test_a_shared_reader_finds_a_new_lock_file(open_db, path):
    with open_db() as db:
        db[b"k"] = b"old"
    reader = open_db(read_only=True, shared=True)
    (path / "LOCK").unlink()
    db = open_db()
    reader.refresh()
    db[b"k"] = b"new"
    assert reader[b"k"] == b"new"


def test_a_board_left_by_a_crash_is_not_believed(pair, path, tmp_path, open_db):
    a, _ = pair
    a[b"k"] = b"v"
    copy = shutil.copytree(path, tmp_path / "copy")
    with open(copy / "LOCK", "r+b") as lock:
        lock.seek(72)
        lock.write(b"\x7f" * 440)
    assert open_db(copy, read_only=True, shared=True)[b"k"] == b"v"
    db = open_db(copy, shared=True)
    assert (db.put(b"l", b"w"), db[b"k"]) == (2, b"v")


def test_a_checkpoint_has_the_commits_of_all_and_no_board(pair, tmp_path, open_db):
    a, b = pair
    b[b"k"] = b"v"
    a.checkpoint(tmp_path / "copy")
    assert not (tmp_path / "copy" / "LOCK").exists()
    assert dict(open_db(tmp_path / "copy")) == {b"k": b"v"}


def test_a_network_file_system_is_refused(open_db, monkeypatch):
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: "nfs4")
    with pytest.raises(lsm.Error, match="nfs4"):
        open_db(shared=True)
    assert open_db().put(b"k", b"v") == 1


def test_refresh_reads_only_what_is_new(open_db):
    writer, reader = open_db(), open_db(read_only=True)
    writer.update({key(n): b"" for n in range(1000)})
    reader.refresh()
    memtables = reader._backend.store.tip.view.memtables
    with reader.snapshot() as before:
        writer[key(0)] = b"new"
        reader.refresh()
        assert (before[key(0)], reader[key(0)]) == (b"", b"new")
    assert reader._backend.store.tip.view.memtables == memtables


@pytest.mark.parametrize("made_again", [False, True])
def test_unpickling_brings_no_dropped_keyspace_back(pair, made_again):
    a, _ = pair
    pickled = pickle.dumps(a.keyspace("gone", keys="str"))
    a.drop_keyspace("gone")
    if made_again:
        a.keyspace("gone")
    with pytest.raises(lsm.ClosedError, match="dropped"):
        pickle.loads(pickled)
    assert a.keyspaces() == ["gone"] * made_again


def test_handles_let_go_of_their_files_without_the_collector(open_db, path):
    open_db(shared=True)[b"k"] = b"v"
    gc.collect()
    gc.disable()
    try:
        before = len(os.listdir("/dev/fd"))
        assert lsm.open(path, shared=True, read_only=True)[b"k"] == b"v"
        lsm.open(path, shared=True, background=False).close()
        assert len(os.listdir("/dev/fd")) <= before
    finally:
        gc.enable()


def test_a_handle_that_does_not_write_leaves_upkeep_to_one_that_does(open_db):
    bystander = open_db(shared=True, background=True, epoch=0.25)
    writer, deadline = open_db(shared=True), time.monotonic() + 0.6
    tip = writer._backend.store.tip
    writer[b"k"] = b"v"
    writer._backend.scheduler.freeze()
    while time.monotonic() < deadline:
        bystander._backend.scheduler.epochs._quiet = 0  # as if commits kept coming
        time.sleep(0.005)
    assert (bystander.stats().flushes, len(tip.view.memtables)) == (0, 1)
    eventually(lambda: bystander.stats().flushes == 1)
