"""What the past costs to use: a diff, a revert, and a feed that follows from another process.

No peer has these. The targets are a diff under a tenth of a scan, a median delay under 2 ms, and
under 1% of a core for a follower that waits.
"""

import multiprocessing
import random
import statistics
import struct
import time

import lsm
from bench.tools import Row, digit_keys, exhaust, per_op, random_numbers, values

ENGINES = ["snaplsm"]
FOLLOWERS = {"reader": {"read_only": True}, "shared": {"shared": True}}
ROWS = {
    "cold scan": Row("scan of a compacted store, just opened", None, "ms"),
    "cold diff": Row("`diff` of 100 keys in it, just opened", None, "ms"),
    "cold share": Row("that `diff`, as a share of that scan", None, "%"),
    "warm scan": Row("the scan, cached", None, "ms"),
    "warm diff": Row("the `diff`, cached", None, "ms"),
    "warm share": Row("that `diff`, as a share of that scan", None, "%"),
    "revert": Row("`revert` of those 100", None, "ms"),
    "revert all": Row("`revert` of a `clear()`, for each key", None),
    "reader delay": Row("median delay to a read-only follower", None, "ms"),
    "reader idle": Row("its use of a core while it waits", None, "%"),
    "shared delay": Row("median delay to a shared follower", None, "ms"),
    "shared idle": Row("its use of a core while it waits", None, "%"),
}
CHANGED, COMMITS, IDLE_SECONDS = 100, 300, 3
STAMP = struct.Struct("d")


def run(make_engine, scale):
    yield from _diff_and_revert(make_engine(), int(1_000_000 * scale))
    for name, options in FOLLOWERS.items():
        engine = make_engine(shared=name == "shared", keep_history=60)
        delay, idle = _follow(engine.db, options)
        engine.close()
        yield f"{name} delay", delay
        yield f"{name} idle", idle


def _diff_and_revert(engine, count):
    keys = digit_keys(random_numbers(count))
    changed = sorted(random.Random(2).sample(keys, CHANGED))
    engine.db.ingest(zip(keys, values(count, 3), strict=True))
    engine.db.create_snapshot("before")
    for key in changed:
        engine.put(key, b"changed")
    engine.compact()
    jobs = {"diff": lambda: engine.db.diff("before"), "scan": lambda: engine.db.scan()}
    cold, warm = {}, {}
    for name, job in jobs.items():
        engine.close()
        engine.open()
        cold[name], *_, warm[name] = (per_op(1000, lambda j=job: exhaust(j())) for _ in range(4))
    for cache, times in ("cold", cold), ("warm", warm):
        yield from ((f"{cache} {name}", each) for name, each in times.items())
        yield f"{cache} share", 100 * times["diff"] / times["scan"]
    db = engine.db
    assert [each.key for each in db.diff("before")] == changed
    yield "revert", per_op(1000, db.revert, "before")
    db.clear()
    yield "revert all", per_op(count, db.revert, "before")
    assert len(db) == count and not list(db.diff("before"))
    engine.close()


def _follow(db, options):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    follower = context.Process(target=_follower, args=(db.path, options, theirs))
    follower.start()
    theirs.close()
    idle, pauses = ours.recv(), random.Random(4)
    for _ in range(COMMITS):
        time.sleep(pauses.uniform(0.003, 0.013))
        db.put(b"sent", STAMP.pack(time.monotonic()))
    delay = ours.recv()
    follower.join()
    return delay, idle


def _follower(path, options, pipe):
    with lsm.open(path, **options) as db, db.changes(0, follow=True) as feed:
        started = time.process_time()
        assert not feed.wait(IDLE_SECONDS)
        pipe.send(100 * (time.process_time() - started) / IDLE_SECONDS)
        delays = []
        for _ in range(COMMITS):
            (sent,) = STAMP.unpack(next(feed).value)
            delays.append(time.monotonic() - sent)
        pipe.send(1000 * statistics.median(delays))
