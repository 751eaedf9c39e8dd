"""What is interrupted, and by what. A new feature takes a line in either table, or in both."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tests.interleaving import moves as do
from tests.interleaving.moves import ABSENT, COUNTER, LEASE, TTL


def furnish(s):
    """The tables that every scene starts from."""
    s.write("put", lambda: s.db.put(COUNTER, b"0"), lambda m: m.commit({COUNTER: b"0"}))
    do.put(s)
    do.put(s, LEASE, ttl=TTL)
    do.make_keyspace(s, "old")


def steps(*moves):
    def play(s):
        for move in moves:
            move(s)

    return play


def call(name, *, progress=False, record="read"):
    """A call whose result the model does not predict."""

    def play(s):
        arguments = {"progress": s.progress} if progress else {}
        getattr(s, record)(name, lambda: getattr(s.db, name)(**arguments))

    return play


synced_put = partial(do.put, key=ABSENT, sync=True)
large_put = partial(do.put, size=2500)
next_epoch = partial(do.advance, seconds=2)
vacuum = call("vacuum", record="write")
reads = steps(do.get, do.get_many, do.scan, do.history, do.snapshot, call("stats"))

INTRUDERS = {
    "put": do.put,
    "synced_put": synced_put,
    "increment": do.increment,
    "append": do.append,
    "ingest": do.ingest,
    "flush": do.flush,
    "compact": do.compact,
    "create_snapshot": partial(do.create_snapshot, name="intruder's"),
    "make_keyspace": do.make_keyspace,
    "drop_keyspace": do.drop_keyspace,
    "reads": reads,
    "follow": do.follow,
    "second_writer": do.second_writer,
    "advance": do.advance,
    "close": do.close,
}


class Scene(NamedTuple):
    act: Callable
    setting: tuple = ()  # played first, undisturbed
    rival: str = "put"  # the likeliest intruder to do harm, which the quick form favours
    counts: str | None = None  # a figure of `stats` that must rise, or the scene misses its job
    lines: int = 4  # at which the quick form sends in the rival
    intruders: tuple | None = None  # the only ones that make sense


WRITTEN = do.put, do.append
PAST = do.put, do.hold_snapshot, next_epoch, do.sync, next_epoch, do.put
# The open transaction is the last to hold the ingested table.
WATCHED = do.begin, do.ingest, do.compact, do.put
# An expired key in a table of its own, which overlaps no other.
EXPIRING = (
    partial(do.make_keyspace, name="last"),
    do.flush,
    partial(do.put, key=LEASE, space="last", ttl=TTL),
    do.flush,
)
APPENDED = *EXPIRING, partial(do.append, space="last")
THREE_RUNS = (partial(do.put, key=ABSENT), do.flush) * 2
# The flush that follows warns of the snapshot.
FORGOTTEN = partial(do.put, size=20_000), do.flush, do.hold_snapshot, do.put
# A scan has noted a gap, and a put has since gone into it.
GAP = do.hold_snapshot, do.delete_many, do.scan, partial(do.put, key=b"20")
OUTSIDERS = "second_writer", "follow", "advance"

SCENES = {
    "first_put": Scene(do.put, (do.put, do.flush), lines=25),
    "filling_put": Scene(do.put, (large_put,), counts="flushes"),
    "synced_put": Scene(synced_put, WRITTEN, "close"),
    "expiring_put": Scene(partial(do.put, ttl=TTL), WRITTEN, "advance"),
    "append": Scene(do.append, WRITTEN, "flush"),
    "delete_range": Scene(do.delete_range, WRITTEN, "flush"),
    "delete_prefix": Scene(do.delete_prefix, WRITTEN, "flush"),
    "touch": Scene(do.touch, WRITTEN),
    "batch": Scene(do.batch),
    "commit": Scene(do.commit, (do.begin, do.put, do.flush), "increment"),
    "commit_after_ingest": Scene(do.commit, WATCHED, "increment"),
    "transact": Scene(do.increment, WRITTEN, "increment"),
    "contended_transact": Scene(do.increment_after_conflicts, WRITTEN, "increment"),
    "pop": Scene(do.pop, WRITTEN),
    "popitem": Scene(do.popitem, WRITTEN),
    "setdefault": Scene(do.setdefault, WRITTEN, "synced_put"),
    "ingest": Scene(do.ingest, WRITTEN, lines=25),
    "codec": Scene(do.through_codec, (do.hold_coded,), "flush"),
    "get": Scene(do.get, WRITTEN, "compact"),
    "get_many": Scene(do.get_many, WRITTEN, "compact"),
    "scan": Scene(do.scan, WRITTEN, "compact"),
    "scan_over_gap": Scene(do.scan, GAP, "compact"),
    "count": Scene(do.count, WRITTEN, "compact"),
    "cursor": Scene(do.cursor, WRITTEN, "compact"),
    "history": Scene(do.history, WRITTEN, "compact"),
    "changes": Scene(do.changes, (*PAST, do.flush, do.append), "compact"),
    "transaction_scan": Scene(do.transaction_scan, WRITTEN, "compact"),
    "snapshot": Scene(do.snapshot, WRITTEN),
    "past_snapshot": Scene(lambda s: do.past_snapshot(s, at=s.then.seq), PAST, "compact"),
    "dated_snapshot": Scene(do.dated_snapshot, PAST, "compact"),
    "shared_snapshot": Scene(partial(do.past_snapshot, max_staleness=1e6), PAST, "compact"),
    "create_snapshot": Scene(do.create_snapshot, WRITTEN, "create_snapshot"),
    "move_snapshot": Scene(do.create_snapshot, (do.create_snapshot, do.put), "compact"),
    "open_snapshot": Scene(do.open_snapshot, (do.create_snapshot, do.put), "compact"),
    "drop_snapshot": Scene(do.drop_snapshot, (do.create_snapshot, do.put), "create_snapshot"),
    "make_keyspace": Scene(do.make_keyspace, WRITTEN, "make_keyspace"),
    "drop_keyspace": Scene(do.drop_keyspace, WRITTEN, "drop_keyspace"),
    "flush": Scene(do.flush, (*WRITTEN, do.delete_range, do.put), "flush", "flushes"),
    "warning_flush": Scene(do.flush, FORGOTTEN, counts="flushes"),
    "sync": Scene(do.sync, WRITTEN, "close"),
    "compact": Scene(do.compact, WRITTEN, "ingest", "compactions"),
    "vacuum": Scene(vacuum, WRITTEN, "compact", "compactions"),
    "space": Scene(call("space", progress=True), PAST, "compact"),
    "stats": Scene(call("stats"), WRITTEN, "compact"),
    "verify": Scene(call("verify", progress=True), WRITTEN, "compact"),
    "checkpoint": Scene(do.checkpoint, WRITTEN, "compact"),
    "read_only_open": Scene(do.follow, WRITTEN, "compact"),
    "refresh": Scene(do.follow, (do.follow, do.put, do.compact, do.append), "compact"),
    "open": Scene(do.reopen, (do.close,), "second_writer", intruders=OUTSIDERS),
    "recovery": Scene(do.reopen, (*WRITTEN, do.crash), "follow", intruders=OUTSIDERS),
    "close": Scene(do.close, WRITTEN),
    # With no threads, upkeep runs inside the call that finds it due.
    "epoch": Scene(do.put, (*WRITTEN, next_epoch), "close"),
    "merge": Scene(do.flush, (*THREE_RUNS, do.put), "append", "compactions"),
    "dead_table": Scene(do.sync, (*EXPIRING, do.advance), "flush", "compactions"),
    "dead_table_with_append": Scene(do.sync, (*APPENDED, do.advance), "flush"),
}
