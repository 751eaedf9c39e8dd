"""A store of format 1 becomes one of format 2 in one step, and only for a writer."""

import shutil
from pathlib import Path
from random import Random

import lsm
from sstable.format import FOOTER, FOOTER_SIZE
from tests.durability.disk import CHANGES, Disk, read_image, scratch, using, write_image

ARCHIVE = Path(__file__).with_name("format1.zip")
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


def test_a_read_only_open_changes_nothing(path):
    shutil.unpack_archive(ARCHIVE, path)
    before = read_image(path)
    with lsm.open(path, read_only=True, **OPTIONS) as db:
        assert all(contents(db))
        db.verify()
    assert read_image(path) == before


def test_an_upgrade_survives_a_power_cut_at_any_point():
    random, cuts = Random(1), []

    def cut(name, *arguments):
        if name in CHANGES:
            disk.observe({"store"})
            cuts.extend(disk.root.after_cut(random)["store"] for _ in range(2))

    with scratch() as root, scratch() as elsewhere:
        shutil.unpack_archive(ARCHIVE, root / "store")
        with lsm.open(root / "store", read_only=True, **OPTIONS) as db:
            expected = contents(db)
        disk = Disk(root, cut, mapped=True, links=True)
        with using(disk), lsm.open(root / "store", **OPTIONS) as db:
            db.compact()
        disk.close()
        upgraded = read_image(root / "store")
        assert (manifest_version(upgraded), table_versions(upgraded)) == (2, {2})
        assert set(map(manifest_version, cuts)) == {1, 2}
        for image in cuts:
            write_image(elsewhere / "store", image)
            with lsm.open(elsewhere / "store", **OPTIONS) as db:
                assert contents(db) == expected
                db.verify()
