"""One test for each technique in docs/gc.md, named for it."""

import os
import random
import shutil
import threading
import time

import pytest

import lsm
from lsm.disk import fs
from tests.helpers import disk_bytes, eventually, files, key, seqs

BRISK = {"background": True, "epoch": 0.01}


class Spy(fs.FileSystem):
    """Notes each call as (name, file suffix), and can hold up the syncing of tables."""

    def __init__(self):
        self.calls = []
        self.suffixes = {}
        self.proceed = threading.Event()
        self.proceed.set()

    def create(self, path):
        fd = super().create(path)
        self.suffixes[fd] = self.note("create", path)
        return fd

    def sync(self, fd):
        if self.note("sync", self.suffixes.get(fd, "")) == "table":
            self.proceed.wait()
        super().sync(fd)

    def sync_directory(self, fd):
        self.note("sync", "directory")
        super().sync_directory(fd)

    def unlink(self, path):
        self.note("unlink", path)
        super().unlink(path)

    def rename(self, old, new):
        self.note("rename", new)
        super().rename(old, new)

    def read_at(self, fd, size, offset):
        self.note("read", "")
        return os.pread(fd, size, offset)

    def note(self, name, path):
        self.calls.append((name, path.rpartition(".")[2]))
        return self.calls[-1][1]


@pytest.fixture
def spy(monkeypatch):
    monkeypatch.setattr(fs, "system", Spy())
    return fs.system


def fill(db, numbers, seed=0):
    generator = random.Random(seed)
    db.update((key(n), generator.randbytes(100)) for n in numbers)


def tables(db):
    return sum(level.tables for level in db.stats().levels)


def write_example(db):
    """The key is written at 1, 2, 4, 5, 7 and 9, with snapshots at 3 and 8."""
    snapshots = []
    for seq in range(1, 10):
        db[b"other" if seq in (3, 6, 8) else b"k"] = key(seq)
        if seq in (3, 8):
            snapshots.append(db.snapshot())
    db.compact()
    assert [snapshot[b"k"] for snapshot in snapshots] == [key(2), key(7)]
    return snapshots


def test_oldest_snapshot_rule(db):
    snapshots = write_example(db)
    assert (db.watermark, seqs(db, b"k")) == (3, [9, 7, 5, 4, 2])
    scan = snapshots[1].scan()
    snapshots.clear()
    scan.close()
    db.compact()
    assert (db.watermark, seqs(db, b"k")) == (9, [9])


def test_interval_comparison(open_db):
    db = open_db(gc="interval")
    snapshots = write_example(db)
    assert (db.watermark, seqs(db, b"k"), len(snapshots)) == (9, [9, 7, 2], 2)


def test_epochs(spy, open_db, clock):
    db = open_db(clock=clock, epoch=5, keep_history=100)
    db[b"k"] = b"1"
    clock.advance(4)
    db[b"k"] = b"2"
    assert ("sync", "log") not in spy.calls
    clock.advance(1)
    db[b"k"] = b"3"
    assert spy.calls.count(("sync", "log")) == 1
    clock.advance(100)
    assert db.watermark == 2


def test_epochs_tick_in_the_background(spy, open_db):
    open_db(**BRISK)[b"k"] = b"v"
    eventually(lambda: ("sync", "log") in spy.calls)


def test_readers_share_an_epoch_s_snapshot(db, clock):
    db[b"k"] = b"1"
    first = db.snapshot()
    clock.advance(100)  # it is old, but was current until just now
    db[b"k"] = b"2"
    clock.advance(3)
    assert db.snapshot(max_staleness=2).seq == 2
    shared = db.snapshot(max_staleness=3)
    first.close()
    db.compact()
    assert (shared.seq, shared[b"k"]) == (1, b"1")
    shared.close()
    assert db.snapshot(max_staleness=1000).seq == 2


def test_bounded_chains_abort_a_too_old_reader(open_db):
    db = open_db(max_versions=2)
    db.create_snapshot("before")
    db.update({b"k": b"1", b"other": b"v"})
    db.create_snapshot("old")
    for value in (b"2", b"3", b"4"):
        db[b"k"] = value
    db.compact()
    assert seqs(db, b"k") == [4, 3]
    db.close()
    db = open_db(max_versions=None)
    db.compact()
    old = db.open_snapshot("old")
    for read in (lambda: old.get(b"k"), lambda: dict(old.items()), lambda: list(db.changes(1))):
        with pytest.raises(lsm.SnapshotTooOldError):
            read()
    assert (old[b"other"], db.open_snapshot("before").get(b"k")) == (b"v", None)
    assert [change.value for change in db.changes(2)] == [b"3", b"4"]


def test_chains_shrink_to_one_with_no_further_write(spy, open_db):
    db = open_db(**BRISK)
    with db.snapshot():
        for seed in range(5):
            fill(db, range(500), seed)
        eventually(lambda: not files(db.path, "log"))
        assert len(seqs(db, key(0))) == 5
    eventually(lambda: disk_bytes(db.path) < 500 * 120)
    assert seqs(db, key(0)) == [5]

    def is_quiet():
        spy.calls.clear()
        time.sleep(0.3)
        return not spy.calls

    eventually(is_quiet)
    assert is_quiet()


@pytest.mark.parametrize("background", [False, True])
def test_logical_release_first_physical_free_after_the_last_reader(open_db, background):
    db = open_db(background=background, epoch=1000)
    fill(db, range(500))
    db.flush()
    [old], scan, expected = files(db.path, "table"), db.scan(), list(db.items())
    fill(db, range(500), seed=1)
    db.compact()
    assert old.exists()
    assert list(scan) == expected
    eventually(lambda: not old.exists())


def test_durable_gc_queue(open_db):
    options = {"table_size": 50_000, "compression": None}
    db = open_db(**options)
    fill(db, range(20_000))
    db.compact()
    db.create_snapshot("held")
    fill(db, range(5000, 5200), seed=1)
    assert db.vacuum() == 0
    db.drop_snapshot("held")
    db.close()
    db = open_db(**options)
    assert db.stats().gc_queue_length > 0
    assert db.vacuum() >= 200 * 100
    assert db.stats().table_bytes_read < 0.1 * disk_bytes(db.path)
    assert db.stats().gc_queue_length == db.space().garbage_bytes == 0


def test_low_watermark_driven_by_time(open_db, clock):
    db = open_db(clock=clock, keep_history=25)
    for n in range(6):
        db[b"k"] = key(n)
        clock.advance(10)
    db.compact()
    assert (db.watermark, seqs(db, b"k")) == (4, [6, 5, 4])


def test_low_watermark_driven_by_the_application(db):
    db.create_snapshot("cursor")
    for n in range(6):
        db[b"k"] = key(n)
    db.create_snapshot("cursor", at=4, replace=True)
    db.compact()
    assert (db.watermark, seqs(db, b"k")) == (4, [6, 5, 4])


def test_no_consecutive_tombstones(open_db):
    db, snapshots = open_db(gc="interval"), []
    for write in (lambda: db.put(b"k", b"v"), *[lambda: db.delete(b"k")] * 3):
        write()
        snapshots.append(db.snapshot())
    db.compact()
    assert db.history(b"k") == [(2, "delete", None), (1, "put", b"v")]


def test_parallel_collectors_are_harmless(open_db):
    db = open_db(table_size=4096, **BRISK)
    with db.snapshot():
        for seed in range(3):
            fill(db, range(600), seed)
            db.flush()
    expected = dict(db.items())
    threads = [threading.Thread(target=work) for work in (db.vacuum, db.compact) * 2]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    db.verify()
    assert dict(db.items()) == expected
    assert sum(level.entries for level in db.stats().levels) == 600


def test_tombstone_guard(db):
    fill(db, range(5000))
    db.compact()
    db.delete(key(1))
    for n in range(5):  # merges level 0 with itself, above the value
        db[key(10 + n)] = b"v"
        db.flush()
    assert db.stats().levels[0].runs < 4
    assert [version.kind for version in db.history(key(1))] == ["delete", "put"]
    db.compact()
    assert db.history(key(1)) == []


def test_memory_is_reclaimed_only_when_disk_has_the_same_state(spy, db, open_db, tmp_path):
    db[b"k"] = b"v"
    recovered = open_db(shutil.copytree(db.path, tmp_path / "killed"))
    assert files(recovered.path, "log") and recovered.stats().memtable_bytes
    spy.calls.clear()
    recovered.flush()
    steps = [("sync", "table"), ("rename", "manifest"), ("sync", "directory"), ("unlink", "log")]
    calls = iter(spy.calls)
    assert all(step in calls for step in steps)
    assert spy.calls.count(("unlink", "log")) == 1
    assert recovered.stats().memtable_bytes == 0


def test_non_blocking_checkpoint(spy, open_db):
    db = open_db(background=True)
    db[b"flushing"] = b"1"
    spy.proceed.clear()
    flusher = threading.Thread(target=db.flush)
    flusher.start()
    try:
        eventually(lambda: ("sync", "table") in spy.calls)
        db.put(b"meanwhile", b"2", sync=True)
        assert dict(db.items()) == {b"flushing": b"1", b"meanwhile": b"2"}
        assert flusher.is_alive()
    finally:
        spy.proceed.set()
        flusher.join()


def test_aborted_versions_are_garbage_at_once(db):
    recent = db._store.tip.recent
    first = db.transaction()
    first[b"aborted"] = b"v"
    db[b"a"] = b"1"
    second = db.transaction()
    db[b"b"] = b"2"
    assert recent.length == 2
    first.rollback()
    assert (recent.length, db.history(b"aborted")) == (1, [])
    del second
    db[b"c"] = b"3"
    assert (recent.length, db.snapshots()) == (0, [])


def test_cooperative_collection_starts_no_thread(open_db, clock):
    threads, db = set(threading.enumerate()), open_db(clock=clock)
    with db.snapshot():
        for seed in range(4):
            fill(db, range(100), seed)
        db.flush()
    clock.advance(1)
    db[b"any"] = b"write"
    assert seqs(db, key(0)) == [4]
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_continuous_pruning_in_the_memtable(open_db, gc):
    db = open_db(gc=gc)
    db[b"hot"] = b"first"
    snapshot = db.snapshot() if gc == "interval" else None
    for n in range(20_000):
        db[b"hot"] = b"v" * (n % 500)
        assert next(db.scan())
    assert seqs(db, b"hot") == ([20_001, 1] if snapshot else [20_001])
    assert db.stats().memtable_bytes < 8000


@pytest.mark.parametrize("how", ["range delete", "dropped keyspace", "expiry"])
def test_granularity_a_dead_table_is_unlinked_unread(spy, db, clock, how):
    doomed = db.keyspace("doomed")
    for n in range(500):
        doomed.put(key(n), b"v" * 100, ttl=10)
    db.flush()
    if how == "expiry":
        clock.advance(10)
    else:
        doomed.clear() if how == "range delete" else db.drop_keyspace("doomed")
    spy.calls.clear()
    db.vacuum()
    assert files(db.path, "table") == []
    assert ("read", "") not in spy.calls
    assert db.stats().range_deletes == 0


def test_delta_consolidation(db):
    for letter in (b"a", b"b", b"c"):
        db.append(b"k", letter)
    assert [version.kind for version in db.history(b"k")] == ["append"] * 3
    db.compact()
    assert db.history(b"k") == [(3, "put", b"abc")]


def test_index_clean_up(db):
    index = db.keyspace("index")
    for step in ("put", "delete"):
        with db.batch() as batch:
            for view in (batch, batch.keyspace("index")):
                for n in range(10 * (step == "delete"), 5000):
                    view.put(key(n), b"") if step == "put" else view.delete(key(n))
        db.flush()
    db.vacuum()
    assert (len(db), len(index)) == (10, 10)
    assert db.stats().levels[-1].disk_bytes < 400  # a filter of 10,000 keys takes 15,000


def test_block_compaction_merges_undersized_tables(db):
    for n in range(3):
        db[key(n)] = b"v"
        db.flush()
    assert tables(db) == 3
    db.vacuum()
    assert (tables(db), len(files(db.path, "table")), len(db)) == (1, 1, 3)


def test_block_compaction_sinks_and_compresses_cold_data(open_db):
    db = open_db(**BRISK)
    db.update((key(n), b"cold" * 2000) for n in range(1000))
    eventually(lambda: db.stats().levels[-1].disk_bytes > 0 and disk_bytes(db.path) < 200_000)
    assert db[key(999)] == b"cold" * 2000


def test_block_compaction_follows_scans_over_dead_versions(open_db, clock):
    db = open_db(clock=clock)
    fill(db, range(20_000))
    db.compact()
    with db.batch() as batch:
        for n in range(440):  # too little garbage to repay a merge, but for the scans
            if n % 11 < 10:  # in streaks too short to leap
                batch.delete(key(n))
    db.vacuum()
    assert db.history(key(0))
    for _ in range(100):
        assert len(list(db.scan(None, key(440)))) == 40
    clock.advance(1)
    db[b"any"] = b"write"
    assert db.history(key(0)) == []


def test_scans_over_dead_versions_in_the_memtable_bring_one_flush_forward(db):
    fill(db, range(20_000))
    db.compact()
    for n in range(2200):
        if n % 11 < 10:
            db.delete(key(n))
    for _ in range(300):
        assert len(list(db.scan(None, key(2200)))) == 200
    for n in range(5):
        fill(db, range(50_000 + 10_000 * n, 60_000 + 10_000 * n))
    assert db.history(key(0)) == []
    assert db.stats().flushes == 2
