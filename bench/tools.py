"""Seeded data, clocks and meters for the suites."""

import gc
import os
import random
import threading
import time
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    """Lower is better. `target` is how many times lower than the best peer's we aim to be."""

    label: str
    target: float | None = 1
    unit: str = "µs"
    rivals: set[str] | None = None  # if only some of the peers count


def digit_keys(numbers):
    return [b"%016d" % number for number in numbers]


def random_numbers(count, seed=1):
    return random.Random(seed).sample(range(10**8), count)


def values(count, seed, size=100):
    """Half of each repeats the other half."""
    generator = random.Random(seed)
    return [generator.randbytes(size // 2) * 2 for _ in range(count)]


def fresh(keys):
    """Copies that lie in memory in this order, so that the loop's own cache misses are few."""
    return [bytes(memoryview(key)) for key in keys]


def zipfian(population, count, seed):
    weights = list(accumulate(rank**-0.99 for rank in range(1, population + 1)))
    return random.Random(seed).choices(range(population), cum_weights=weights, k=count)


def batches(pairs, size=1000):
    return [pairs[at : at + size] for at in range(0, len(pairs), size)]


def per_op(count, work, *args):
    """Microseconds for each of `count` operations."""
    gc.collect()
    gc.freeze()  # or the collector would keep walking the benchmark's own lists
    started = time.perf_counter()
    work(*args)
    return (time.perf_counter() - started) / count * 1e6


def put_all(put, pairs):
    for key, value in pairs:
        put(key, value)


def call_each(function, arguments):
    for argument in arguments:
        function(argument)


def exhaust(iterator):
    for _ in iterator:
        pass


def check(get, keys, expected):
    for key in keys[:: max(1, len(keys) // 20_000)]:
        assert get(key) == expected.get(key), f"wrong value for {key!r}"


def stolen_seconds():
    """How long a virtual machine's cores have waited for their host."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def anonymous_mib():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) / 1024


class PeakMemory(threading.Thread):
    """Samples the process's anonymous memory."""

    def __init__(self):
        super().__init__(daemon=True)
        self.mib = 0
        self.start()

    def run(self):
        while True:
            self.mib = max(self.mib, anonymous_mib())
            time.sleep(0.05)
