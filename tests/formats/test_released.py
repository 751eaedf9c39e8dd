"""Stores that released formats wrote must open, whole, for ever.

To add one, run `python -m tests.formats.test_released tests/formats/formatN`. Never rewrite one.
"""

import pickle
import random
import shutil
import sys
import tempfile
from datetime import UTC, date, datetime
from pathlib import Path
from uuid import UUID

import pytest

import lsm
from tests.helpers import key

ARCHIVES = sorted(Path(__file__).parent.glob("format*.zip"))
NOISE = random.Random(1).randbytes(5000)  # stays raw
LOADED = {key(n): b"value %d " % n * 5 for n in range(1000)}


# Since format 2.
LARGE = {b"raw": random.Random(2).randbytes(70_000), b"packed": b"large value " * 20_000}
TYPED = {
    "float": -1.5,
    "date": date(2030, 1, 31),
    "datetime": datetime(2030, 1, 31, 12, tzinfo=UTC),
    "uuid": UUID(int=7),
}


def records():
    """Enough alike, and enough of them, for a dictionary."""
    random_bytes = random.Random(3).randbytes
    phrases = [random_bytes(40).hex().encode() for _ in range(100)]
    return {key(n): phrases[random_bytes(1)[0] % 100] * 2 for n in range(5000)}


def write_since_format_2(db):
    db.keyspace("records").update(records())
    db.compact()
    large = db.keyspace("large")
    large.update(LARGE)
    db.flush()
    large.append(b"packed", b"!")
    for codec, typed in TYPED.items():
        db.keyspace(codec, keys=codec, values="msgpack")[typed] = {"b": b"\0"}


def check_since_format_2(db):
    assert dict(db.keyspace("records")) == records()
    assert dict(db.keyspace("large")) == LARGE | {b"packed": LARGE[b"packed"] + b"!"}
    assert (db.keyspace("large").expiry(b"raw"), db.stats().value_files > 0) == (6000, True)
    for codec, typed in TYPED.items():
        assert dict(db.keyspace(codec)) == {typed: {"b": b"\0"}}


def write_sample(db):
    write_since_format_2(db)
    db.ingest(LOADED)
    db.create_snapshot("loaded")
    for place in (b"table", b"log"):
        db[place] = NOISE
        db.put(place + b" expiring", b"soon", ttl=100)
        db.append(place + b" appended", b"a")
        db.append(place + b" appended", b"b")
        db.keyspace(place.decode(), keys="tuple", values="json")[("a", -1, 0.5)] = {"b": [1]}
        first = 100 * len(place)
        del db[key(first)]
        db.delete_range(key(first + 10), key(first + 20))
        db.flush() if place == b"table" else db.sync()
    db.keyspace("large").touch(b"raw", 5000, sync=True)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
def test_a_released_store_opens_whole(archive, path, open_db):
    shutil.unpack_archive(archive, path)
    deleted = {key(first + n) for first in (300, 500) for n in (0, *range(10, 20))}
    lasting = {name: value for name, value in LOADED.items() if name not in deleted}
    lasting |= {b"table": NOISE, b"log": NOISE, b"table appended": b"ab", b"log appended": b"ab"}
    expiring = {b"table expiring": b"soon", b"log expiring": b"soon"}
    for now, read_only in ((1050, True), (1050, False), (1200, False)):
        with open_db(clock=lambda now=now: now, read_only=read_only) as db:
            expected = lasting | expiring if now < 1100 else lasting
            assert dict(db.scan()) == expected
            assert db.get_many(expected) == list(expected.values())
            assert dict(db.open_snapshot("loaded").scan()) == LOADED
            for name in ("table", "log"):
                assert dict(db.keyspace(name)) == {("a", -1, 0.5): {"b": [1]}}
            if archive.stem != "format1":
                check_since_format_2(db)
            db.verify()
            if not read_only:
                db.compact()


def test_results_that_were_pickled_with_format_1_load():
    pickled = Path(__file__).with_name("format1-results.pickle").read_bytes()
    stats, space, snapshot, change, version, report = pickle.loads(pickled)
    assert (stats.seq, stats.levels[0].tables, stats.value_files) == (1, 1, 0)
    assert (space.snapshots[0].name, snapshot.name, snapshot.pid) == ("then", "then", None)
    assert (change, version) == (lsm.Change(1, None, "put", b"k", b"v"), (1, "put", b"v"))
    assert (report.lost_ranges[0].first, report.lost_commits[0].first) == (b"k", 2)


@pytest.mark.parametrize(
    "name", ["Change", "Difference", "RepairReport", "SnapshotInfo", "Space", "Stats"]
)
def test_results_are_dataclasses_as_encoders_tell_them(name):
    assert "__dataclass_fields__" in vars(getattr(lsm, name))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root, lsm.open(root, clock=lambda: 1000) as sample:
        # A named snapshot records where it was made.
        write_sample.__code__ = write_sample.__code__.replace(co_filename="sample.py")
        write_sample(sample)
        shutil.make_archive(sys.argv[1], "zip", root)  # while open, so that it has a log
