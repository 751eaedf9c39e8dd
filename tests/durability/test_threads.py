"""Writers, readers, snapshots and upkeep at once, moving money that must always add up."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

import lsm
from lsm.base.worker import Worker
from tests.durability.disk import scratch
from tests.helpers import eventually, key

ACCOUNTS, BALANCE, TRANSFERS = 60, 100, 200


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


def audit(pairs):
    balances = [int(value) for _, value in pairs]
    assert (len(balances), sum(balances)) == (ACCOUNTS, ACCOUNTS * BALANCE)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_every_snapshot_balances(gc, background):
    done = threading.Event()

    def write(seed):
        random = Random(seed)

        def transfer(tx):
            for account, change in zip(random.sample(range(ACCOUNTS), 2), (7, -7), strict=True):
                tx[key(account)] = b"%40d" % (int(tx[key(account)]) + change)

        for _ in range(TRANSFERS):
            db.transact(transfer)

    def read():
        with db.snapshot() as snapshot:
            first = list(snapshot.scan())
            audit(first)
            audit(db.scan(reverse=True))
            audit(enumerate(db.get_many(map(key, range(ACCOUNTS)))))
            assert [(name, snapshot[name]) for name, _ in first] == first

    def follow():
        with lsm.open(db.path, read_only=True) as reader:
            audit(reader.scan())

    def tidy():
        db.create_snapshot("named", replace=True)
        db.compact()
        db.vacuum()
        db.verify()
        audit(db.open_snapshot("named").scan())

    def repeat(work):
        work()
        while not done.wait(0.001):
            work()

    options = {"memtable_size": 4096, "table_size": 1024, "cache_size": 8192, "epoch": 0.01}
    with scratch() as root, lsm.open(root, gc=gc, background=background, **options) as db:
        db.ingest((key(account), b"%d" % BALANCE) for account in range(ACCOUNTS))
        with ThreadPoolExecutor(7) as pool:
            others = [pool.submit(repeat, work) for work in (read, read, follow, tidy)]
            try:
                list(pool.map(write, range(3)))
            finally:
                done.set()
            for other in others:
                other.result()
        assert db.seq == 1 + 3 * TRANSFERS
        audit(db.scan())


def test_a_worker_woken_by_two_threads_at_once_runs_once(monkeypatch):
    threads, ticks, start = [], set(), threading.Thread.start
    worker = Worker("test", lambda: None, lambda: ticks.add(threading.get_ident()), 0.001)

    def overtaken(thread):
        threads.append(thread)
        if len(threads) == 1:
            worker.wake()
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", overtaken)
    worker.wake()
    eventually(lambda: ticks and sum(thread.is_alive() for thread in threads) == 1)
    worker.stop()
    assert len(ticks) == 1
