"""A backup that was copied over a store, and the crashes that must not be taken for one."""

import shutil

import pytest

import lsm
from lsm.rescue.inspection import damaged_files
from tests.durability.disk import read_image
from tests.durability.workload import abandon
from tests.helpers import files, output_of


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("end", [lsm.DB.close, abandon], ids=["closed", "killed"])
@pytest.mark.parametrize("way", ["checkpoint", "copy"])
def test_it_is_refused_and_nothing_changes(open_db, path, tmp_path, way, end, shared):
    with open_db(shared=shared) as db:
        db[b"k"] = b"good"
        if way == "checkpoint":
            db.checkpoint(tmp_path / "backup")
    if way == "copy":
        shutil.copytree(path, tmp_path / "backup")
    db = open_db(shared=shared)
    db[b"k"] = b"bad"
    if way == "checkpoint":
        db.compact()
    end(db)
    shutil.copytree(tmp_path / "backup", path, dirs_exist_ok=True)
    before, [backups] = read_image(path), files(tmp_path / "backup", "manifest")
    for attempt in (
        open_db,
        lambda: open_db(shared=True),
        lambda: open_db(read_only=True),
        lambda: damaged_files(path),
        lambda: lsm.repair(path, tmp_path / "saved"),
    ):
        with pytest.raises(lsm.FormatError, match=f"{backups.name}.* 0+[0-9]+\\.(manifest|log)"):
            attempt()
    assert read_image(path) == before


def test_verify_sees_it_in_an_open_store(db, path, tmp_path):
    db[b"k"] = b"good"
    db.checkpoint(tmp_path / "backup")
    db.compact()
    shutil.copy(*files(tmp_path / "backup", "manifest"), path / "000001.manifest")
    with pytest.raises(lsm.FormatError, match="more than one store"):
        db.verify()


def test_a_later_copy_may_go_over_an_earlier_one(open_db, path, tmp_path):
    for value in b"first", b"second":
        with open_db() as db:
            db[b"k"] = value
        shutil.copytree(path, tmp_path / "mirror", dirs_exist_ok=True)
    assert open_db(tmp_path / "mirror")[b"k"] == b"second"


@pytest.mark.parametrize("writes_later", [False, True])
def test_a_program_that_ends_without_closing_seals_the_store(open_db, path, tmp_path, writes_later):
    program = """
        import atexit

        atexit.register(lambda: sys.argv[2] == "True" and db.put(b"late", b"v"))
        db = lsm.open(sys.argv[1])
        db[b"k"] = b"good"
    """
    output_of(program, path, writes_later)
    shutil.copytree(path, tmp_path / "backup")
    with open_db() as db:
        assert (b"late" in db) == writes_later
        db[b"k"] = b"bad"
    if not writes_later:
        shutil.copytree(tmp_path / "backup", path, dirs_exist_ok=True)
        with pytest.raises(lsm.FormatError, match="later state"):
            open_db()
