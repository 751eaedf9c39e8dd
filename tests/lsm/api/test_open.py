import gc
import os
import subprocess
import sys
import threading
from datetime import timedelta

import pytest

import lsm
from lsm.disk import fs
from lsm.disk.manifest import frame
from lsm.state.conflicts import Watch
from lsm.state.pins import Pin, Pins
from sstable.cache import BlockCache, Slab
from sstable.index import BlockIndex
from sstable.table import Table
from tests.durability.disk import scratch
from tests.helpers import ROOT, TINY, files, key, output_of


@pytest.mark.parametrize("form", [str, os.fsencode, lambda path: path])
def test_any_path_will_do(tmp_path, form):
    path = form(tmp_path / "päth ☃" / "nested")
    with lsm.open(path) as db:
        db[b"k"] = b"v"
    with lsm.open(path, create=False) as db:
        assert db[b"k"] == b"v"


def test_chdir_does_not_move_the_store(tmp_path, monkeypatch, open_db):
    monkeypatch.chdir(tmp_path)
    db = open_db("here", **TINY)
    monkeypatch.chdir("/")
    db.update((key(n), b"v" * 50) for n in range(200))
    db.compact()
    db.close()
    assert len(open_db(tmp_path / "here")) == 200


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"cache": 1}, TypeError),
        ({"memtable_size": 1023}, ValueError),
        ({"memtable_size": 1e6}, TypeError),
        ({"table_size": 2**70}, ValueError),
        ({"cache_size": -1}, ValueError),
        ({"cache_size": True}, TypeError),
        ({"compression": "snappy"}, ValueError),
        ({"sync": "no"}, TypeError),
        ({"epoch": 0}, ValueError),
        ({"epoch": float("nan")}, ValueError),
        ({"epoch": "1"}, TypeError),
        ({"clock": 5}, TypeError),
        ({"clock": lambda: "noon"}, TypeError),
        ({"clock": lambda: float("nan")}, ValueError),
        ({"gc": "never"}, ValueError),
        ({"keep_history": timedelta(seconds=-1)}, ValueError),
        ({"max_versions": 0}, ValueError),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_made(path, options, error):
    with pytest.raises(error, match=next(iter(options))):
        lsm.open(path, **options)
    assert not path.exists()


@pytest.mark.parametrize("options", [{"create": False}, {"read_only": True}])
def test_a_missing_store_is_not_made_unasked(path, options):
    with pytest.raises(lsm.FormatError, match="no store"):
        lsm.open(path, **options)
    assert not path.exists()


@pytest.mark.parametrize("name", ["notes.txt", "CURRENT", ".hidden"])
def test_a_directory_with_other_files_is_left_alone(path, name):
    path.mkdir()
    (path / name).write_text("mine")
    with pytest.raises(lsm.FormatError, match=name):
        lsm.open(path)
    assert os.listdir(path) == [name]


def test_a_file_is_not_a_store(path):
    path.write_text("mine")
    with pytest.raises(lsm.FormatError, match="not a directory"):
        lsm.open(path)


def test_the_leftovers_of_a_crash_during_creation_are_ours(path, open_db):
    path.mkdir()
    (path / "LOCK").touch()
    (path / "000001.tmp").write_bytes(b"snaplsm")
    assert open_db().put(b"k", b"v") == 1


def test_a_second_writer_is_refused_and_does_no_harm(db, path):
    for _ in range(2):
        with pytest.raises(lsm.LockedError):
            lsm.open(path)
    db[b"k"] = b"v"
    db.close()
    with lsm.open(path) as again:
        assert again[b"k"] == b"v"


def test_a_newer_format_is_refused_and_left_alone(db, path):
    db[b"k"] = b"v"
    db.close()
    files(path, "manifest")[-1].write_bytes(frame(b"whatever", version=4))
    before = sorted(os.listdir(path))
    with pytest.raises(lsm.FormatError, match="format 4"):
        lsm.open(path)
    assert sorted(os.listdir(path)) == before


def test_a_dropped_store_closes_itself_but_not_while_something_reads_it(path):
    scan = lsm.open(path).scan()
    with pytest.raises(lsm.LockedError):
        lsm.open(path)
    scan.close()
    lsm.open(path).close()


def test_every_use_after_close_is_refused(db, tmp_path):
    db[b"k"] = b"v"
    snapshot, scan, batch, tx = db.snapshot(), db.scan(), db.batch(), db.transaction()
    space, feed = db.keyspace("space"), db.changes(1)
    db.close()
    db.close()
    no_arguments = "snapshot snapshots scan batch transaction keyspaces flush sync compact vacuum"
    calls = [getattr(db, name) for name in f"{no_arguments} space stats verify refresh".split()]
    calls += [db.__len__, db.__enter__, db.clear, scan.__next__, feed.__next__, batch.commit]
    calls += [tx.commit, lambda: db.seq, lambda: db.watermark, lambda: db.get_many([])]
    for reader in (db, snapshot, tx, space):
        calls += [lambda reader=reader: reader.get(b"k"), reader.scan]
    for writer in (db, batch, tx, space):
        calls += [lambda writer=writer: writer.put(b"k", b"v")]
    by_name = db.keyspace, db.drop_keyspace, db.create_snapshot, db.drop_snapshot, db.open_snapshot
    calls += [lambda call=call: call("name") for call in by_name]
    calls += [lambda: db.history(b"k"), lambda: db.changes(0), lambda: db.ingest([])]
    calls += [lambda: db.checkpoint(tmp_path / "copy"), lambda: db.snapshot(at=1)]
    for call in calls:
        with pytest.raises(lsm.ClosedError):
            call()
    snapshot.close()
    scan.close()


@pytest.mark.parametrize("attempt", range(5))
def test_close_while_other_threads_work(open_db, attempt):
    db = open_db(**{**TINY, "background": True, "cache_size": 0})
    db.update((key(n), key(n) * 20) for n in range(300))
    db.flush()
    running, outcomes, written = threading.Barrier(5), [], []

    def repeat(work):
        running.wait()
        try:
            while True:
                work()
        except Exception as error:
            outcomes.append(type(error))

    def get():
        assert db[key(7)] == key(7) * 20

    def scan():
        assert sum(value == k * 20 for k, value in db.scan()) == 300

    works = get, scan, lambda: written.append(db.put(b"other", b"v" * 99)), db.compact
    threads = [threading.Thread(target=repeat, args=(work,)) for work in works]
    for thread in threads:
        thread.start()
    running.wait()
    while len(written) < 20 * attempt:
        get()
    db.close()
    for thread in threads:
        thread.join()
    assert outcomes == [lsm.ClosedError] * 4
    assert open_db().seq == max(written, default=1)


def test_exit_without_close_with_a_scan_open(path, open_db):
    program = f"""
import lsm
from lsm.disk import fs
db = lsm.open({str(path)!r}, memtable_size=4096)
for n in range(2000):
    db[b"%d" % n] = b"v" * 50
scan, snapshot = db.scan(), db.snapshot()
next(scan)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert len(open_db()) == 2000


def test_close_from_a_progress_callback(db, open_db):
    db.update((key(n), b"v") for n in range(100))
    with pytest.raises(lsm.ClosedError):
        db.compact(progress=lambda done, total: db.close())
    db.close()
    assert len(open_db()) == 100


def test_a_store_in_a_reference_cycle_is_collected_safely(path, open_db):
    def leave_a_cycle():
        db = lsm.open(path, background=False)
        db.update((key(n), b"v") for n in range(1000))
        db.flush()
        cycle = [db, db.snapshot(), db.scan(), db.transaction(), db.get(key(1))]
        cycle += [next(cycle[2]), cycle]

    leave_a_cycle()
    gc.collect()
    assert len(open_db()) == 1000


@pytest.mark.parametrize("kind", [Table, Slab, BlockCache, BlockIndex, Pin, Pins, Watch])
def test_the_collector_cannot_clear_what_a_destructor_needs(kind):
    assert not kind.__flags__ & 1 << 14  # Py_TPFLAGS_HAVE_GC


def test_a_writer_does_not_wait_for_a_flush_s_manifest(open_db, monkeypatch):
    syncing, written = threading.Event(), threading.Event()

    class SlowDirectory(fs.FileSystem):
        def rename(self, old, new):
            super().rename(old, new)
            if threading.current_thread().name == "flusher":
                syncing.set()
                self.overtaken = written.wait(20)

    monkeypatch.setattr(fs, "system", system := SlowDirectory())
    db = open_db(background=True, epoch=1000)
    db[b"first"] = b"1"
    flusher = threading.Thread(target=db.flush, name="flusher")
    flusher.start()
    assert syncing.wait(60)
    db[b"second"] = b"2"
    written.set()
    flusher.join()
    assert system.overtaken


def test_a_store_that_is_only_open_for_moments_keeps_few_files():
    with scratch() as path:
        for n in range(300):
            with lsm.open(path) as db:
                db[b"%08d" % n] = b"v"
            assert len(os.listdir(path)) < 25


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("shared", [False, True])
def test_a_small_store_takes_little_address_space_and_one_thread(tmp_path, shared):
    source = f"""
        import threading
        def mib():
            return int(open("/proc/self/statm").read().split()[0]) >> 8
        def opened(name, **options):
            db = lsm.open(f"{{sys.argv[1]}}/{{name}}", shared={shared}, **options)
            db[b"k"] = b"v"
            return db
        first, before = opened("first"), mib()
        stores = [opened(n, background=False) for n in range(10)]
        print(mib() - before < 40, threading.active_count())
    """
    assert output_of(source, tmp_path) == "True 2"
