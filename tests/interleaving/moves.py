"""The public calls, each with its effect on the model. `s` is a Stage."""

from datetime import UTC, datetime
from math import inf

import lsm
from tests.interleaving.history import ANY

# Few keys, so that scenes and intruders meet on them.
KEY, ABSENT, COUNTER, LEASE = b"a", b"absent", b"counter", b"lease"
TTL = 60


def fresh(s):
    return b"v%d" % next(s.ticks)


def put(s, key=KEY, space=None, *, size=0, ttl=None, sync=None):
    value = fresh(s).ljust(size)
    s.write(
        f"put {key}",
        lambda: s.space(space).put(key, value, ttl=ttl, sync=sync),
        lambda m: m.commit({key: value}, space, ttl or inf),
    )


def append(s, key=LEASE, space=None):
    suffix = fresh(s)
    s.write(
        f"append {key}",
        lambda: s.space(space).append(key, suffix),
        lambda m: m.append(key, suffix, space),
    )


def delete_range(s):
    gone = dict.fromkeys([KEY, ABSENT])
    s.write("delete_range", lambda: s.db.delete_range(KEY, b"b"), lambda m: m.commit(gone))


def delete_prefix(s):
    gone = dict.fromkeys([KEY, ABSENT])
    s.write("delete_prefix", lambda: s.db.delete_prefix(KEY), lambda m: m.commit(gone))


def touch(s):
    def effect(m):
        pairs = m.pairs()
        return KEY in pairs and bool(m.commit({KEY: pairs[KEY]}))

    s.write("touch", lambda: s.db.touch(KEY, None), effect)


def batch(s):
    def commit():
        staged = s.db.batch()
        staged.put(KEY, value)
        staged.delete(LEASE)
        staged.put(ABSENT, value)
        return staged.commit()

    value = fresh(s)
    s.write("batch", commit, lambda m: m.commit({KEY: value, LEASE: None, ABSENT: value}))


def ingest(s):
    pairs = {b"bulk": fresh(s), KEY: fresh(s)}
    s.write("ingest", lambda: s.db.ingest(pairs, progress=s.progress), lambda m: m.commit(pairs))


def add_one(transaction):
    transaction[COUNTER] = value = b"%d" % (int(transaction[COUNTER]) + 1)
    return value


def increment(s):
    s.write("increment", lambda: s.db.transact(add_one), lambda m: m.increment(COUNTER))


def increment_after_conflicts(s):
    """Enough of them that the store holds other writers back."""
    losses = iter(range(4))

    def work(transaction):
        transaction.get(ABSENT)
        if next(losses, None) is not None:
            put(s, ABSENT)
        return add_one(transaction)

    s.write("increment", lambda: s.db.transact(work), lambda m: m.increment(COUNTER))


def begin(s):
    s.held = s.db.transaction()
    add_one(s.held)


def commit(s):
    def effect(m):
        m.increment(COUNTER)
        return m.seq

    s.write("commit", s.held.commit, effect, may_raise=lsm.ConflictError)


def pop(s):
    s.write("pop", lambda: s.db.pop(KEY), lambda m: m.pop(KEY))


def popitem(s):
    s.write("popitem", s.db.popitem, lambda m: (first := min(m.pairs()), m.pop(first)))


def setdefault(s):
    value = fresh(s)
    s.write(
        "setdefault", lambda: s.db.setdefault(ABSENT, value), lambda m: m.setdefault(ABSENT, value)
    )


def make_keyspace(s, name="new", values=None):
    if s.write(
        "keyspace", lambda: s.db.keyspace(name, values=values), lambda m: m.make_keyspace(name)
    ):
        put(s, space=name)


def drop_keyspace(s):
    s.write(
        "drop_keyspace",
        lambda: s.db.drop_keyspace("old"),
        lambda m: m.drop_keyspace("old"),
        may_raise=() if s.closing else (KeyError, lsm.ClosedError),  # the other call dropped it
    )


def hold_coded(s):
    s.write(
        "keyspace", lambda: s.db.keyspace("coded", values=s), lambda m: m.make_keyspace("coded")
    )
    s.held = s.db.keyspace("coded", values=s)


def through_codec(s):
    first, second = {KEY: fresh(s)}, {ABSENT: fresh(s)}
    s.write("put", lambda: s.held.put(KEY, first[KEY]), lambda m: m.commit(first, "coded"))
    s.write("ingest", lambda: s.held.ingest(second), lambda m: m.commit(second, "coded"))
    s.read("scan", lambda: dict(s.held.scan()), lambda m: m.pairs("coded"))


def create_snapshot(s, name="named"):
    s.write(
        "create_snapshot",
        lambda: s.db.create_snapshot(name, replace=True),
        lambda m: m.create_snapshot(name),
    )


def drop_snapshot(s):
    s.write(
        "drop_snapshot", lambda: s.db.drop_snapshot("named"), lambda m: m.drop_snapshot("named")
    )


def advance(s, seconds=2 * TTL):
    s.read("advance", lambda: setattr(s, "now", s.now + seconds), lambda m: m.advance(seconds))


# Reads.


def get(s):
    s.read("get", lambda: s.db.get(LEASE), lambda m: m.pairs().get(LEASE))


def get_many(s):
    keys = [KEY, ABSENT, COUNTER, LEASE]
    s.read("get_many", lambda: s.db.get_many(keys), lambda m: list(map(m.pairs().get, keys)))


def scan(s):
    s.read("scan", lambda: list(s.db.scan()), lambda m: list(m.pairs().items()))


def count(s):
    s.read("count", s.db.count, lambda m: len(m.pairs()))
    s.read("scan_keys", lambda: list(s.db.scan_keys()), lambda m: list(m.pairs()))
    s.read("expiry", lambda: s.db.expiry(COUNTER), lambda m: None)


def there_and_back(view):
    with view.cursor() as cursor:
        return list(iter(cursor.next, None)), list(iter(cursor.prev, None))[::-1]


def cursor(s):
    s.read("cursor", lambda: there_and_back(s.db), lambda m: (list(m.pairs().items()),) * 2)


def delete_many(s):
    """Enough dead keys in a row, before KEY, that a scan notes the gap."""
    gone = dict.fromkeys(b"%02d" % number for number in range(40))

    def commit():
        staged = s.db.batch()
        for key in gone:
            staged.delete(key)
        return staged.commit()

    s.write("deletes", commit, lambda m: m.commit(gone))


def history(s):
    s.read("history", lambda: [v.value for v in s.db.history(KEY)[:1]], newest_version)


def newest_version(m):
    return [m.pairs()[KEY]] if KEY in m.pairs() else ANY  # a deletion may have been collected


def hold_snapshot(s):
    s.held = s.db.snapshot()
    s.forget_calls()
    s.then = s.model


def changes(s):
    since = s.then.seq
    s.read(
        "changes",
        lambda: sorted({change.seq for change in s.db.changes(since)}),
        lambda m: list(range(since + 1, m.seq + 1)),
    )


def transaction_scan(s):
    def read():
        transaction = s.db.transaction()
        transaction.put(b"own", b"write")
        transaction.delete_range(KEY, b"b")
        pairs = list(transaction.scan(reverse=True))
        assert there_and_back(transaction) == (pairs[::-1],) * 2
        assert len(transaction) == len(pairs)
        transaction.rollback()
        return pairs

    def expected(m):
        pairs = {key: value for key, value in m.pairs().items() if key >= b"b"}
        return sorted((pairs | {b"own": b"write"}).items(), reverse=True)

    s.read("transaction scan", read, expected)


def contents(snapshot):
    with snapshot:
        return snapshot.seq, dict(snapshot.scan())


def snapshot(s, **how):
    s.read("snapshot", lambda: contents(s.db.snapshot(**how)), lambda m: (m.seq, m.pairs()))


def past_snapshot(s, **how):
    """Of the state that `hold_snapshot` holds. The lease depends on the time that it is given."""

    def read():
        with s.db.snapshot(**how) as past:
            return past.seq, past[KEY]

    s.read("past snapshot", read, lambda m: (s.then.seq, s.then.pairs()[KEY]))


def dated_snapshot(s):
    past_snapshot(s, at=datetime.fromtimestamp(s.then.now + 1, UTC))


def open_snapshot(s):
    s.read(
        "open_snapshot",
        lambda: contents(s.db.open_snapshot("named")),
        lambda m: m.snapshots["named"],
    )
    s.read("snapshots", s.db.snapshots)


def follow(s):
    """Open a read-only handle, or refresh the one that is open."""

    def read():
        if s.reader is None:
            s.reader = s.open(read_only=True)
        else:
            s.reader.refresh()
        return dict(s.reader.scan())

    s.write("follow", read, lambda m: m.pairs(), refusable=s.reader is not None)


# Upkeep, and the life of the handle.


def flush(s):
    s.write("flush", s.db.flush)


def sync(s):
    s.write("sync", s.db.sync)


def compact(s):
    s.write("compact", lambda: s.db.compact(progress=s.progress))


def checkpoint(s):
    target, start = s.root / "checkpoint", next(s.ticks)
    if s.write("checkpoint", lambda: s.db.checkpoint(target, progress=s.progress)):
        s.keep_copy("the checkpoint", target, start)


def close(s):
    s.closing = True
    s.db.close()


def crash(s):
    """Go on from the files that a kill would leave."""
    s.keep_copy("the crash")
    close(s)
    s.restore(s.copies.pop()[1])


def reopen(s):
    def call():
        s.db, s.closing = s.open(), False

    s.write("open", call, may_raise=lsm.LockedError)


def second_writer(s):
    def call():
        with s.open() as db:
            return db.put(KEY, value)

    value = fresh(s)
    s.write("second writer", call, lambda m: m.commit({KEY: value}), may_raise=lsm.LockedError)
