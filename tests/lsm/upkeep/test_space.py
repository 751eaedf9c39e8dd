import inspect
import random

import pytest

from tests.helpers import disk_bytes, eventually, key

PAIR = 108


def overwrite(db, numbers, fill=b"v"):
    db.update((key(n), fill * 100) for n in numbers)


@pytest.mark.parametrize("stage", ["memtable", "flush", "compact"])
def test_live_pinned_and_garbage(open_db, stage):
    db = open_db(gc="interval")
    overwrite(db, range(100))
    first = db.snapshot()
    overwrite(db, range(30))
    second, twin = db.snapshot(), db.snapshot()
    overwrite(db, range(10, 50))
    getattr(db, stage, lambda: None)()
    space = db.space()
    assert (space.live_bytes, space.pinned_bytes, space.garbage_bytes) == (100 * PAIR, 70 * PAIR, 0)
    assert [each.pinned_bytes for each in space.snapshots] == [30 * PAIR, 0, 0]
    first.close()
    twin.close()
    space = db.space()
    assert (space.pinned_bytes, space.garbage_bytes) == (40 * PAIR, 30 * PAIR)
    assert [(each.seq, each.pinned_bytes) for each in space.snapshots] == [(second.seq, 40 * PAIR)]


def test_under_the_watermark_rule_only_the_oldest_snapshot_frees_anything(db):
    snapshots = []
    for _ in range(3):
        overwrite(db, range(10))
        snapshots.append(db.snapshot())
        overwrite(db, range(10))
    assert [each.pinned_bytes for each in db.space().snapshots] == [20 * PAIR, 0, 0]


def test_each_of_many_snapshots_is_credited_with_its_own_versions(open_db):
    db, snapshots = open_db(gc="interval"), []
    for count in range(20, 0, -1):
        overwrite(db, range(count))
        snapshots.append(db.snapshot())
    expected = [count * PAIR for count in range(19, -1, -1)]
    assert [each.pinned_bytes for each in db.space().snapshots] == expected


def test_a_forgotten_snapshot_is_reported_once_with_its_age_and_origin(open_db, clock, caplog):
    db = open_db(memtable_size=16_384, clock=clock)
    overwrite(db, range(500))
    forgotten, line = db.snapshot(), inspect.currentframe().f_lineno
    clock.advance(90)
    overwrite(db, range(200))
    db.flush()
    assert caplog.records == []
    for _ in range(8):
        overwrite(db, range(500))
    [record] = caplog.records
    assert (record.name, record.levelname) == ("lsm", "WARNING")
    assert f"90 s ago at {__file__}:{line}" in record.getMessage()
    forgotten.close()


def test_vacuum_keeps_to_its_budget(open_db):
    db = open_db(table_size=20_000, compression=None)
    overwrite(db, range(1000))
    with db.snapshot():
        overwrite(db, range(1000))
        db.compact()
    assert db.vacuum(0) == 0
    before = disk_bytes(db.path)
    freed = db.vacuum(30_000)
    assert 15_000 < freed < 25_000
    assert abs(before - disk_bytes(db.path) - freed) < 1000
    assert db.vacuum() > 70_000
    assert db.vacuum() == db.space().garbage_bytes == db.stats().gc_queue_length == 0


@pytest.mark.parametrize("last", range(4))
def test_space_returns_by_itself_as_snapshots_close(open_db, last):
    db, generator = (
        open_db(gc="interval", background=True, epoch=0.02, memtable_size=1 << 20),
        random.Random(1),
    )
    keys, snapshots = [generator.randbytes(16) for _ in range(4000)], []
    live = 116 * len(keys)
    for _ in range(5):
        for name in keys:
            db[name] = generator.randbytes(100)
        snapshots.append(db.snapshot())
    snapshots.pop().close()
    eventually(lambda: disk_bytes(db.path) <= 5.5 * live)
    kept = snapshots[last]
    expected = dict(kept.items())
    del snapshots
    eventually(lambda: disk_bytes(db.path) <= 2.3 * live)
    assert dict(kept.items()) == expected
    kept.close()
    eventually(lambda: disk_bytes(db.path) <= 1.2 * live)
