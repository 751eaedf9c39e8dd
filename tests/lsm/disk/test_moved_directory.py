"""A handle whose path no longer names the directory that it opened."""

import shutil

import pytest

import lsm
from tests.durability.disk import read_image
from tests.helpers import eventually


def empty(path):
    for file in path.iterdir():
        file.unlink()


@pytest.mark.parametrize("remove", [shutil.rmtree, empty])
@pytest.mark.parametrize("use", ["close", "flush", "compact", "sync", "ingest", "create_snapshot"])
def test_a_stale_handle_leaves_its_successor_alone(open_db, path, remove, use):
    old = open_db()
    old[b"old"] = b"1"
    old.flush()
    old[b"old"] = b"2"
    remove(path)
    new = open_db()
    new.put(b"new", b"3", sync=True)
    before = read_image(path)
    if use != "close":
        arguments = {"ingest": [{b"k": b"v"}], "create_snapshot": ["s"]}.get(use, [])
        with pytest.raises(FileNotFoundError):
            getattr(old, use)(*arguments)
    old.close()
    assert read_image(path) == before


def test_a_handle_follows_its_directory_through_a_rename(open_db, path, tmp_path):
    old = open_db(cache_size=0)
    old[b"flushed"] = b"1"
    old.flush()
    reader = open_db(read_only=True)
    path.rename(tmp_path / "moved")
    old[b"later"] = b"2"
    reader.refresh()
    with open_db() as new:
        new[b"new"] = b"3"
    before = read_image(path)
    old.compact()
    old.verify()
    old.checkpoint(tmp_path / "copy")
    old.close()
    assert read_image(path) == before
    for store in (reader, open_db(tmp_path / "moved"), open_db(tmp_path / "copy")):
        assert dict(store) == {b"flushed": b"1", b"later": b"2"}


def test_a_synced_write_into_a_removed_store_raises(open_db, path):
    db = open_db()
    db.put(b"k", b"v", sync=True)
    shutil.rmtree(path)
    with pytest.raises(lsm.Error, match="removed"):
        db.put(b"k", b"v", sync=True)


def test_any_write_raises_an_epoch_later(db, path, clock):
    db[b"k"] = b"v"
    db.sync()
    shutil.rmtree(path)
    clock.advance(2)
    with pytest.raises(FileNotFoundError, match="removed"):
        db[b"k"] = b"w"


def test_an_idle_store_notices(open_db, path):
    db = open_db(background=True, epoch=0.01)
    shutil.rmtree(path)
    eventually(lambda: db._store.tip.write_refusal)
    with pytest.raises(FileNotFoundError, match="removed"):
        db[b"k"] = b"v"
