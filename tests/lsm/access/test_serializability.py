"""Random concurrent histories, replayed one at a time on a dict.

A transaction that writes must have read what it would at its place in commit order. One that only
reads must have read the state after some commit during its life.
"""

import multiprocessing
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain, islice

import pytest

import lsm

KEYS = [bytes([letter]) for letter in b"abcdefghijkl"]
STEPS = ["get"] * 4 + ["scan"] * 2 + ["put"] * 3 + ["delete", "append", "delete_range"]


@dataclass
class Record:
    earliest: int
    steps: list = field(default_factory=list)  # each with its result
    seq: int | None = None  # stays None if it lost

    @property
    def writes(self):
        return any(step[0] not in ("get", "scan") for step, _ in self.steps)


def random_step(rng):
    name = rng.choice(STEPS)
    if name in ("get", "delete"):
        return name, rng.choice(KEYS)
    if name in ("put", "append"):
        return name, rng.choice(KEYS), rng.randbytes(4)
    bounds = sorted(rng.sample(KEYS, 2))
    return (name, *bounds, rng.random() < 0.5, rng.randint(1, 5))[: 5 if name == "scan" else 3]


def on_store(tx, name, *arguments):
    if name == "scan":
        start, stop, reverse, limit = arguments
        return list(islice(tx.scan(start, stop, reverse=reverse), limit))
    return getattr(tx, name)(*arguments)


def on_dict(state, name, key, other=None, reverse=False, limit=None):
    if name == "get":
        return state.get(key)
    if name == "scan":
        return sorted(((k, v) for k, v in state.items() if key <= k < other), reverse=reverse)[
            :limit
        ]
    if name == "put":
        state[key] = other
    elif name == "append":
        state[key] = state.get(key, b"") + other
    else:
        for each in [key] if name == "delete" else [k for k in state if key <= k < other]:
            state.pop(each, None)
    return None


def agrees(record, state):
    results = [on_dict(state, *step) for step, _ in record.steps]
    return results == [result for _, result in record.steps]


def anomalies(records, db):
    won = [record for record in records if record.seq is not None]
    writers = sorted((record for record in won if record.writes), key=lambda record: record.seq)
    assert [record.seq for record in writers] == list(range(1, db.seq + 1))
    states, wrong = [{}], []
    for record in writers:
        states.append(dict(states[-1]))
        if not agrees(record, states[-1]):
            wrong.append(record)
    assert dict(db) == states[-1]
    for record in won:
        during = states[record.earliest : record.seq + 1]
        if not record.writes and not any(agrees(record, state) for state in during):
            wrong.append(record)
    return wrong


def client(db, rng, isolation, count, records):
    """Yields wherever another client may have a turn."""
    for _ in range(count):
        record = Record(db.seq)
        records.append(record)
        if rng.random() < 0.02:
            step = "put", rng.choice(KEYS), rng.randbytes(4)
            record.steps, record.seq = [(step, None)], db.ingest([step[1:]])
            continue
        tx = db.transaction(isolation)
        for _ in range(rng.randint(1, 5)):
            step = random_step(rng)
            record.steps.append((step, on_store(tx, *step)))
            yield
        if rng.random() < 0.02:
            db.compact()
        try:
            record.seq = tx.commit()
        except lsm.ConflictError:
            assert record.writes


def interleave(db, seed, isolation):
    rng, records = random.Random(seed), []
    clients = [client(db, rng, isolation, 150, records) for _ in range(4)]
    while clients:
        chosen = rng.choice(clients)
        if next(chosen, "done"):
            clients.remove(chosen)
    assert 50 < sum(record.seq is None for record in records) < 450
    return records


@pytest.mark.parametrize(("gc", "seed"), [("watermark", 0), ("interval", 1)])
def test_interleaved_histories_are_serializable(open_db, gc, seed):
    db = open_db(gc=gc, memtable_size=8192)
    assert anomalies(interleave(db, seed, "serializable"), db) == []


def test_the_check_finds_the_anomalies_of_snapshot_isolation(db):
    wrong = anomalies(interleave(db, 0, "snapshot"), db)
    assert wrong
    assert all(record.writes for record in wrong)


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_threaded_histories_are_serializable(open_db, gc):
    db, records = open_db(gc=gc, memtable_size=8192, background=True, epoch=0.01), []

    def run(seed):
        for _ in client(db, random.Random(seed), "serializable", 200, records):
            time.sleep(0)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(run, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert any(record.seq is None for record in records)
    assert anomalies(records, db) == []


def test_histories_of_several_handles_are_serializable(open_db):
    handles = [open_db(shared=True, gc="interval", memtable_size=2048) for _ in range(4)]
    rng, records = random.Random(2), []
    clients = [client(db, rng, "serializable", 150, records) for db in handles]
    while clients:
        if next(chosen := rng.choice(clients), "done"):
            clients.remove(chosen)
    assert 50 < sum(record.seq is None for record in records) < 450
    assert anomalies(records, handles[0]) == []


def records_of_a_process(db, seed):
    records = []
    for _ in client(db, random.Random(seed), "serializable", 300, records):
        time.sleep(0)
    return records


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_histories_of_several_processes_are_serializable(open_db, gc):
    db = open_db(shared=True, gc=gc, memtable_size=8192, background=True, epoch=0.01)
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        records = list(chain(*pool.map(records_of_a_process, [db] * 4, range(4))))
    assert any(record.seq is None for record in records)
    assert anomalies(records, db) == []
