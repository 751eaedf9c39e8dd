"""Typed keys and values, and start-up. rocksdict is in its default mode, which pickles values."""

import os
import random
import resource
import statistics
import subprocess
import sys
import tempfile

from bench.tools import Row, call_each, check, exhaust, per_op, put_all, values

ENGINES = ["snaplsm", "rocksdict"]
OPERATIONS = ("put", "get", "scan")
TARGETS = {"msgpack": {"put": 4, "get": 3}, "json": {"put": 1.3, "get": 1.3}}
ROUNDS = 3

ROWS = {}
for op in OPERATIONS:
    ROWS[f"bytes {op}"] = Row(f"bytes keys: {op}", None)
    ROWS[f"tuple {op}"] = Row(f'`("user", 123)` keys: {op}', None)
    ROWS[f"ratio {op}"] = Row(f"tuple / bytes: {op}, to be at most 2.5", None, "times")
for codec, targets in TARGETS.items():
    for op in OPERATIONS:
        ROWS[f"{codec} {op}"] = Row(f'a small dict as `"{codec}"`: {op}', targets.get(op))
ROWS["start"] = Row("start Python, import, open and close", 33 / 80, "ms of CPU")

PROGRAMS = {
    "snaplsm": "import lsm, sys; lsm.open(sys.argv[1]).close()",
    "rocksdict": "import rocksdict, sys; rocksdict.Rdict(sys.argv[1]).close()",
}


def run(make_engine, scale):
    engine = make_engine()
    name = type(engine).__name__.lower()
    engine.close()
    count = max(int(200_000 * scale), 10)
    numbers = random.Random(1).sample(range(count), count)
    records = [(f"user:{number}", _record(number)) for number in numbers]
    if name == "snaplsm":
        yield from _keys(make_engine, numbers)
        for codec in TARGETS:
            rounds = [_ours(make_engine, records, "str", codec) for _ in range(ROUNDS)]
            yield from _medians(codec, rounds).items()
    else:
        rounds = [_pickled(f"{engine.path}-{number}", records) for number in range(ROUNDS)]
        for codec in TARGETS:
            yield from _medians(codec, rounds).items()
    yield "start", start_up(PROGRAMS[name], f"{engine.path}-start")


def _record(number):
    return {
        "id": number,
        "name": f"user {number}",
        "email": f"user{number}@example.com",
        "score": number / 7,
        "active": number % 3 > 0,
        "tags": ["a", "b"],
    }


def _keys(make_engine, numbers):
    contents = values(len(numbers), 3)
    plain = list(zip((b"user%08d" % number for number in numbers), contents, strict=True))
    typed = list(zip((("user", number) for number in numbers), contents, strict=True))
    rounds = [
        (_ours(make_engine, plain, "bytes", "bytes"), _ours(make_engine, typed, "tuple", "bytes"))
        for _ in range(ROUNDS)
    ]
    figures = _medians("bytes", [each[0] for each in rounds])
    figures |= _medians("tuple", [each[1] for each in rounds])
    yield from figures.items()
    for op in OPERATIONS:
        yield f"ratio {op}", figures[f"tuple {op}"] / figures[f"bytes {op}"]


def _ours(make_engine, pairs, keys, codec):
    engine = make_engine()
    space = engine.db.keyspace("space", keys=keys, values=codec)
    figures = _measure(space.put, space.get, space.scan, pairs)
    engine.close()
    return figures


def _pickled(path, pairs):
    from rocksdict import Rdict

    db = Rdict(path)
    figures = _measure(db.__setitem__, db.get, db.items, pairs)
    db.close()
    return figures


def _measure(put, get, scan, pairs):
    wanted = [key for key, _ in random.Random(2).choices(pairs, k=len(pairs))]
    figures = {
        "put": per_op(len(pairs), put_all, put, pairs),
        "get": per_op(len(wanted), call_each, get, wanted),
    }
    exhaust(scan())  # the first sorts the memtable, which would hide the cost of decoding
    figures["scan"] = per_op(len(pairs), lambda: exhaust(scan()))
    check(get, wanted, dict(pairs))
    return figures


def _medians(label, rounds):
    return {f"{label} {op}": statistics.median(each[op] for each in rounds) for op in OPERATIONS}


def start_up(program, path, runs=15):
    """The fewest milliseconds of CPU, with bytecode cached as it is in an installed package."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        times = []
        for _ in range(runs):
            before = _children_seconds()
            subprocess.run([sys.executable, "-c", program, path], check=True, env=environment)
            times.append(_children_seconds() - before)
    return 1000 * min(times)


def _children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
