"""Each call after some history and after ten times as much, and a queue against LMDB's."""

import random
import statistics
import time
from itertools import islice

from bench.tools import Row, batches, call_each, digit_keys, exhaust, per_op

ENGINES = ["snaplsm", "lmdb"]
VALUE = b"v" * 100
HISTORY = {"keep_history": 3600}
BACKLOG = 1000
TURNS = 500


def fill(db, keys, **how):
    for group in batches(keys):
        with db.batch() as batch:
            for key in group:
                batch.put(key, VALUE, **how)


# Each of these gives a store a history of so many keys, and returns the call to time.


def first_after_deletes(db, keys):
    fill(db, keys)
    call_each(db.delete, keys[:-1])
    return lambda: next(iter(db))


def last_after_deletes(db, keys):
    fill(db, keys)
    call_each(db.delete, keys[1:])
    return lambda: next(reversed(db))


def first_beside_snapshot(db, keys):
    fill(db, keys)
    snapshot = db.snapshot()
    call_each(db.delete, keys[:-1])
    return lambda: (next(iter(db)), snapshot)


def first_after_range_deletes(db, keys):
    fill(db, keys)
    call_each(db.delete_prefix, sorted({key[:-1] for key in keys})[:-1])
    return lambda: next(iter(db))


def first_after_expiry(db, keys):
    fill(db, keys[:-1], ttl=0)
    db[keys[-1]] = VALUE
    return lambda: next(iter(db))


def first_in_old_snapshot(db, keys):
    db[keys[-1]] = VALUE
    snapshot = db.snapshot()
    fill(db, keys[:-1])
    return lambda: next(iter(snapshot))


def append_and_get(db, keys):
    for _ in keys:
        db.append(b"k", b"")  # empty, so that the history grows and the value does not
    return lambda: (db.append(b"k", b""), db[b"k"])


def transaction_seek(db, keys):
    transaction = db.transaction()
    transaction.update(dict.fromkeys(keys, VALUE))
    return lambda: (transaction.put(b"z", VALUE), next(transaction.scan(keys[100])))


def transaction_first(db, keys):
    fill(db, keys)
    transaction = db.transaction()
    call_each(transaction.delete, keys[:-1])
    return lambda: next(iter(transaction))


def scattered_prefix_deletes(db, keys):
    prefixes = iter(digit_keys(random.Random(1).sample(range(10**9), len(keys) + TURNS)))
    call_each(db.delete_prefix, islice(prefixes, len(keys)))
    return lambda: db.delete_prefix(next(prefixes))


def compacted(call):
    def prepare(db, keys):
        fill(db, keys)
        db.compact()
        return lambda: call(db, keys[len(keys) // 2])

    return prepare


def there_and_back(db, key):
    with db.cursor() as cursor:
        return cursor.seek(key), cursor.next(), cursor.prev()


CALLS = {
    "the first key after deletes": (first_after_deletes, {}),
    "the same under `keep_history`": (first_after_deletes, HISTORY),
    "the same beside a snapshot": (first_beside_snapshot, {}),
    "the last key after deletes": (last_after_deletes, HISTORY),
    "the first key after range deletes": (first_after_range_deletes, HISTORY),
    "the first key behind expired ones": (first_after_expiry, HISTORY),
    "a snapshot's first key behind newer ones": (first_in_old_snapshot, {}),
    "`append` and `get`": (append_and_get, {}),
    "a put and a seek in a transaction": (transaction_seek, {}),
    "a transaction's first key after its deletes": (transaction_first, {}),
    "`len`": (compacted(lambda db, key: len(db)), {}),
    "`count` of half the keys": (compacted(lambda db, key: db.count(key)), {}),
    "`bool` of a view": (compacted(lambda db, key: bool(db.keys())), {}),
    "20 of `scan_keys`": (compacted(lambda db, key: list(islice(db.scan_keys(key), 20))), {}),
    "a cursor and three moves": (compacted(there_and_back), {}),
    "`expiry`": (compacted(lambda db, key: db.expiry(key)), {}),
    "`touch`": (compacted(lambda db, key: db.touch(key, 60)), {}),
    "`delete_prefix`": (compacted(lambda db, key: db.delete_prefix(key[:-2])), {}),
    "the same among as many others": (scattered_prefix_deletes, {}),
}
ROWS = {
    "queue": Row("a queue: put, and take the first"),
    "queue_history": Row("the same, with our `keep_history`"),
    "count_share": Row("`len` of 1 M compacted keys, as a share of a scan", None, "%"),
}
for label in CALLS:
    ROWS[label] = Row(f"{label}, at 10,000 keys", None)
    ROWS[f"{label} x10"] = Row("and at 100,000", None)


def run(make_engine, scale):
    for name, options in (("queue", {}), ("queue_history", HISTORY)):
        engine = make_engine(**options)
        ours = hasattr(engine.db, "popitem")
        yield name, _queue(engine, ours, digit_keys(range(BACKLOG + int(300_000 * scale))))
        engine.close()
    if not ours:
        return
    yield "count_share", _count_share(make_engine(), digit_keys(range(int(1_000_000 * scale))))
    for label, (prepare, options) in CALLS.items():
        for name, size in ((label, 10_000), (f"{label} x10", 100_000)):
            engine = make_engine(**options)
            call = prepare(engine.db, digit_keys(range(max(200, int(size * scale)))))
            yield name, _typical(call)
            engine.close()


def _typical(call):
    """The median, which leaves out the first call: that one may pay for the history, once."""
    times = []
    for _ in range(TURNS):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1e6


def _queue(engine, ours, keys):
    """A put and a take are a commit each."""

    def take_with_cursor():
        with engine.db.begin(write=True) as transaction:
            cursor = transaction.cursor()
            cursor.first()
            pair = cursor.item()
            cursor.delete()
            return pair

    def turn_over(put, take):
        for key in keys[BACKLOG:]:
            put(key, VALUE)
            pair = take()
        assert pair == (keys[-BACKLOG - 1], VALUE)

    engine.write_batch([(key, VALUE) for key in keys[:BACKLOG]])
    take = engine.db.popitem if ours else take_with_cursor
    return per_op(len(keys) - BACKLOG, turn_over, engine.put, take)


def _count_share(engine, keys):
    fill(engine.db, keys)
    engine.compact()
    engine.reopen()
    counting = per_op(1, len, engine.db)
    assert len(engine.db) == len(keys)
    exhaust(engine.scan())
    scanning = per_op(1, exhaust, engine.scan())
    engine.close()
    return 100 * counting / scanning
