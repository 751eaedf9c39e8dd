"""A call's cost follows its job. It is measured here in blocks read, and never in time."""

import pytest

from tests.helpers import key

COUNT = 20_000  # keys, in several hundred blocks
VALUE = b"v" * 100


def blocks_read(db, call, expected):
    before = db.stats()
    assert call() == expected
    after = db.stats()
    return after.cache_hits + after.cache_misses - before.cache_hits - before.cache_misses


def load(db, count=COUNT, **how):
    with db.batch() as batch:
        for number in range(count):
            batch.put(key(number), VALUE, **how)


def test_a_count_reads_the_blocks_of_its_bounds_and_of_what_has_changed(open_db, clock):
    db = open_db(clock=clock, table_size=1 << 18)
    load(db, ttl=100)
    db.touch(key(9000), 1)
    db.compact()
    assert blocks_read(db, lambda: sum(1 for _ in db), COUNT) > 400
    assert blocks_read(db, db.count, COUNT) == 0
    assert blocks_read(db, lambda: db.count(key(100), key(19_000)), 18_900) < 10
    clock.advance(1)
    del db[key(5000)]
    db.delete_range(key(12_000), key(15_000))
    assert blocks_read(db, db.count, COUNT - 3002) < 30


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("death", ["delete", "expiry"])
def test_only_one_scan_steps_over_dead_keys(open_db, clock, death, reverse):
    db = open_db(clock=clock, keep_history=1000)
    load(db, ttl=5)
    if death == "delete":
        with db.batch() as batch:
            for number in range(COUNT):
                batch.delete(key(number))
    db.flush()
    clock.advance(5 * (death == "expiry"))
    live = b"" if reverse else b"z"
    db[live] = VALUE

    def peek():
        return next(db.scan_keys(reverse=reverse))

    assert blocks_read(db, peek, live) > 400
    db[live] = VALUE
    assert blocks_read(db, peek, live) < 10


def test_a_burst_of_puts_into_a_drained_queue_leaves_its_head_known(open_db):
    db = open_db(keep_history=1000)
    load(db)
    for _ in range(COUNT):
        db.popitem()
    db.flush()
    assert not db
    db.update({key(COUNT + number): VALUE for number in range(10_000)})
    assert blocks_read(db, db.popitem, (key(COUNT), VALUE)) < 10


def test_a_get_joins_only_the_appends_since_the_last(open_db):
    db = open_db(keep_history=1000)
    for _ in range(1000):
        db.append(b"k", b"x")
    db.flush()
    assert blocks_read(db, lambda: db[b"k"], b"x" * 1000) >= 1000
    db.append(b"k", b"y")
    assert blocks_read(db, lambda: db[b"k"], b"x" * 1000 + b"y") < 5


def test_keys_counts_and_truth_decode_no_value(db):
    class Unreadable:
        dumps = bytes

        def loads(self, data):
            raise AssertionError("a value was decoded")

    space = db.keyspace("s", values=Unreadable())
    space[b"k"] = b"v"
    assert (list(space.scan_keys()), len(space.items())) == ([b"k"], 1)
    assert space.values()
    assert space.touch(b"k", None)


def test_the_truth_of_a_view_stops_at_the_first_key(open_db):
    db = open_db(keep_history=1000)
    for _ in range(2):  # kept versions, which a count would have to read
        load(db)
    db.flush()
    for view in db.keys(), db.items(), db.values():
        assert blocks_read(db, view.__bool__, True) < 3
