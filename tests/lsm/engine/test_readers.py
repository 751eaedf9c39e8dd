"""Read-only handles beside a writer."""

import itertools
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import lsm
import lsm.disk.fs
from lsm.sharing.follower import Follower
from tests.helpers import TINY, eventually, files, key

FORK = multiprocessing.get_context("fork")
SLOTS = 300


def written_by(seq):
    """Commit 1 fills every slot. The state after any other follows from its number."""
    slots = range(SLOTS) if seq == 1 else [(seq * 7 + i * 43) % SLOTS for i in range(7)]
    return {key(slot): key(seq) * 128 for slot in slots}


def state_after(seq):
    state = {}
    for each in range(seq, 0, -1):
        state = written_by(each) | state
        if len(state) == SLOTS:
            return sorted(state.items())


def churn(db):
    seq = db.seq + 1
    if seq % 11 == 0:
        db.ingest(written_by(seq))
    else:
        db.update(written_by(seq))
    if seq % 5 == 0:
        db.flush()
    if seq % 37 == 0:
        db.compact(key(0), key(SLOTS // 4))


def limit_descriptors(count):
    if count:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (count, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
        )


def write_until(path, descriptors, acknowledged, stop):
    limit_descriptors(descriptors)
    with lsm.open(path, memtable_size=16384, table_size=1024, epoch=0.01) as db:
        while not stop.is_set():
            churn(db)
            acknowledged.value = db.seq


def read_states(path, descriptors, acknowledged, refresh):
    limit_descriptors(descriptors)
    seen = set()
    db = lsm.open(path, read_only=True, cache_size=0)
    while len(seen) < 8:
        floor = max(acknowledged.value, db.seq)
        if refresh:
            db.refresh()
        else:
            db.close()
            db = lsm.open(path, read_only=True, cache_size=0)
        assert db.seq >= floor
        assert list(db.scan()) == state_after(db.seq)
        seen.add(db.seq)


@pytest.mark.parametrize("descriptors", [None, 256])
def test_readers_always_see_some_commit_beside_a_busy_writer(path, descriptors, monkeypatch):
    for sync in ("sync", "sync_directory"):  # a writer that never waits is the hardest to catch
        monkeypatch.setattr(lsm.disk.fs.system, sync, lambda fd: None)
    with lsm.open(path, **TINY) as db:
        churn(db)
        db.compact()
    assert len(files(path, "table")) > 256
    acknowledged, stop = FORK.RawValue("q", 0), FORK.Event()
    writer = FORK.Process(target=write_until, args=(path, descriptors, acknowledged, stop))
    readers = [
        FORK.Process(target=read_states, args=(path, descriptors, acknowledged, refresh))
        for refresh in (False, True)
    ]
    writer.start()
    try:
        for reader in readers:
            reader.start()
        eventually(lambda: not writer.is_alive() or not any(r.is_alive() for r in readers), 200)
        stop.set()
        writer.join()
    finally:
        for process in (writer, *readers):
            if process.is_alive():
                process.kill()
    assert [process.exitcode for process in (writer, *readers)] == [0, 0, 0]


@pytest.mark.parametrize("moment", range(1, 10))
@pytest.mark.parametrize("upkeep", ["flush", "compact", "ingest"])
def test_the_writer_moves_on_at_each_step_of_an_open(db, open_db, monkeypatch, moment, upkeep):
    db[key(1)] = b"v"
    db.flush()
    db[key(2)] = b"v"
    calls = itertools.count(1)

    def interrupted(call):
        def wrapper(*arguments, **named):
            result = call(*arguments, **named)
            if next(calls) == moment:
                db[key(3)] = b"v"
                db.ingest({key(4): b"v"}) if upkeep == "ingest" else getattr(db, upkeep)()
                db[key(db.seq + 1)] = b"v"
            return result

        return wrapper

    for name in ("listdir", "open", "try_lock"):
        monkeypatch.setattr(
            lsm.disk.fs.system, name, interrupted(getattr(lsm.disk.fs.system, name))
        )
    reader = open_db(read_only=True)
    assert db.seq > 3
    assert reader.seq >= 2
    assert list(reader) == [key(seq + 1) for seq in range(reader.seq)]


def fill(db, value):
    db.update({key(i): value * 100 for i in range(200)})
    db.compact()


def test_a_reader_keeps_its_state_until_refresh(open_db, path):
    db = open_db(**TINY)
    fill(db, b"a")
    db[b"logged"] = b"yes"
    reader = open_db(read_only=True, cache_size=0)
    scan, snapshot = reader.scan(), reader.snapshot()
    before = dict(db)
    del db[b"logged"]
    fill(db, b"b")
    assert dict(reader) == before

    reader.refresh()
    fill(db, b"c")
    assert (reader[key(7)], reader.get(b"logged")) == (b"b" * 100, None)
    assert dict(scan) == dict(snapshot) == before

    snapshot.close()
    del snapshot, scan
    reader.refresh()
    assert db.stats().held_bytes == 0
    assert len(files(path, "table")) == sum(level.tables for level in db.stats().levels)


def hold(path, ready):
    with lsm.open(path, read_only=True):
        ready.set()
        threading.Event().wait(60)


def test_a_killed_reader_pins_nothing(open_db, path):
    db = open_db(**TINY)
    fill(db, b"a")
    old = {file: file.stat().st_size for file in files(path, "table")}
    ready = FORK.Event()
    reader = FORK.Process(target=hold, args=(path, ready))
    reader.start()
    try:
        assert ready.wait(30)
        assert db.stats().held_bytes == 0  # its tables are still the store's own
        fill(db, b"b")
        assert db.stats().held_bytes == sum(old.values())
    finally:
        reader.kill()
        reader.join()
    assert db.stats().held_bytes == 0
    assert not any(file.exists() for file in old)


def test_a_reader_outlasts_the_writer_and_the_next_one(open_db, path):
    with open_db(**TINY) as db:
        fill(db, b"a")
        reader = open_db(read_only=True)
        fill(db, b"b")
    db = open_db(**TINY)
    fill(db, b"c")
    assert set(reader.values()) == {b"a" * 100}
    reader.close()
    assert db.stats().held_bytes == 0
    assert files(path, "held") == []


READ_ALL = "import lsm, sys; print(dict(lsm.open(sys.argv[1], read_only=True)))"


@pytest.fixture
def live_store(db, path):
    db[b"flushed"] = b"1"
    db.flush()
    db[b"logged"] = b"2"
    return path


def run_unshared(*command):
    """In namespaces of its own, whose mounts end with it."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("needs user namespaces")
    return subprocess.run(["unshare", *command], text=True, capture_output=True)


def test_reading_from_a_read_only_mount(live_store):
    script = 'mount --bind -o ro "$0" "$0" || exit 77; ! touch "$0/x" && exec "$1" -c "$2" "$0"'
    done = run_unshared("-rm", "sh", "-c", script, live_store, sys.executable, READ_ALL)
    if done.returncode == 77:
        pytest.skip("cannot mount")
    assert done.stdout == "{b'flushed': b'1', b'logged': b'2'}\n", done.stderr


def test_reading_without_write_permission(live_store):
    command = ["sh", "-c", '! (: >> "$0/LOCK") && exec "$1" -c "$2" "$0"']
    command += [live_store, sys.executable, READ_ALL]
    for file in live_store.iterdir():
        file.chmod(0o444)
    live_store.chmod(0o555)
    try:
        if os.geteuid() == 0:  # who obeys permissions only in a namespace that does not map it
            done = run_unshared("-U", *command)
        else:
            done = subprocess.run(command, text=True, capture_output=True)
    finally:
        live_store.chmod(0o755)
    assert done.stdout == "{b'flushed': b'1', b'logged': b'2'}\n", done.stderr


def test_a_reader_refuses_writes_and_changes_no_file(live_store, open_db):
    def contents():
        return {file: file.read_bytes() for file in live_store.iterdir()}

    before = contents()
    reader = open_db(read_only=True)
    for write in (
        lambda: reader.put(b"k", b"v"),
        lambda: reader.pop(b"logged"),
        lambda: reader.update({b"k": b"v"}),
        lambda: reader.ingest([]),
        lambda: reader.keyspace("new"),
        lambda: reader.create_snapshot("s"),
        *(reader.clear, reader.batch, reader.transaction),
        *(reader.flush, reader.compact, reader.vacuum),
    ):
        with pytest.raises(lsm.ReadOnlyError):
            write()
    reader.refresh()
    reader.verify()
    reader.close()
    assert contents() == before


def test_a_reader_never_creates_a_store(path):
    with pytest.raises(lsm.FormatError):
        lsm.open(path, read_only=True)
    assert not path.exists()


def test_named_snapshots_come_and_go_at_refresh(db, open_db):
    reader = open_db(read_only=True)
    db[b"k"] = b"old"
    db.create_snapshot("then")
    db[b"k"] = b"new"
    with pytest.raises(KeyError):
        reader.open_snapshot("then")
    reader.refresh()
    view = reader.open_snapshot("then")
    db.drop_snapshot("then")
    db.compact()
    reader.refresh()
    assert (view[b"k"], reader[b"k"]) == (b"old", b"new")
    with pytest.raises(KeyError):
        reader.open_snapshot("then")


@pytest.mark.parametrize("forgotten", [False, True])
def test_a_keyspace_follows_refreshes_until_it_is_dropped(db, open_db, forgotten):
    db.keyspace("users")[b"k"] = b"1"
    reader = open_db(read_only=True)
    users, before = reader.keyspace("users"), reader.snapshot()
    db.keyspace("users")[b"k"] = b"2"
    reader.refresh()
    assert users[b"k"] == b"2"

    db.drop_keyspace("users")
    if forgotten:
        db.compact()
    db.keyspace("users")[b"k"] = b"3"
    reader.refresh()
    with pytest.raises(lsm.ClosedError, match="dropped"):
        users.get(b"k")
    assert reader.keyspace("users")[b"k"] == b"3"
    assert before.keyspace("users")[b"k"] == b"1"


@pytest.mark.parametrize("replaced", [False, True])
def test_keyspaces_made_while_a_reader_opens(db, open_db, monkeypatch, replaced):
    db[b"k"] = b"v"
    end_of_log = Follower._end_of_log

    def after_the_writer(*arguments):
        monkeypatch.undo()
        db.keyspace("late")[b"k"] = b"first"
        if replaced:
            db.drop_keyspace("late")
            db.keyspace("late")[b"k"] = b"second"
        return end_of_log(*arguments)

    monkeypatch.setattr(Follower, "_end_of_log", after_the_writer)
    reader = open_db(read_only=True)
    assert reader.seq == db.seq
    assert reader.keyspace("late")[b"k"] == (b"second" if replaced else b"first")


def test_refresh_refuses_another_store_in_the_same_place(open_db, path):
    with open_db() as db:
        db[b"k"] = b"first"
    reader = open_db(read_only=True)
    shutil.rmtree(path)
    open_db()[b"k"] = b"second"
    with pytest.raises(lsm.Error, match="another store"):
        reader.refresh()


def test_refreshes_from_threads_never_go_back(db, open_db):
    reader = open_db(read_only=True)

    def follow(_):
        for _ in range(100):
            seq = db.put(b"k", b"v")
            reader.refresh()
            assert reader.seq >= seq

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(follow, range(4)))


def test_readers_leak_no_descriptors(live_store):
    before = len(os.listdir("/dev/fd"))
    with lsm.open(live_store, read_only=True) as reader:
        for _ in range(50):
            reader.refresh()
            assert len(reader) == 2
        assert len(os.listdir("/dev/fd")) <= before + 4  # the directory, and a file of each kind
    assert len(os.listdir("/dev/fd")) <= before
