"""The store against the reference with hundreds of keys, most of them dead.

The state machine has too few keys for what this reaches: gaps that scans leap, values joined from
many appends, blocks that are counted unread, and pages of a transaction's writes.
"""

from itertools import islice
from math import inf
from random import Random

import pytest

from tests.helpers import key
from tests.model.reference import ListCursor, apply, visible

KEYS = 400
OPTIONS = [{}, {"keep_history": 1000}, {"gc": "interval"}]


def random_ops(random):
    first = random.choice([0, random.randrange(KEYS), KEYS - 100])
    stretch = [key(n) for n in range(first, first + random.choice([40, 100, 300]))]
    one, value = key(random.randrange(KEYS)), random.randbytes(random.choice([1, 100]))
    ttl = random.choice([None, None, 2])
    return random.choice(
        [
            [("put", None, each, value, ttl) for each in stretch],
            *[[("delete", None, each) for each in stretch]] * 2,
            *[[("put", None, one, value, ttl)]] * 4,
            [("delete", None, one), ("put", None, one, value, ttl)],
            [("append", None, one, value)],
            [("append", None, key(7), b"+")] * random.choice([1, 10]),
            [("put", None, key(7), value, ttl)],
            [("delete_range", None, one, key(int(one) + 30))],
            [("delete_prefix", None, one[:-1])],
        ]
    )


def write(target, state, now, random):
    for op in random_ops(random):
        kind, _, *args = op
        if kind == "put":
            target.put(*args[:2], ttl=args[2])
        else:
            getattr(target, kind)(*args)
        apply(state, op, now)


def check(view, expected, random):
    start = random.choice([None, key(random.randrange(KEYS))])
    stop = random.choice([None, None, key(random.randrange(2 * KEYS))])
    pairs = [(k, v) for k, v in expected.items() if (start or b"") <= k < (stop or b"\xff")]
    most = random.choice([1, 1, 3, None])
    assert list(islice(view.scan(start, stop), most)) == pairs[:most]
    assert list(islice(view.scan(start, stop, reverse=True), most)) == pairs[::-1][:most]
    if random.random() < 0.3:
        assert view.count(start, stop) == len(pairs)
    assert view.get(key(7)) == expected.get(key(7))


def move(cursor, expected, random):
    for name in random.choices(["seek", "first", "last", "next", "prev"], [1, 1, 1, 4, 4], k=6):
        args = [key(random.randrange(KEYS))] * (name == "seek")
        assert getattr(cursor, name)(*args) == getattr(expected, name)(*args)


@pytest.mark.parametrize("seed", range(6))
def test_the_present_and_snapshots(open_db, clock, seed):
    random, state, snapshots = Random(seed), {}, []
    sizes = {"memtable_size": random.choice([1 << 16, 1 << 22]), "table_size": 1 << 14}
    db = open_db(clock=clock, **sizes, **OPTIONS[seed % 3])
    for _ in range(250):
        write(db, state, clock.now, random)
        event = random.randrange(40)
        if event < 2 and seed % 2:
            snapshots.append((db.snapshot(), visible(state, None, clock.now)))
        elif event < 4:
            del snapshots[: random.choice([1, 9])]
        elif event < 8:
            clock.advance(1)
        elif event == 8:
            random.choice([db.flush, db.compact])()
        elif event == 9:
            pairs = {key(random.randrange(KEYS)): b"loaded" for _ in range(5)}
            db.ingest(pairs)
            state |= {(None, each): (value, inf) for each, value in pairs.items()}
        if random.random() < 0.7:
            check(db, visible(state, None, clock.now), random)
        if snapshots:
            check(*random.choice(snapshots), random)


@pytest.mark.parametrize("seed", range(2))
def test_a_transaction_and_cursors_that_its_writes_overtake(db, clock, seed):
    random, state, cursors = Random(seed), {}, []
    for _ in range(20):
        write(db, state, clock.now, random)
    with db.transaction() as transaction:
        for _ in range(150):
            write(transaction, state, clock.now, random)
            expected = visible(state, None, clock.now)
            check(transaction, expected, random)
            if not cursors or random.random() < 0.2:
                cursors = [*cursors[-3:], (transaction.cursor(), ListCursor(expected))]
            move(*random.choice(cursors), random)
    assert dict(db.scan()) == expected
