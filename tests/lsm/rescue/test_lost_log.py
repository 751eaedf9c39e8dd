"""The log of a killed writer, left out of a copy or cut short."""

import os
import shutil

import pytest

import lsm
from tests.helpers import files, key


@pytest.fixture(params=[0, 1], ids=["first segment", "after a flush"])
def killed(request, db, tmp_path):
    for _ in range(request.param):
        db[b"flushed"] = b"v"
        db.flush()
    for n in range(100):
        db[key(n)] = b"v" * 50
    db.sync()
    return shutil.copytree(db.path, tmp_path / "killed")


@pytest.mark.parametrize("read_only", [False, True])
def test_a_missing_log_is_damage(killed, tmp_path, read_only):
    files(killed, "log")[0].unlink()
    with pytest.raises(lsm.CorruptionError, match=r"\.log.*missing"):
        lsm.open(killed, read_only=read_only)
    assert not lsm.repair(killed, tmp_path / "saved").complete


def test_verify_notices_a_log_that_goes_missing_later(killed, open_db):
    db = open_db(killed, read_only=True)
    files(killed, "log")[0].unlink()
    with pytest.raises(lsm.CorruptionError):
        db.verify()


@pytest.mark.parametrize("size", [0, 3000])
def test_a_log_cut_short_is_a_torn_tail_that_verify_mentions(killed, open_db, caplog, size):
    os.truncate(files(killed, "log")[0], size)
    assert not lsm.repair(killed, f"{killed}-saved").complete
    db = open_db(killed, read_only=True)
    assert len(db) < 100
    db.verify()
    assert f"after commit {db.seq}. If the file was cut short" in caplog.text


def test_verify_says_nothing_beside_a_writer_or_of_a_closed_store(db, open_db, caplog):
    db.put(b"k", b"v", sync=True)
    open_db(read_only=True).verify()
    db.close()
    open_db(read_only=True).verify()
    assert caplog.text == ""
