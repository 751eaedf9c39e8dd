"""Threads, a signal handler and finalizers all use one store at once, beside its upkeep.

It takes over the process's timer and collector, so run it in a process of its own.
"""

import argparse
import faulthandler
import gc
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from itertools import count
from random import Random

import lsm
from tests.durability.disk import scratch
from tests.interleaving.stage import is_refusal

OPTIONS = {"memtable_size": 4 << 10, "table_size": 4 << 10, "epoch": 0.01}
ACCOUNTS = [b"account/%d" % n for n in range(8)]
BALANCE = 100
THREADS = 3
LITTERING = 0.01  # the share of collections that run a finalizer
PATIENCE = 30  # seconds for one round of the main thread, under a sanitizer too


def fail(error):
    """At once: after one fault the rest of the run would tell nothing, and might hang."""
    signal.setitimer(signal.ITIMER_REAL, 0)
    gc.disable()
    traceback.print_exception(error)
    sys.stderr.flush()
    os._exit(1)


def check_balances(pairs):
    balances = [int(value) for _, value in pairs]
    assert len(balances) == len(ACCOUNTS), f"accounts are missing: {balances}"
    assert sum(balances) == BALANCE * len(ACCOUNTS), f"the balances do not add up: {balances}"


class Litter:
    """Garbage that only the collector frees, in whichever thread and at whatever line it runs."""

    def __init__(self, on_free):
        self.on_free, self.cycle = on_free, self

    def __del__(self):
        self.on_free()


class Storm:
    def __init__(self, db, seed):
        self.db, self.random = db, Random(seed)
        self.over = False
        self.numbers = count()
        # Appending is one step, which `+= 1` is not.
        self.increments, self.marks, self.receipts, self.reentries = [], [], [], []
        self.running = set()  # each a thread, and what has re-entered it
        self.writes = self.transfer, self.increment, self.mark, self.put, self.put
        self.chores = self.ingest, db.flush, db.compact, db.vacuum, self.name, self.keyspace
        db.update({b"counter": b"0"} | dict.fromkeys(ACCOUNTS, b"%d" % BALANCE))

    def transfer(self):
        def move(transaction):
            for account, change in zip(pair, (-1, 1), strict=True):
                transaction[account] = b"%d" % (int(transaction[account]) + change)

        pair = self.random.sample(ACCOUNTS, 2)
        self.db.transact(move)

    def increment(self):
        def add(transaction):
            transaction[b"counter"] = b"%d" % (int(transaction[b"counter"]) + 1)

        self.db.transact(add)
        self.increments.append(None)

    def mark(self):
        self.db.append(b"marks", b".")
        self.marks.append(None)

    def put(self):
        key = b"receipt/%d" % next(self.numbers)
        self.receipts.append((key, self.db.put(key, key * 8, sync=self.random.random() < 0.2)))

    def ingest(self):
        key = b"receipt/%d" % next(self.numbers)
        self.receipts.append((key, self.db.ingest([(key, key * 8)])))

    def name(self):
        self.db.create_snapshot(name := f"{next(self.numbers)}")
        with self.db.open_snapshot(name) as snapshot:
            check_balances(snapshot.scan(prefix=b"account/"))
        self.db.drop_snapshot(name)

    def keyspace(self):
        self.db.keyspace(name := f"{next(self.numbers)}").put(b"key", b"value", ttl=0.01)
        self.db.drop_keyspace(name)

    def read(self):
        least = len(self.increments)
        assert int(self.db[b"counter"]) >= least, "an increment was lost"
        check_balances(self.db.scan(prefix=b"account/"))
        for key, _ in self.receipts[-1:]:
            assert self.db.get(key) == key * 8, f"{key} was lost"

    def reenter(self, source):
        # A handler may interrupt a finalizer and the reverse, but neither piles up on itself.
        entry = threading.get_ident(), source
        if entry in self.running:
            return
        self.running.add(entry)
        try:
            if not self.over:
                self.read()
                self.reentries.append((source, self.try_write()))
        except Exception as error:
            fail(error)
        finally:
            self.running.remove(entry)

    def try_write(self):
        choices = self.writes if self.random.random() < 0.95 else (self.ingest, self.db.flush)
        try:
            self.random.choice(choices)()
        except Exception as error:
            if not is_refusal(error):
                raise
            return "refused"
        return "made"

    def on_signal(self, *_):
        self.reenter("handler")
        if not self.over:  # only now, or a slow handler would leave its thread no time
            signal.setitimer(signal.ITIMER_REAL, self.random.uniform(1e-5, 2e-3))

    def on_collection(self, phase, _):
        """Litter at a random collection, which frees it: so it falls on the store's threads too."""
        if phase == "start" and self.random.random() < LITTERING:
            Litter(lambda: self.reenter("finalizer"))

    def work(self, deadline):
        while time.monotonic() < deadline:
            if threading.current_thread() is threading.main_thread():
                faulthandler.dump_traceback_later(PATIENCE, exit=True)
            self.random.choice(self.writes if self.random.random() < 0.9 else self.chores)()
            self.read()

    def blow(self, seconds):
        deadline = time.monotonic() + seconds
        threads = [threading.Thread(target=self.work, args=[deadline]) for _ in range(THREADS)]
        gc.callbacks.append(self.on_collection)
        gc.set_threshold(1)
        signal.signal(signal.SIGALRM, self.on_signal)
        for thread in threads:
            thread.start()
        self.on_signal()
        self.work(deadline)
        for thread in threads:
            thread.join()
        self.calm()

    def calm(self):
        self.over = True
        signal.setitimer(signal.ITIMER_REAL, 0)
        gc.callbacks.remove(self.on_collection)
        gc.set_threshold(700)
        while self.running:  # a finalizer on one of the store's threads
            time.sleep(0.001)

    def check(self, db):
        check_balances(db.scan(prefix=b"account/"))
        assert int(db[b"counter"]) == len(self.increments), "the counter is not the increments"
        assert len(db.get(b"marks", b"")) == len(self.marks), "the marks are not the appends"
        wanted = {key: key * 8 for key, _ in self.receipts}
        assert dict(db.scan(prefix=b"receipt/")) == wanted, "the receipts are not the puts"
        assert len({seq for _, seq in self.receipts}) == len(wanted), "commits share a number"
        assert db.keyspaces() == []
        db.verify()


class Complaints(logging.Handler):
    def handle(self, record):
        if record.levelno >= logging.ERROR:
            fail(record.exc_info[1] if record.exc_info else AssertionError(record.getMessage()))


def run(path, seconds, seed):
    db = lsm.open(path, **OPTIONS)
    storm = Storm(db, seed)
    storm.blow(seconds)
    faulthandler.dump_traceback_later(PATIENCE + seconds, exit=True)
    storm.check(db)
    last = db.seq
    with lsm.open(path, read_only=True) as reader:  # from the log, as after a kill
        storm.check(reader)
    db.close()
    with lsm.open(path) as db:
        assert db.seq == last
        storm.check(db)
    tally = Counter(storm.reentries)
    print(f"{last:,} commits")
    for source in ("handler", "finalizer"):
        made, refused = tally[source, "made"], tally[source, "refused"]
        print(f"re-entrant writes from a {source}: {made:,} made, {refused:,} refused")
        assert made, f"no {source} got to write"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the choices, not of the timing")
    arguments = parser.parse_args()
    with scratch() as root:
        # The child leaves abruptly when it fails, and the parent then removes its files.
        if child := os.fork():
            raise SystemExit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        faulthandler.enable()
        sys.unraisablehook = threading.excepthook = lambda event: fail(event.exc_value)
        logging.getLogger("lsm").addHandler(Complaints())
        try:
            run(root / "store", arguments.seconds, arguments.seed)
        except BaseException as error:
            fail(error)
        sys.stdout.flush()
        os._exit(0)


if __name__ == "__main__":
    main()
