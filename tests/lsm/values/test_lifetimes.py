"""A large value lives exactly as long as its version, and its file as long as anyone needs it."""

import shutil

import pytest

import lsm
from compaction.picker import descend
from lsm.rescue.inspection import damaged_files
from tests.durability.workload import abandon
from tests.helpers import disk_bytes, eventually, files, key

SIZE = 100_000


def fill(db, noise, count=20):
    values = {key(n): noise(SIZE) for n in range(count)}
    db.update(values)
    db.flush()
    return values


def on_disk(path):
    return b"".join(file.read_bytes() for file in path.iterdir())


@pytest.mark.parametrize("how", ["delete", "overwrite", "range", "expiry"])
def test_a_dead_file_goes_unread(meter, open_db, path, clock, noise, how):
    db = open_db(clock=clock)
    for n in range(20):
        db.put(key(n), noise(SIZE), ttl=5 if how == "expiry" else None)
    db.flush()
    assert files(path, "values")
    clock.advance(10)
    if how == "range":
        db.clear()
    elif how != "expiry":
        for n in range(20):
            db.delete(key(n)) if how == "delete" else db.put(key(n), b"small")
    db.vacuum()
    assert (files(path, "values"), meter.read["values"]) == ([], 0)


def test_a_snapshot_is_blamed_and_an_idle_store_gives_the_space_back(open_db, path, noise):
    db = open_db(background=True, epoch=0.02, gc="interval")
    values = fill(db, noise, 40)
    db.create_snapshot("old")
    for n in range(0, 40, 3):
        del db[key(n)], values[key(n)]
    db.create_snapshot("new")
    db.compact()
    pinned = {each.name: each.pinned_bytes for each in db.space().snapshots}
    assert pinned["new"] == 0
    assert 14 * SIZE <= pinned["old"] < 14.1 * SIZE
    assert len(db.open_snapshot("old")[key(3)]) == SIZE
    db.drop_snapshot("old")
    eventually(lambda: disk_bytes(path) < 1.25 * 26 * SIZE)
    assert dict(db.items()) == values


def test_a_few_large_values_among_many_small_ones_are_noticed(open_db, path, noise):
    db = open_db(background=True, epoch=0.02)
    db.update({key(n): noise(SIZE * 10 if n % 10_000 == 7 else 20) for n in range(50_000)})
    db.compact()
    with db.batch() as batch:
        for n in (7, 20_007, 30_007):
            batch.delete(key(n))
        for n in range(1000):
            batch[key(n * 50) + b"new"] = b""
    eventually(lambda: db.stats().value_file_bytes < 21 * SIZE)


@pytest.mark.parametrize("secret_size", [20, SIZE])
def test_compact_leaves_no_deleted_bytes(open_db, path, noise, secret_size):
    db, secret = open_db(), noise(secret_size)
    db[b"secret"] = secret
    values = fill(db, noise, 100)
    assert secret[:20] in b"".join(file.read_bytes() for file in files(path, "values"))
    del db[b"secret"]
    db.compact()
    assert secret[:20] not in on_disk(path)
    assert dict(db.items()) == values


@pytest.mark.parametrize("secret_size", [40, 20_000])
def test_compacting_a_range_erases_what_an_earlier_merge_dropped(open_db, path, noise, secret_size):
    db, secret = open_db(), noise(secret_size)
    others = db.keyspace("others")
    others.update({key(n): noise(20_000) for n in range(10)})
    db.flush()
    [untouched] = files(path, "values")
    db[b"secret"] = secret
    fill(db, noise, 100)
    del db[b"secret"], others[key(0)]
    db.flush()
    with db._backend.compactor.merge_lock.hold():
        tree = db._backend.store.tree
        db._backend.compactor.run(descend(tree, b"", b"\xff", -len(tree.runs)))
    assert secret[:20] in on_disk(path)
    db.compact(b"s", b"t")
    assert secret[:20] not in on_disk(path)
    assert untouched.exists()


def test_small_files_are_gathered(open_db, path, noise):
    db, values = open_db(), {}
    for n in range(70):
        db[key(n)] = values[key(n)] = noise(20_000)
        db.flush()
    assert len(files(path, "values")) < 16
    assert dict(db.items()) == values


@pytest.mark.parametrize("shared", [False, True])
def test_readers_keep_the_files_that_a_merge_has_left(open_db, path, noise, shared):
    db = open_db(shared=shared)
    values = fill(db, noise)
    [old] = files(path, "values")
    reader = open_db(read_only=True)
    db.checkpoint(path.parent / "copy")
    content = old.read_bytes()
    del db[key(0)]
    scan = db.scan()
    db.compact()
    assert old.read_bytes() == content
    assert db.stats().held_bytes > 20 * SIZE
    assert dict(reader.items()) == values
    reader.close()
    db.vacuum()
    assert dict(scan) == {k: v for k, v in values.items() if k != key(0)}
    db.vacuum()
    assert not old.exists()
    assert dict(open_db(path.parent / "copy").items()) == values


def vacate(db):
    """As the merge thread would, with no flush."""
    assert db._backend.planner.vacuum(None) > 0


@pytest.mark.parametrize("shared", [False, True])
def test_a_logged_touch_keeps_the_file_that_it_refers_to(open_db, path, clock, noise, shared):
    db = open_db(clock=clock, shared=shared)
    merger = open_db(clock=clock, shared=True) if shared else db
    values = fill(db, noise)
    [old] = files(path, "values")
    db.delete_range(key(15), None)
    db._backend.scheduler.flush()
    db.touch(key(0), 100)
    seq = db.seq
    db[key(0)] = b"and the memtable forgets the touch"
    db.touch(key(1), 100)
    vacate(merger)
    merger.create_snapshot("another manifest")
    assert old.name not in {f"{n:06}.values" for n in db._store.tree.value_files}
    assert db[key(1)] == open_db(read_only=True, clock=clock)[key(1)] == values[key(1)]
    db.verify()
    db.checkpoint(path.parent / "copy")
    shutil.copytree(path, path.parent / "killed")
    for name in ("copy", "killed"):
        other = open_db(path.parent / name, clock=clock)
        assert (other.seq, other[key(1)]) == (seq + 2, values[key(1)])
        other.compact()
        other.verify()


@pytest.mark.parametrize("flushed", [False, True])
@pytest.mark.parametrize("held", [False, True])
def test_a_touched_value_counts_once(open_db, noise, held, flushed):
    db = open_db()
    db[b"key"] = noise(SIZE)
    db.compact()
    if held:
        db.create_snapshot("before")
    db.touch(b"key", 1000)
    if flushed:
        db._backend.scheduler.flush()
    space = db.space()
    assert space.live_bytes == len(b"key") + SIZE
    assert (space.pinned_bytes, space.garbage_bytes) == ((3, 0) if held else (0, 3))


def test_a_transaction_copies_a_touched_value_whose_file_has_gone(open_db, path, noise):
    db = open_db()
    values = fill(db, noise)
    [old] = files(path, "values")
    del db[key(5)]
    with db.transaction() as transaction:
        assert transaction.touch(key(0), 1000)
        db.compact()
        assert not old.exists()
    assert db[key(0)] == values[key(0)]
    assert db.expiry(key(0)) is not None


def test_a_touch_that_a_merge_overtakes_is_tried_again(open_db, path, noise):
    """The merge comes between the read and the commit, from within the clock."""
    calls = []

    def clock():
        calls.append(None)
        if len(calls) == 3 and armed:
            db.compact()
        return 1000.0

    armed = False
    db = open_db(clock=clock)
    db.put(b"key", value := noise(SIZE), ttl=50)
    fill(db, noise)
    [old] = files(path, "values")
    del db[key(5)]
    db.flush()
    calls.clear()
    armed = True
    assert db.touch(b"key", 100)
    assert not old.exists()
    assert db[b"key"] == value


def test_joined_appends_are_read_after_their_base_has_moved(open_db, noise):
    db = open_db()
    values = fill(db, noise)
    db.delete_range(key(15), None)
    db._backend.scheduler.flush()
    for _ in range(20):
        db.append(key(0), b"+")
    assert db[key(0)] == values[key(0)] + b"+" * 20
    vacate(db)
    assert db[key(0)] == values[key(0)] + b"+" * 20


def test_values_survive_a_kill_before_and_after_their_flush(open_db, noise):
    db = open_db()
    values = fill(db, noise)
    db[b"late"] = values[b"late"] = noise(SIZE)
    abandon(db)
    db = open_db()
    db.compact()
    assert dict(db.items()) == values


def test_damage_costs_only_the_value_that_it_hits(open_db, path, noise):
    db = open_db()
    values = fill(db, noise)
    db.close()
    [file] = files(path, "values")
    content = bytearray(file.read_bytes())
    content[content.index(values[key(3)]) + 70_000] ^= 1
    file.write_bytes(content)
    db = open_db(read_only=True)
    for read in (lambda: db[key(3)], lambda: list(db.items()), db.verify):
        with pytest.raises(lsm.CorruptionError, match=file.name):
            read()
    assert db.get_slice(key(3), 0, 100) == values.pop(key(3))[:100]
    assert [fault.path for fault in damaged_files(path)] == [str(file)]
    report = lsm.repair(path, path.parent / "new")
    assert [(each.first, each.last, each.file) for each in report.lost_ranges] == [
        (key(3), key(3), file.name)
    ]
    assert dict(open_db(path.parent / "new").items()) == values


def test_a_missing_file_is_noticed_at_open(open_db, path, noise):
    with open_db() as db:
        fill(db, noise)
    [file] = files(path, "values")
    file.unlink()
    with pytest.raises(lsm.CorruptionError, match=file.name):
        open_db()


def test_values_are_saved_without_a_manifest(open_db, path, noise):
    with open_db() as db:
        values = fill(db, noise)
    for file in files(path, "manifest"):
        file.unlink()
    lsm.repair(path, path.parent / "new")
    assert dict(open_db(path.parent / "new").items()) == values
