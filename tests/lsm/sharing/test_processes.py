"""Shared stores in real processes: forked, spawned, stopped, and under gunicorn."""

import http.client
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain

import pytest

import lsm
from tests.durability.disk import Intercepted, using
from tests.helpers import ROOT, TINY, eventually, key, output_of


@contextmanager
def child(work):
    """A forked process, which is killed at the end."""
    if (pid := os.fork()) == 0:
        try:
            work()
        finally:
            os._exit(1)
    try:
        yield pid
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def until_stopped(pid):
    assert os.WIFSTOPPED(os.waitpid(pid, os.WUNTRACED)[1])


def stop_here():
    os.kill(os.getpid(), signal.SIGSTOP)


def create_and_write(path, number):
    with lsm.open(path, shared=True) as db:
        return db.keyspace("each", keys="int").put(number, b"")


def test_processes_race_to_create_come_and_go(path, open_db):
    with ProcessPoolExecutor(6, multiprocessing.get_context("fork")) as pool:
        seqs = sorted(pool.map(create_and_write, [path] * 60, range(60)))
    assert seqs == list(range(1, 61))
    assert list(open_db().keyspace("each")) == list(range(60))


def drain(queue):
    taken = []
    while True:
        try:
            taken.append(queue.popitem()[0])
        except KeyError:
            return taken, queue._db.setdefault(b"first", b"%d" % os.getpid())


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_each_item_is_popped_once(open_db, method):
    queue = open_db(shared=True, memtable_size=16384).keyspace("queue", keys="int")
    queue.update(dict.fromkeys(range(600), b""))
    with ProcessPoolExecutor(3, multiprocessing.get_context(method)) as pool:
        shares, firsts = zip(*pool.map(drain, [queue] * 3), strict=True)
    assert (sorted(chain(*shares)), len(set(firsts))) == (list(range(600)), 1)


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"])
def test_a_forked_child_goes_on_with_the_handle_but_not_with_what_was_open(path, fork):
    program = f"""
        import ctypes, warnings
        warnings.simplefilter("ignore")
        db = lsm.open(sys.argv[1], shared=True)
        names = db.keyspace("names", keys="str")
        names["parent"] = b""
        snapshot, batch, tx, scan = db.snapshot(), db.batch(), db.transaction(), names.scan()
        if {fork}() == 0:
            names.put("child", b"", sync=True)
            for call in (snapshot.get, batch.delete, tx.get, lambda _: next(scan)):
                try:
                    call(b"k")
                except lsm.Error as error:
                    print("fork" in str(error), end=" ", flush=True)
            db.close()
            os._exit(0)
        os.wait()
        print(list(names), len(db.snapshots()))
    """
    assert output_of(program, path) == "True True True True ['child', 'parent'] 3"


def test_a_slow_transaction_does_not_starve(open_db):
    db = open_db(shared=True)

    def hammer():
        while True:
            db[b"hot"] = b""

    def slow(tx):
        tx.get(b"hot")
        time.sleep(0.02)
        tx[b"done"] = b""

    with child(hammer), child(hammer):
        eventually(lambda: db.seq > 100)
        db.transact(slow)
    assert b"done" in db


def test_a_stopped_idle_process_holds_nobody_up(open_db, path):
    def idle():
        db = lsm.open(path, shared=True)
        db[b"theirs"] = b""
        with db.snapshot():
            stop_here()

    with child(idle) as pid:
        until_stopped(pid)
        db = open_db(shared=True, timeout=1, **TINY)
        for n in range(500):
            db[key(n)] = bytes(100)
        db.compact()
        assert [(each.pid, each.seq) for each in db.snapshots()] == [(pid, 1)]
    assert db.snapshots() == []


@pytest.mark.parametrize(
    ("call", "work"), [("write_at", lambda db: db.put(b"k", b"v")), ("rename", lsm.DB.flush)]
)
def test_a_process_that_stops_at_work_keeps_its_lock_until_it_dies(open_db, path, call, work):
    db = open_db(shared=True, timeout=1)
    db[b"first"] = b""

    def stop_at_work():
        with using(
            Intercepted(lambda name, *_: stop_here() if name == call else None, mapped=False)
        ):
            work(lsm.open(path, shared=True, background=False))

    with child(stop_at_work) as pid:
        until_stopped(pid)
        with pytest.raises(lsm.LockedError, match=f"process {pid}"):
            work(db)
        assert dict(db) == {b"first": b""}
    work(db)


def test_the_refusal_names_the_other_process(open_db, path):
    with child(lambda: (lsm.open(path), stop_here())) as pid:
        until_stopped(pid)
        with pytest.raises(lsm.LockedError, match=f"in process {pid}"):
            open_db(shared=True)


def test_an_unclosed_handle_writes_until_the_end(open_db, path):
    db = open_db(shared=True)
    program = """
        import atexit
        atexit.register(lambda: db.put(b"late", b""))
        db = lsm.open(sys.argv[1], shared=True)
        db[b"early"] = b""
    """
    output_of(program, path)
    assert list(db) == [b"early", b"late"]


def test_gunicorn_counts_every_request_across_a_reload(path, open_db):
    listener = socket.create_server(("127.0.0.1", 0))
    command = [sys.executable, "-m", "gunicorn", "--workers", "3", "--preload"]
    command += ["--bind", f"fd://{listener.fileno()}", f"examples.web_counter:create_app('{path}')"]

    def visit(number):
        if number == 300:
            server.send_signal(signal.SIGHUP)
        connection = http.client.HTTPConnection(*listener.getsockname(), timeout=60)
        try:
            connection.request("GET", "/page")
            return int(connection.getresponse().read().split()[3])
        finally:
            connection.close()

    options = {"cwd": ROOT, "pass_fds": [listener.fileno()], "stderr": subprocess.PIPE}
    options["env"] = {**os.environ, "HOME": str(path.parent)}  # where it may leave a socket
    with listener, subprocess.Popen(command, **options) as server:
        try:
            with ThreadPoolExecutor(4) as pool:
                counts = list(pool.map(visit, range(600)))
                boots = 0
                while boots < 6:  # the load goes on until the new workers have taken over
                    more = pool.map(visit, range(20))
                    boots += b"Booting worker" in (line := server.stderr.readline())
                    assert line and b"Traceback" not in line
                    counts += more
                counts += pool.map(visit, range(100))
        finally:
            server.terminate()
            log = server.stderr.read()
    assert b"Traceback" not in log
    assert sorted(counts) == list(range(1, len(counts) + 1))
    assert open_db().keyspace("visits")["/page"] == len(counts)
