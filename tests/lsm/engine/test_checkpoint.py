import os
import shutil
import tempfile
import threading

import pytest

import lsm
from tests.helpers import TINY, files, key


@pytest.fixture
def copy(tmp_path):
    return tmp_path / "copy"


@pytest.fixture
def deep(open_db, clock):
    db = open_db(clock=clock, **TINY)
    for i in range(300):
        db[key(i * 7 % 300)] = key(i) * 5
    return db


def test_a_checkpoint_has_everything(deep, open_db, clock, copy):
    deep.keyspace("typed", keys="int", values="json")[-5] = [1]
    deep.keyspace("gone")[b"k"] = b"v"
    deep.create_snapshot("then")
    then = dict(deep)
    deep.drop_keyspace("gone")
    deep.delete_range(key(10), key(200))
    deep.append(key(0), b"+")
    deep.put(b"brief", b"v", ttl=10)
    deep.checkpoint(copy)

    other = open_db(copy, clock=clock, create=False)
    other.verify()
    assert (other.seq, dict(other), other.keyspaces()) == (deep.seq, dict(deep), ["typed"])
    assert other.keyspace("typed")[-5] == [1]
    snapshot = other.open_snapshot("then")
    assert (dict(snapshot), snapshot.keyspace("gone")[b"k"]) == (then, b"v")
    assert list(other.changes(snapshot.seq)) == list(deep.changes(snapshot.seq))
    clock.advance(10)
    assert b"brief" not in other


def test_a_checkpoint_links_tables_and_is_independent(deep, open_db, path, copy):
    before = dict(deep)
    deep.checkpoint(copy)
    assert {file.stat().st_nlink for file in files(path, "table")} == {2}
    other = open_db(copy)
    other[b"only"] = b"here"
    other.compact()
    assert dict(deep) == before
    deep.close()
    shutil.rmtree(path)
    assert dict(other) == before | {b"only": b"here"}


def test_a_checkpoint_on_another_file_system(deep, path):
    if not os.access("/dev/shm", os.W_OK) or os.stat("/dev/shm").st_dev == path.stat().st_dev:
        pytest.skip("needs a second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as copy:
        deep.checkpoint(copy)
        with lsm.open(copy) as other:
            other.verify()
            assert dict(other) == dict(deep)


def test_checkpoints_while_a_thread_writes(open_db, tmp_path):
    db = open_db(**TINY | {"background": True})
    stop = threading.Event()

    def commit():
        stamp = key(db.seq + 1)
        db.update({key(db.seq % 100): stamp * 10, b"first": stamp, b"last": stamp})

    def write():
        while not stop.is_set():
            commit()

    for _ in range(100):
        commit()
    writer = threading.Thread(target=write)
    writer.start()
    try:
        floors = []
        for n in range(8):
            floors.append(db.seq)
            db.checkpoint(tmp_path / str(n))
    finally:
        stop.set()
        writer.join()
    assert floors[0] < floors[-1]
    for n, floor in enumerate(floors):
        with open_db(tmp_path / str(n), create=False) as other:
            other.verify()
            last = other.seq
            expected = {key((s - 1) % 100): key(s) * 10 for s in range(last - 99, last + 1)}
            assert last >= floor
            assert dict(other) == expected | {b"first": key(last), b"last": key(last)}


def test_tables_that_are_replaced_during_the_copy(deep, open_db, copy):
    before = dict(deep)

    def replace_all(done, total):
        deep.clear()
        deep.compact()

    deep.checkpoint(copy, progress=replace_all)
    assert dict(open_db(copy)) == before


def test_a_keyspace_that_is_replaced_as_the_copy_begins(db, open_db, copy, monkeypatch):
    db.keyspace("space")[b"k"] = b"first"
    catalog = db._store.catalog

    def late(seq):
        monkeypatch.undo()
        db.drop_keyspace("space")
        db.compact()
        db.keyspace("space")[b"k"] = b"second"
        return catalog.saved(seq)

    monkeypatch.setattr(catalog, "saved", late)
    db.checkpoint(copy)
    other = open_db(copy)
    assert other.keyspace("space")[b"k"] == b"first"
    other.drop_keyspace("space")
    assert other.keyspaces() == []


def test_a_reader_makes_a_checkpoint_of_its_own_state(deep, open_db, clock, copy):
    reader, before = open_db(read_only=True, clock=clock), dict(deep)
    deep.clear()
    deep.compact()
    reader.checkpoint(copy)
    assert dict(open_db(copy)) == before


def test_a_checkpoint_of_an_empty_store(db, open_db, copy):
    db.checkpoint(copy / "nested")
    assert open_db(copy / "nested", create=False).put(b"k", b"v") == 1


def test_targets_that_are_refused(db, path, copy):
    copy.mkdir()
    (copy / "precious").write_text("data")
    with pytest.raises(FileExistsError):
        db.checkpoint(copy)
    with pytest.raises(OSError):
        db.checkpoint(copy / "precious")
    for inside in (path, path / "below"):
        with pytest.raises(ValueError, match="inside"):
            db.checkpoint(inside)
    assert {file.name: file.read_text() for file in copy.iterdir()} == {"precious": "data"}


def test_a_half_made_checkpoint_never_opens_and_is_removed(deep, copy, tmp_path):
    def interrupt(done, total):
        if done > total // 2:
            shutil.copytree(copy, tmp_path / "half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        deep.checkpoint(copy, progress=interrupt)
    assert not copy.exists()
    for read_only in (False, True):
        with pytest.raises(lsm.FormatError, match="never finished"):
            lsm.open(tmp_path / "half", read_only=read_only)


@pytest.mark.parametrize("shared", [False, True])
def test_a_copy_does_not_offer_states_that_were_collected(open_db, tmp_path, shared):
    with open_db(gc="interval") as db:
        db.create_snapshot("first")
        db[b"k"] = b"collected"
        del db[b"k"]
        db.compact()
    open_db(gc="watermark", shared=shared).checkpoint(tmp_path / "copy")
    with pytest.raises(lsm.SnapshotTooOldError):
        open_db(tmp_path / "copy").snapshot(at=1)
