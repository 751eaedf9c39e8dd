"""Handles that go to other processes, by pickle and by fork."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ProcessPoolExecutor

import pytest

import lsm
from tests.helpers import TINY, key


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_read_only_handles_go_to_workers(db, open_db, method):
    db[b"k"] = b"old"
    db.keyspace("objects", keys="int", values=pickle)[-1] = {"old"}
    db.create_snapshot("then")
    db[b"k"] = b"new"
    db.keyspace("objects")[-1] = {"new"}
    reader = open_db(read_only=True)
    then = reader.open_snapshot("then")
    handles = reader, reader.keyspace("objects", values=pickle), then, then.keyspace("objects")
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        seen = list(pool.map(dict, handles))
    assert seen == [{b"k": b"new"}, {-1: {"new"}}, {b"k": b"old"}, {-1: {"old"}}]


def test_a_copy_opens_afresh(db, open_db):
    reader = open_db(read_only=True)
    db[b"k"] = b"later"
    with pickle.loads(pickle.dumps(reader)) as copy:
        assert (dict(reader), dict(copy)) == ({}, {b"k": b"later"})


def test_what_cannot_be_pickled(db, open_db):
    db.create_snapshot("named")
    for handle in (db, db.keyspace("space"), db.open_snapshot("named")):
        with pytest.raises(lsm.Error, match="read_only=True"):
            pickle.dumps(handle)
    with pytest.raises(lsm.Error, match="named snapshot"):
        pickle.dumps(open_db(read_only=True).snapshot())
    for handle in (db.batch(), db.transaction(), db.scan()):
        with pytest.raises(TypeError):
            pickle.dumps(handle)


def test_a_pickled_snapshot_never_shows_another_state(db, open_db):
    db.create_snapshot("then")
    sent = pickle.dumps(open_db(read_only=True).open_snapshot("then"))
    db[b"k"] = b"v"
    db.create_snapshot("then", replace=True)
    with pytest.raises(lsm.SnapshotTooOldError, match="moved"):
        pickle.loads(sent)
    db.drop_snapshot("then")
    with pytest.raises(lsm.SnapshotTooOldError, match="dropped"):
        pickle.loads(sent)


def fork(work):
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    return child


def succeeds(child):
    child.join(60)
    child.kill()
    return child.exitcode == 0


def test_a_forked_reader_holds_its_state_after_the_parent_lets_go(open_db):
    db = open_db(**TINY)
    old = {key(i): b"old" * 30 for i in range(200)}
    db.update(old)
    db.compact()
    reader, replaced = open_db(read_only=True), multiprocessing.get_context("fork").Event()

    def read():
        assert replaced.wait(60)
        assert dict(reader) == old
        reader.refresh()
        assert dict(reader) == {}

    child = fork(read)
    reader.close()
    db.clear()
    db.compact()
    replaced.set()
    assert succeeds(child)
    assert db.stats().held_bytes == 0


def test_a_forked_child_cannot_use_the_writable_store(open_db, path, tmp_path):
    db = open_db(background=True)
    db[b"k"] = b"parent"
    space, snapshot, scan, feed = db.keyspace("space"), db.snapshot(), db.scan(), db.changes(1)
    batch, tx = db.batch(), db.transaction()
    batch[b"k"] = tx[b"k"] = b"child"

    def misuse():
        for use in (
            lambda: db.put(b"k", b"child"),
            lambda: db[b"k"],
            lambda: db.ingest({b"k": b"child"}),
            lambda: db.checkpoint(tmp_path / "copy"),
            lambda: db.create_snapshot("child"),
            lambda: space.put(b"k", b"child"),
            lambda: snapshot[b"k"],
            *(scan.__next__, feed.__next__, batch.commit, tx.commit),
            *(db.flush, db.sync, db.compact, db.vacuum, db.stats),
        ):
            with pytest.raises(lsm.Error, match="fork"):
                use()
        db.close()
        with pytest.raises(lsm.LockedError):
            lsm.open(path)
        assert lsm.open(path, read_only=True)[b"k"] == b"parent"

    assert succeeds(fork(misuse))
    db[b"after"] = b"fork"
    assert dict(open_db(read_only=True)) == {b"k": b"parent", b"after": b"fork"}


def test_forking_while_threads_write_and_merge(open_db, path):
    db = open_db(**TINY | {"background": True})
    stop = threading.Event()

    def write():
        while not stop.is_set():
            db.put(key(db.seq), bytes(100))

    def read():
        db.close()
        with lsm.open(path, read_only=True) as reader:
            assert len(reader) == reader.seq

    writer = threading.Thread(target=write)
    writer.start()
    try:
        assert all(succeeds(fork(read)) for _ in range(8))
    finally:
        stop.set()
        writer.join()
    db.verify()
    assert len(db) == db.seq


def script(source, path):
    return [sys.executable, "-c", "import lsm, os, sys\n" + textwrap.dedent(source), path]


def test_a_child_that_exits_normally_leaves_the_store_alone(path, open_db):
    source = """
        db = lsm.open(sys.argv[1])
        db[b"before"] = b"1"
        names = sorted(os.listdir(db.path))
        if os.fork() == 0:
            sys.exit()  # runs finalizers and exit handlers
        assert os.wait()[1] == 0
        assert sorted(os.listdir(db.path)) == names
        try:
            lsm.open(db.path)
        except lsm.LockedError:
            db[b"after"] = b"2"
        os._exit(0)
    """
    done = subprocess.run(script(source, path), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert dict(open_db()) == {b"before": b"1", b"after": b"2"}


def test_a_child_that_outlives_its_parent_does_not_keep_the_lock(path, open_db):
    source = """
        db = lsm.open(sys.argv[1])
        db[b"k"] = b"v"
        if os.fork() == 0:
            print("forked", flush=True)
            print(sys.stdin.readline(), end="", flush=True)
            sys.exit()
        os.wait()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(script(source, path), text=True, **pipes) as parent:
        assert parent.stdout.readline() == "forked\n"
        os.kill(parent.pid, signal.SIGKILL)
        parent.wait()
        db = open_db()
        db[b"next"] = b"writer"
        assert parent.communicate("still here\n")[0] == "still here\n"
    db.verify()
    assert dict(open_db(read_only=True)) == {b"k": b"v", b"next": b"writer"}
