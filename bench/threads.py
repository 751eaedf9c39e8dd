"""Beside other threads, and after a crash."""

import os
import random
import signal
import threading
import time

from bench.tools import (
    Row,
    batches,
    call_each,
    check,
    digit_keys,
    fresh,
    per_op,
    put_all,
    random_numbers,
    values,
)

ENGINES = ["snaplsm", "plyvel", "rocksdict"]
ROWS = {
    "recovery": Row("open after a kill, with 300,000 commits in the log", unit="ms"),
    "synced": Row("synced `put` from eight threads"),
    "warm": Row("warm `get` beside a thread of pure Python"),
    "cold": Row("cold `get` beside a thread of pure Python"),
    "uncached": Row("the same, with data several times the cache"),
}


def run(make_engine, scale):
    count = int(300_000 * scale)
    keys = digit_keys(random_numbers(count))
    pairs = list(zip(keys, values(count, 3), strict=True))
    wanted = fresh(random.Random(2).choices(keys, k=count))

    engine = make_engine()
    engine.close()
    if (child := os.fork()) == 0:
        engine.open()
        put_all(engine.put, pairs)
        os.kill(os.getpid(), signal.SIGKILL)
    os.waitpid(child, 0)
    yield "recovery", per_op(1000, engine.open)
    check(engine.get, keys, dict(pairs))
    engine.compact()

    shares = batches(pairs[: max(count // 40, 80)], max(count // 320, 10))
    yield "synced", per_op(sum(map(len, shares)), _in_threads, engine.put_synced, shares)
    engine.compact()
    engine.reopen()
    yield "cold", _beside_python(engine.get, wanted)
    call_each(engine.get, keys)
    yield "warm", _beside_python(engine.get, wanted)
    engine.options["cache_size"] = 20 * count
    engine.reopen()
    call_each(engine.get, keys[: count // 10])
    yield "uncached", _beside_python(engine.get, wanted)
    engine.close()


def _in_threads(put, shares):
    threads = [threading.Thread(target=put_all, args=(put, share)) for share in shares]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _beside_python(get, keys, seconds=2):
    """Reads until the keys or the time run out."""
    stop = []

    def spin():
        while not stop:
            sum(range(100))

    spinner = threading.Thread(target=spin)
    spinner.start()
    started, done = time.perf_counter(), 0
    for group in batches(keys, 20):
        call_each(get, group)
        done += len(group)
        if time.perf_counter() - started > seconds:
            break
    elapsed = time.perf_counter() - started
    stop.append(True)
    spinner.join()
    return elapsed / done * 1e6
