"""A store of an earlier format becomes one of the present in one step, and only for a writer."""

import shutil
from pathlib import Path
from random import Random

import pytest

import lsm
from sstable.format import FOOTER, FOOTER_SIZE
from tests.durability.disk import CHANGES, Disk, read_image, scratch, using, write_image

HERE = Path(__file__).parent
each_format = pytest.mark.parametrize("version", [1, 2])
OPTIONS = {"clock": lambda: 1050, "background": False}


def manifest_version(image):
    return image[max(name for name in image if name.endswith(".manifest"))][8]


def table_versions(image):
    tables = [data for name, data in image.items() if name.endswith(".table")]
    return {FOOTER.unpack_from(data[-FOOTER_SIZE:])[1] for data in tables}


def contents(db):
    views = [db, db.open_snapshot("loaded"), *map(db.keyspace, db.keyspaces())]
    found = [list(view.scan()) for view in views]
    assert list(map(len, views)) == list(map(len, found))
    return found


@each_format
def test_a_read_only_open_changes_nothing(path, version):
    shutil.unpack_archive(HERE / f"format{version}.zip", path)
    before = read_image(path)
    with lsm.open(path, read_only=True, **OPTIONS) as db:
        assert all(contents(db))
        db.verify()
    assert read_image(path) == before


@each_format
def test_an_upgrade_survives_a_power_cut_at_any_point(version):
    random, cuts = Random(1), []

    def cut(name, *arguments):
        if name in CHANGES:
            disk.observe({"store"})
            cuts.extend(disk.root.after_cut(random)["store"] for _ in range(2))

    with scratch() as root, scratch() as elsewhere:
        shutil.unpack_archive(HERE / f"format{version}.zip", root / "store")
        with lsm.open(root / "store", read_only=True, **OPTIONS) as db:
            expected = contents(db)
        disk = Disk(root, cut, mapped=True, links=True)
        with using(disk), lsm.open(root / "store", **OPTIONS) as db:
            db.compact()
        disk.close()
        upgraded = read_image(root / "store")
        assert (manifest_version(upgraded), table_versions(upgraded)) == (3, {3})
        assert set(map(manifest_version, cuts)) == {version, 3}
        for image in cuts:
            write_image(elsewhere / "store", image)
            with lsm.open(elsewhere / "store", **OPTIONS) as db:
                assert contents(db) == expected
                db.verify()


def check_placeholders(db):
    """All but b"empty" and b"log" expired at 1060, and were collected, in format 2."""
    assert dict(db.scan()) == {b"empty": b"", b"log": b"." * 70}
    assert (len(db), len(db.keyspace("logins")), db.keyspace("logins").get(1)) == (2, 0, None)
    assert {version.kind for version in db.history(b"token")} <= {"delete"}
    assert [version[1:] for version in db.history(b"empty")] == [("put", b"")]


@pytest.mark.parametrize("way", ["read", "write", "upgrade", "checkpoint", "repair"])
def test_placeholders_of_format_2_are_no_values_under_an_earlier_clock(path, tmp_path, way):
    shutil.unpack_archive(HERE / "placeholders2.zip", path)
    if way == "upgrade":
        with lsm.open(path, clock=lambda: 1100, background=False) as db:
            db.keyspace("more")
            db._backend.close = db._backend._abort  # or its last merge would rewrite the tables
    elif way == "checkpoint":
        with lsm.open(path, read_only=True, **OPTIONS) as db:
            db.checkpoint(path := tmp_path / "copy")
    elif way == "repair":
        lsm.repair(path, path := tmp_path / "copy")
    with lsm.open(path, read_only=way == "read", **OPTIONS) as db:
        check_placeholders(db)
        db.verify()
        if way != "read":
            for name in b"token", b"partial":
                db.append(name, b"new")
                assert (db[name], db.expiry(name)) == (b"new", None)
