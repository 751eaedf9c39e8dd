"""Several processes on one store. Each figure is wall time over the operations of all of them."""

import mmap
import multiprocessing
import random
import time

from bench.tools import (
    Row,
    anonymous_mib,
    batches,
    call_each,
    check,
    digit_keys,
    fresh,
    put_all,
    random_numbers,
    values,
)

ENGINES = ["snaplsm", "lmdb", "sqlite"]
TARGETS = {"put": 2, "get": 1.5, "mixed": 2, "increment": 1}
LABELS = {"put": "`put`", "get": "`get`", "mixed": "90% gets", "increment": "increment"}
ROWS = {
    f"{name} {count}": Row(f"{label}, {processes}", TARGETS[name] if count == 4 else 1)
    for count, processes in {1: "1 process", 4: "4 processes", 16: "16 processes"}.items()
    for name, label in LABELS.items()
} | {
    "synced 4": Row("synced `put`, 4 processes"),
    "memory 4": Row("memory that each of 4 processes adds for its puts", None, "MiB"),
}
COUNTERS = digit_keys(range(100))


def run(make_engine, scale):
    count = int(400_000 * scale)
    keys = digit_keys(random_numbers(count))
    pairs = list(zip(keys, values(count, 3), strict=True))
    for processes in (1, 4, 16):
        engine = make_engine(shared=True)
        engine.close()
        for name, figure in _phases(engine, processes, pairs):
            yield f"{name} {processes}", figure


def _phases(engine, processes, pairs):
    keys = [key for key, _ in pairs]
    wanted = fresh(random.Random(2).choices(keys, k=len(keys)))

    def timed(work, items):
        return _together(engine, work, batches(items, -(-len(items) // processes)))

    def mixed(share):
        get, put = engine.get, engine.put
        for number, key in enumerate(share):
            get(key) if number % 10 else put(key, key)

    seconds, memory = timed(lambda share: put_all(engine.put, share), pairs)
    yield "put", seconds
    yield "memory", memory
    engine.open()
    check(engine.get, keys, dict(pairs))
    engine.close()
    yield "get", timed(lambda share: call_each(engine.get, share), wanted * 3)[0]
    yield "mixed", timed(mixed, wanted)[0]
    counted = random.Random(4).choices(COUNTERS, k=len(keys) // 4)
    yield "increment", timed(lambda share: call_each(engine.increment, share), counted)[0]
    engine.open()
    assert sum(int(engine.get(key) or 0) for key in COUNTERS) == len(counted)
    engine.close()
    if processes == 4:
        synced = pairs[: len(pairs) // 200]
        yield "synced", timed(lambda share: put_all(engine.put_synced, share), synced)[0]


def _together(engine, work, shares):
    """Microseconds for each item, and the MiB that a process took on. Each opens the store."""
    context = multiprocessing.get_context("fork")
    gate = context.Barrier(len(shares))
    figures = memoryview(mmap.mmap(-1, 24 * len(shares))).cast("d")

    def run_share(number):
        engine.open()
        share = [item if type(item) is bytes else (item[0], item[1]) for item in shares[number]]
        memory = anonymous_mib()
        gate.wait()
        figures[3 * number] = time.monotonic()
        work(share)
        figures[3 * number + 1] = time.monotonic()
        figures[3 * number + 2] = anonymous_mib() - memory
        gate.wait()
        engine.close()

    workers = [context.Process(target=run_share, args=(n,)) for n in range(len(shares))]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
        assert worker.exitcode == 0
    elapsed = max(figures[1::3]) - min(figures[::3])
    return elapsed / sum(map(len, shares)) * 1e6, sum(figures[2::3]) / len(shares)
