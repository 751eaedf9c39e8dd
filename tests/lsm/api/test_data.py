import array
import mmap
import random
import threading
from collections import deque

import pytest

import lsm
from tests.helpers import TINY, eventually, key


def test_each_commit_takes_one_sequence_number(db):
    assert (db.seq, db.put(b"a", b"1"), db.delete(b"absent")) == (0, 1, 2)
    batch = db.batch()
    batch.put(b"b", b"2")
    batch.put(b"c", b"3")
    assert (batch.commit(), db.batch().commit(), db.seq) == (3, 3, 3)


def test_bytes_like_goes_in_and_bytes_come_out(db):
    buffer = bytearray(b"value")
    db.put(memoryview(b"-k-e-y")[1::2], buffer)
    db.put(array.array("H", [0x6161]), b"")
    buffer[:] = b"other"
    assert list(db.scan()) == [(b"aa", b""), (b"key", b"value")]
    assert type(db[bytearray(b"key")]) is bytes


@pytest.mark.parametrize("bad", [None, 5, 1.5, ["a"], "text"])
def test_other_types_are_refused(db, bad):
    hint = r"\.encode\(\).*keyspace" if bad == "text" else "bytes-like"
    for call in (lambda: db.put(bad, b"v"), lambda: db.put(b"k", bad), lambda: db.get(bad)):
        with pytest.raises(TypeError, match=hint):
            call()
    assert db.seq == 0


def test_the_limits(db):
    longest = b"k" * 65_535
    db[longest] = b"v"
    with mmap.mmap(-1, (256 << 20) + 1) as too_large, pytest.raises(ValueError, match="value"):
        db[b"k"] = too_large
    with pytest.raises(ValueError, match="65,535"):
        db[longest + b"k"] = b"v"
    db.compact()
    assert (db.seq, db[longest], list(db.scan(prefix=longest))) == (1, b"v", [(longest, b"v")])


def test_a_batch_refuses_the_write_that_would_take_it_past_a_gibibyte(db):
    value, batch = bytes(256 << 20), db.batch()
    for name in (b"", b"", b""):
        batch.put(name, value)
    with pytest.raises(ValueError, match="1 GiB"):
        batch.put(b"k", value)
    assert db.seq == 0


def test_a_commit_larger_than_the_memtable(open_db):
    db, value = open_db(**TINY), random.Random(1).randbytes(3 << 20)
    db[b"small"] = b"v"
    db[b"large"] = value
    db.close()
    assert dict(open_db()) == {b"large": value, b"small": b"v"}


def test_an_exception_discards_a_batch(db):
    with pytest.raises(KeyError), db.batch() as batch:
        batch.put(b"k", b"v")
        raise KeyError
    with pytest.raises(lsm.ClosedError):
        batch.commit()
    assert db.seq == 0


@pytest.mark.parametrize("flushed", [False, True])
@pytest.mark.parametrize("prefix", [b"", b"a", b"a\xff", b"\xff", b"\xff\xff", b"none"])
def test_prefixes(db, prefix, flushed):
    keys = [b"", b"a", b"a\xfe", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff", b"\xff\xff\0"]
    db.update((k, b"") for k in keys)
    db.keyspace("next")[b""] = b"not ours"
    if flushed:
        db.flush()
    expected = [k for k in keys if k.startswith(prefix)]
    assert [k for k, _ in db.scan(prefix=prefix)] == expected
    assert [k for k, _ in db.scan(prefix=prefix, reverse=True)] == expected[::-1]
    assert [k for k, _ in db.scan(b"a\xff", prefix=prefix)] == [
        k for k in expected if k >= b"a\xff"
    ]


@pytest.mark.parametrize(
    "make_key",
    [
        lambda generator: generator.randbytes(generator.randrange(12)),
        lambda generator: b"p" * 40 + key(generator.randrange(10**6)),
        lambda generator: b"a" * generator.randrange(400),
        lambda generator: b"a" + b"\0" * generator.randrange(300),
        lambda generator: b"".join(generator.choices([b"a" * 9, b"b" * 9], k=14)),
    ],
)
@pytest.mark.parametrize("cache_size", [0, 200_000])
def test_thousands_of_keys_of_awkward_shapes(open_db, make_key, cache_size):
    db, generator, model = open_db(cache_size=cache_size), random.Random(1), {}
    for stage in (lambda: None, db.flush, db.compact):
        for _ in range(3000):
            name = make_key(generator)
            db[name] = model[name] = generator.randbytes(generator.randrange(80))
            if generator.random() < 0.3:  # keeps the memtable's order growing by insertion
                assert next(db.scan(name)) == (name, model[name])
        stage()
        assert list(db.items()) == sorted(model.items())
        assert list(db.scan(reverse=True)) == sorted(model.items(), reverse=True)
        assert db.get_many(model) == list(model.values())
        assert db.stats().cache_bytes <= cache_size


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_sees_the_state_at_its_call_while_the_loop_writes(open_db, reverse):
    db = open_db(memtable_size=1 << 16)
    before = [(key(n), b"old") for n in range(0, 2000, 2)]
    db.update(before)
    seen = []
    for name, value in db.scan(reverse=reverse):
        seen.append((name, value))
        db[key(int(name) + 1)] = db[key(int(name) ^ 2)] = b"new"
        assert next(db.scan(name))[0] == name
    assert seen == (before[::-1] if reverse else before)


@pytest.mark.parametrize("stage", ["memtable", "table"])
def test_every_one_of_many_versions_is_found(db, stage):
    db[b"a"] = db[b"z"] = b"edge"
    with db.snapshot():
        for n in range(3, 3000):
            db[b"hot"] = key(n)
        if stage == "table":
            db.compact()
        for n in range(3, 3000):
            past, expected = db.snapshot(at=n), [b"edge", key(n), b"edge"]
            assert past[b"hot"] == key(n)
            assert list(past.values()) == [v for _, v in past.scan(reverse=True)] == expected


def test_a_load_grows_a_deep_tree_of_bounded_level_0(open_db):
    db, generator = open_db(**TINY), random.Random(1)
    for _ in range(2500):
        db[generator.randbytes(8)] = b"v" * 50
    stats = db.stats()
    assert sum(level.tables > 0 for level in stats.levels[1:]) >= 3
    assert stats.levels[0].runs < 4
    assert stats.write_amplification > 2
    assert len(db) == 2500


def test_writers_are_slowed_and_then_stopped_while_merging_is_held_up(open_db):
    db, done = open_db(memtable_size=1024, background=True), threading.Event()

    def write():
        while not done.is_set():
            db[random.randbytes(8)] = b"v" * 100

    writer = threading.Thread(target=write)
    with db._writer.compactor.merge_lock.hold():
        writer.start()
        eventually(lambda: db.stats().levels[0].runs >= 20 and not db.stats().memtable_bytes)
        stopped_at = db.seq
        assert not done.wait(0.1)
        assert db.seq == stopped_at
        assert db.stats().stalls > 0
    eventually(lambda: db.seq > stopped_at)
    done.set()
    writer.join()


def test_progress_counts_up_to_its_total(open_db):
    db, calls = open_db(**TINY), []
    db.update((key(n), b"v" * 50) for n in range(200))
    db.compact(progress=lambda done, total: calls.append((done, total)))
    assert len(calls) > 2
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1] > 0


def test_a_write_that_waited_does_not_land_in_a_keyspace_dropped_meanwhile(db):
    space, writer = db.keyspace("space"), db._backend
    make_room = writer.make_room

    def drop_first(*sizes):
        writer.make_room = make_room
        db.drop_keyspace("space")

    writer.make_room = drop_first
    with pytest.raises(lsm.ClosedError, match="dropped"):
        space[b"k"] = b"v"
    assert db.seq == 1


@pytest.mark.parametrize("kind", [lsm.DB, lsm.Transaction])
def test_a_handle_that_was_never_opened_raises(kind):
    blank = kind.__new__(kind)
    for call in (lambda: blank[b"k"], blank.scan, lambda: blank.put(b"k", b"v")):
        with pytest.raises(AttributeError):
            call()


def test_a_background_merge_gives_way_to_a_compaction_of_its_range(open_db):
    db = open_db()
    with db._writer.planner.claiming(b"", b"\xff"):
        for n in range(5):
            db.update({b"a": key(n), b"z": key(n)})
            db.flush()
        assert db.stats().levels[0].runs == 5
    db.flush()
    assert (db.stats().levels[0].runs, db[b"a"]) == (0, key(4))


@pytest.mark.parametrize("kept", [1, 2, 3, 63, 64, 65, 200])
def test_a_pair_that_the_caller_keeps_never_changes(db, kept):
    pairs = [(key(n), key(-n)) for n in range(500)]
    db.update(pairs)
    window, seen = deque(maxlen=kept), set()
    for n, pair in enumerate(db.scan()):
        window.append(pair)
        assert list(window) == pairs[max(0, n + 1 - kept) : n + 1]
        seen.add(hash(pair))
    assert seen == set(map(hash, pairs))


def test_a_key_or_value_that_the_caller_keeps_never_changes(db):
    pairs = [(key(n), key(1000 - n)) for n in range(500)]
    db.update(pairs)
    assert [value for _, value in db.scan()] == [value for _, value in pairs]
    assert [memoryview(key) for key, _ in db.scan()] == [key for key, _ in pairs]
    assert [hash(pair[0]) for pair in db.scan()] == [hash(key) for key, _ in pairs]
