"""Disk use over time, write amplification and read latency, under different snapshots.

100,000 keys of 116 incompressible bytes are overwritten ten times; then every snapshot is released
and the store is left alone. The queue instead adds at one end and deletes at the other.
"""

import random
import time
from collections import deque
from functools import partial

from bench.engines import written_bytes
from bench.tools import Row, batches, call_each, per_op

ENGINES = ["snaplsm", "snaplsm-interval", "plyvel", "rocksdict", "lmdb"]
ROUNDS, IDLE_SECONDS, PAIR = 10, 5, 116

# A scenario loads `count` pairs and then writes as many in each round. After the load and after
# each round it yields a function that times a read.


def overwrites(engine, count, generator, *, long_snapshot=False, short_snapshots=0):
    keys = [generator.randbytes(16) for _ in range(count)]
    wanted = generator.choices(keys, k=count // 5)
    held = deque()

    def release():
        get, close, key, value = held.popleft()
        assert get(key) == value, "a snapshot shows a later write"
        close()

    for number in range(ROUNDS + 1):
        for at, batch in enumerate(batches([(key, generator.randbytes(100)) for key in keys])):
            engine.write_batch(batch)
            if short_snapshots and at % 10 == 0:
                held.append((*engine.snapshot(), *batch[0]))
                if len(held) > short_snapshots:
                    release()
        if long_snapshot and number == 0:
            held.append((*engine.snapshot(), *batch[0]))
        yield lambda: per_op(len(wanted), call_each, engine.get, wanted)
    while held:
        release()


def queue(engine, count, generator):
    def peek(_):
        assert engine.read_from(b"", 1)[0][0] == b"%016d" % (ROUNDS * count)

    for number in range(ROUNDS + 1):
        for at in range(number * count, (number + 1) * count):
            engine.put(b"%016d" % at, generator.randbytes(100))
            if number:
                engine.delete(b"%016d" % (at - count))
        yield lambda: per_op(20, call_each, peek, range(20))


SCENARIOS = {
    "no snapshot": overwrites,
    "one long snapshot": partial(overwrites, long_snapshot=True),
    "many short snapshots": partial(overwrites, short_snapshots=3),
    "delete-heavy queue": queue,
}
MEASURES = {
    "peak": ("peak disk over live data", "x"),
    "end": ("disk at the end", "x"),
    "amplification": ("write amplification", "x"),
    "read": ("read after the last round", "µs"),
}
ROWS = {
    f"{scenario}: {measure}": Row(f"{scenario}: {label}", None, unit)
    for scenario in SCENARIOS
    for measure, (label, unit) in MEASURES.items()
}


def run(make_engine, scale):
    for name, scenario in SCENARIOS.items():
        for row, figure in measure(make_engine(), scenario, int(100_000 * scale)).items():
            yield f"{name}: {row}", figure


def measure(engine, scenario, count, idle_seconds=IDLE_SECONDS):
    written, live = written_bytes(), PAIR * count
    sizes, figures = [], {}
    for number, time_a_read in enumerate(scenario(engine, count, random.Random(1))):
        sizes.append(engine.disk_bytes() / live)
        if number == ROUNDS:
            figures["read"] = time_a_read()
    for _ in range(idle_seconds):
        time.sleep(1)
        sizes.append(engine.disk_bytes() / live)
    engine.close()
    amplification = (written_bytes() - written) / (live * (ROUNDS + 1))
    return figures | {
        "peak": max(sizes),
        "end": sizes[-1],
        "amplification": amplification,
        "sizes": sizes,
    }
