"""Kills one of four writers of a shared store, again and again, while the others go on.

Transaction N writes what commit N of `kills` does. Each writer also numbers puts of its own. Half
the writers kill themselves at a chosen call to the disk, and so within a commit or within upkeep.
"""

import logging
import mmap
import os
import signal
import time
import traceback
from itertools import count as counting
from random import Random

import lsm
from tests.durability.disk import CHANGES, WRITES, Intercepted, scratch, using
from tests.durability.kills import SMALL, state_after, write_commit
from tests.durability.power_cuts import explained

WRITERS = 4
PATIENCE = 60


def next_transaction(tx):
    number = int(tx.get(b"last", 0)) + 1
    tx.put(b"last", b"%d" % number)
    write_commit(tx, number)
    return number


def check(view):
    """Returns the number of the last transaction."""
    last = int(view.get(b"last", 0))
    wanted = state_after(last) | ({b"last": b"%d" % last} if last else {})
    assert dict(view.scan()) == wanted, f"this is not the state after transaction {last}"
    return last


def fatal_disk(random):
    """It dies before a call, after one, or with a write half done."""
    fatal, calls = random.choice(sorted(CHANGES - {"link", "mkdir"})), counting()
    at, late, doomed = random.randrange(200 if fatal in WRITES else 6), random.random() < 0.5, []

    def before(name, *arguments):
        is_due = name == fatal and next(calls) == at
        if is_due and name in WRITES:
            fd, data, offset = arguments
            os.pwrite(fd, bytes(data)[: None if late else 20], offset)
        elif is_due and late:
            doomed.append(name)
            return
        if is_due or doomed:
            os.kill(os.getpid(), signal.SIGKILL)

    return Intercepted(before, mapped=False)


def write_for_ever(path, receipts, place, seed):
    random = Random(seed)
    with using(fatal_disk(random) if random.random() < 0.5 else lsm.disk.fs.system):
        db = lsm.open(path, shared=True, background=random.random() < 0.75, **SMALL)
    own = db.keyspace("own", keys="int", values="json")
    upkeep = [
        db.compact,
        db.vacuum,
        lambda: db.create_snapshot("s", replace=True),
        lambda: db.keyspace("loaded").ingest({b"by": b"%d" % place}),
        lambda: check(db.snapshot()),
    ]
    for number in counting(own.get(place, 0) + 1):
        receipts[2 * place] = db.transact(next_transaction, sync=random.random() < 0.05)
        own[place] = number
        receipts[2 * place + 1] = number
        if random.random() < 0.02:
            random.choice(upkeep)()


class Writers:
    def __init__(self, path, seed):
        self.path, self.seeds = path, counting(seed << 20)
        self.receipts = memoryview(mmap.mmap(-1, 16 * WRITERS)).cast("q")
        self.pids = {}

    def start(self, place):
        seed = next(self.seeds)
        if pid := os.fork():
            self.pids[place] = pid
            return
        try:
            logging.disable(logging.WARNING)
            write_for_ever(self.path, self.receipts, place, seed)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def bury(self, place, *, kill):
        """Whether the writer is dead."""
        if kill:
            os.kill(self.pids[place], signal.SIGKILL)
        pid, status = os.waitpid(self.pids[place], 0 if kill else os.WNOHANG)
        if pid:
            del self.pids[place]
            assert os.waitstatus_to_exitcode(status) == -signal.SIGKILL, "a writer failed"
        return bool(pid)

    def check(self, db):
        receipts = self.receipts.tolist()
        with db.snapshot() as view:
            assert check(view) >= max(receipts[::2]), "an acknowledged transaction is lost"
            own = dict(view.keyspace("own"))
        assert all(own.get(n, 0) >= put for n, put in enumerate(receipts[1::2])), "a put is lost"


def run(seed, count=100):
    """Returns how many kills the store survived."""
    random, kills = Random(seed), 0
    replay = f"replay: python -m tests.durability.torture shared-kills --seed {seed}"
    with scratch() as root, explained(replay):
        path, writers = root / "store", Writers(root / "store", seed)
        with lsm.open(path, gc=random.choice(["interval", "watermark"])) as db:
            db.keyspace("own", keys="int", values="json")
        try:
            with lsm.open(path, read_only=True, shared=True) as reader:
                while kills < count:
                    kills += _one_round(writers, random, count - kills)
                    writers.check(reader)
        finally:
            for place in list(writers.pids):
                writers.bury(place, kill=True)
        with lsm.open(path, shared=bool(seed % 2)) as db:
            writers.check(db)
            for name in {each.name for each in db.snapshots()} - {None}:
                check(db.open_snapshot(name))
            db.verify()
    return kills


def _one_round(writers, random, most):
    """Waits for the living to get on, and kills one, or now and then all."""
    for place in set(range(WRITERS)) - set(writers.pids):
        writers.start(place)
    before, deadline = max(writers.receipts[::2]), time.monotonic() + PATIENCE
    while max(writers.receipts[::2]) == before:
        if any(writers.bury(place, kill=False) for place in list(writers.pids)):
            return 1
        assert time.monotonic() < deadline, "a dead writer holds the others up"
        time.sleep(0.001)
    time.sleep(random.uniform(0, 0.04))
    if any(writers.bury(place, kill=False) for place in list(writers.pids)):
        return 1
    victims = random.sample(range(WRITERS), min(most, WRITERS if random.random() < 0.05 else 1))
    return sum(writers.bury(place, kill=True) for place in victims)
