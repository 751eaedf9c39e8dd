import errno
import json
import os
from dataclasses import FrozenInstanceError, asdict
from random import Random

import pytest

import lsm
from lsm.disk.manifest import frame
from sstable.format import FOOTER, FOOTER_SIZE
from tests.durability.disk import Intercepted, failure, read_image, using
from tests.durability.workload import abandon
from tests.helpers import files, key

PAIRS = {key(number): Random(number).randbytes(100) for number in range(300)}


def flip(file, at):
    content = bytearray(file.read_bytes())
    content[at] ^= 1
    file.write_bytes(content)


@pytest.fixture
def table(path, open_db):
    with open_db() as db:
        db.update(PAIRS)
    return files(path, "table")[0]


@pytest.fixture
def repaired(path, tmp_path, open_db):
    def repaired(**options):
        before = read_image(path)
        report = lsm.repair(path, tmp_path / "new", **options)
        assert read_image(path) == before
        db = open_db(tmp_path / "new")
        db.verify()
        return report, db

    return repaired


def test_a_sound_store_keeps_everything(open_db, repaired):
    db = open_db(gc="interval")
    db.keyspace("counts", keys="str", values="json")["a"] = [1]
    db.keyspace("gone")[b"a"] = b"1"
    db.ingest(PAIRS)
    db.create_snapshot("before")
    db.delete_range(key(1), None)
    db.append(key(0), b"!")
    db.drop_keyspace("gone")
    abandon(db)
    heard = []
    report, new = repaired(progress=lambda *figures: heard.append(figures))
    assert report.complete and not report.damage and "Nothing was lost" in str(report)
    assert (new.seq, new.keyspaces(), new.keyspace("counts")["a"]) == (6, ["counts"], [1])
    assert dict(new.items()) == {key(0): PAIRS[key(0)] + b"!"}
    assert dict(new.open_snapshot("before").items()) == PAIRS
    assert heard == sorted(heard) and heard[-1][0] == heard[-1][1] > 0
    assert asdict(report)["lost_ranges"] == ()
    with pytest.raises(FrozenInstanceError):
        report.seq = 0


def test_a_damaged_block_costs_only_its_keys(table, repaired):
    flip(table, 10_000)
    report, db = repaired()
    (lost,) = report.lost_ranges
    kept = {k: v for k, v in PAIRS.items() if not lost.first < k < lost.last}
    assert dict(db.items()) == kept and 250 < len(kept) < 300
    assert (lost.keyspace, lost.older_values, lost.file) == (None, False, table.name)
    assert repr(lost.first) in str(report) and "checksum" in str(report)


def test_an_unreadable_block_is_damage_but_other_errors_are_not(path, tmp_path, table, repaired):
    def before(name, *arguments):
        if name == "read_at" and arguments[2] <= 10_000 < arguments[2] + arguments[1]:
            raise failure(code)

    with using(Intercepted(before)):
        code = errno.ENOMEM
        with pytest.raises(OSError, match="memory"):
            lsm.repair(path, tmp_path / "new")
        assert not (tmp_path / "new").exists()
        code = errno.EIO
        report = lsm.repair(path, tmp_path / "new")
    assert len(report.lost_ranges) == 1 and 250 < report.versions < 300


@pytest.mark.parametrize("part", ["filter", "magic", "checksum"])
def test_blocks_outlive_damage_to_the_filter_or_footer(table, repaired, part):
    index_size = FOOTER.unpack_from(table.read_bytes()[-FOOTER_SIZE:])[4]
    flip(
        table,
        {"filter": -FOOTER_SIZE - index_size - 1, "magic": -FOOTER_SIZE, "checksum": -1}[part],
    )
    report, db = repaired()
    assert report.complete and report.damage and dict(db.items()) == PAIRS


def test_a_missing_table_lets_older_values_back(path, open_db, repaired):
    with open_db() as db:
        db.keyspace("space").update(PAIRS)
        db.flush()
        db.keyspace("space").update({key(5): b"new", key(7): b"new"})
    files(path, "table")[-1].unlink()
    report, db = repaired()
    (lost,) = report.lost_ranges
    assert (lost.keyspace, lost.first, lost.last) == ("space", key(5), key(7))
    assert lost.older_values and "older values may have come back" in str(report)
    assert dict(db.keyspace("space").items()) == PAIRS


@pytest.mark.parametrize(("victim", "lost"), [(3, (3, 3)), (5, (5, None))])
def test_commits_beyond_a_damaged_record_are_saved(path, open_db, repaired, victim, lost):
    db = open_db(sync=True)
    for number in range(1, 6):
        db[key(number)] = b"value %d" % number
    abandon(db)
    (log,) = files(path, "log")
    flip(log, log.read_bytes().index(b"value %d" % victim))
    with pytest.raises(lsm.CorruptionError, match=log.name):
        open_db()
    report, db = repaired()
    assert [(each.first, each.last) for each in report.lost_commits] == [lost]
    assert list(db) == [key(number) for number in range(1, 6) if number != victim]


@pytest.mark.parametrize("harm", [os.unlink, lambda file: flip(file, 40)], ids=["lost", "damaged"])
def test_without_a_manifest(path, open_db, repaired, harm):
    db = open_db()
    db.update(PAIRS)
    db.keyspace("space")[b"k"] = b"v"
    db.flush()
    db[key(1)] = b"newer"
    db.flush()
    db.append(key(1), b", and in the log")
    abandon(db)
    harm(files(path, "manifest")[0])
    report, db = repaired()
    assert report.manifest_lost and not report.complete and not report.lost_commits
    assert "range delete" in str(report)
    assert dict(db.items()) == PAIRS | {key(1): b"newer, and in the log"}
    assert dict(db.keyspace("recovered-1").items()) == {b"k": b"v"}


def test_refusals(path, tmp_path, open_db):
    with pytest.raises(lsm.FormatError):
        lsm.repair(path, tmp_path / "new")
    with open_db(), pytest.raises(lsm.LockedError):
        lsm.repair(path, tmp_path / "new")
    with pytest.raises(ValueError, match="inside"):
        lsm.repair(path, path / "new")
    with pytest.raises(FileExistsError):
        lsm.repair(path, tmp_path)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", ["table", "manifest", "log"])
@pytest.mark.parametrize("harm", [os.unlink, lambda file: flip(file, 40)], ids=["lost", "damaged"])
def test_verify_reads_past_the_caches(path, table, open_db, suffix, harm):
    db = open_db()
    db[b"in the"] = b"log"
    assert len(dict(db.items())) == len(PAIRS) + 1
    db.verify()
    harm(files(path, suffix)[0])
    with pytest.raises(lsm.CorruptionError, match=rf"\.{suffix}"):
        db.verify()
    abandon(db)


@pytest.mark.parametrize(
    "change", [{"snapshots": [["", 0, 0.0, 0.0, ""]]}, {"next_file": (1 << 62) - 1}]
)
def test_a_manifest_with_impossible_fields_is_damaged(path, table, open_db, change):
    (file,) = files(path, "manifest")
    file.write_bytes(frame(json.dumps(json.loads(file.read_bytes()[20:]) | change).encode()))
    with pytest.raises(lsm.CorruptionError, match="malformed"):
        open_db()
