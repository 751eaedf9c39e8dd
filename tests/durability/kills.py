"""Kills a writing process again and again, on one store.

Commit N writes N to a counter and to a row of keys, and appends to a tally: so the whole state
follows from the last commit's number, and a half or a doubled commit shows.
"""

import logging
import os
import signal
import subprocess
import sys
import time
from random import Random

import lsm
from tests.durability.disk import Intercepted, scratch, using
from tests.durability.power_cuts import explained
from tests.helpers import ROOT

ROWS, WIDTH = 50, 6
SMALL = {"memtable_size": 16 << 10, "table_size": 16 << 10, "epoch": 0.02}


def row(seq):
    return {b"%02d/%d" % (seq % ROWS, i): b"%d." % seq * (1 + seq % 40) for i in range(WIDTH)}


def write_commit(target, seq):
    for key, value in row(seq).items():
        target.put(key, value)
    if seq % 100 == 0:
        target.delete_range(b"tally", b"tallz")
    target.append(b"tally", b"%d," % seq)


def commit(db, **options):
    seq = db.seq + 1
    with db.batch(**options) as batch:
        write_commit(batch, seq)
    return seq


def state_after(seq):
    wanted = {k: v for n in range(max(1, seq - ROWS), seq + 1) for k, v in row(n).items()}
    if seq:
        wanted[b"tally"] = b"".join(b"%d," % n for n in range(max(1, seq // 100 * 100), seq + 1))
    return wanted


def check(view):
    seq = view.seq
    assert dict(view.scan()) == state_after(seq), f"this is not the state after commit {seq}"


def write_for_ever(path, receipts, seed):
    random, fd = Random(seed), os.open(receipts, os.O_WRONLY)
    logging.disable(logging.WARNING)
    print(flush=True)
    with using(Intercepted(mapped=False) if seed % 3 == 0 else lsm.disk.fs.system):
        db = lsm.open(path, background=bool(seed % 4), **SMALL)
    while True:
        os.pwrite(fd, b"%020d" % commit(db, sync=random.random() < 0.05), 0)
        if random.random() < 0.01:
            random.choice([db.compact, db.vacuum, lambda: db.create_snapshot("s", replace=True)])()


def run(seed, count=20):
    """Returns how many kills the store survived."""
    random = Random(seed)
    replay = f"replay: python -m tests.durability.torture kills --seed {seed}"
    with scratch() as root, explained(replay):
        path, receipts = root / "store", root / "receipts"
        receipts.write_bytes(b"0")
        lsm.open(path, gc="interval").close()
        for number in range(count):
            command = [sys.executable, "-m", __name__, path, receipts, str(seed * count + number)]
            with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as child:
                try:
                    before = receipts.read_bytes()
                    child.stdout.readline()
                    # Every fourth dies early, perhaps in recovery.
                    while number % 4 != 3 and receipts.read_bytes() == before:
                        assert child.poll() is None, "the writer failed"
                        time.sleep(0.002)
                    time.sleep(random.uniform(0, 0.01 if number % 4 == 3 else 0.08))
                finally:
                    child.kill()
            assert child.returncode == -signal.SIGKILL, "the writer failed"
            # Read-only, so that the next writer finds the store as this one left it.
            with lsm.open(path, read_only=True) as db:
                assert db.seq >= int(receipts.read_bytes()), "an acknowledged commit is lost"
                check(db)
                for name in {each.name for each in db.snapshots()} - {None}:
                    check(db.open_snapshot(name))
                db.verify()
    return count


if __name__ == "__main__":
    import lsm.api.db

    write_for_ever(sys.argv[1], sys.argv[2], int(sys.argv[3]))
