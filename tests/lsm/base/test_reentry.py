"""Calls made from within other calls, as signal handlers, finalizers and callbacks make them."""

import logging
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import lsm
from lsm.base.locks import Lock, Rank, when_unlocked
from tests.durability.disk import Intercepted, using
from tests.helpers import eventually, key, output_of


@pytest.fixture
def trapped(open_db):
    """Opens a store in which `traps[call, suffix]` runs once, ahead of that call to the disk."""
    traps = {}

    def before(name, *arguments):
        suffix = arguments[0].rpartition(".")[2] if isinstance(arguments[0], str) else ""
        traps.pop((name, suffix), lambda: None)()

    def trapped(**options):
        with using(Intercepted(before)):
            return open_db(**options), traps

    yield trapped
    assert not traps


def as_killed(db, open_db, tmp_path):
    return open_db(shutil.copytree(db.path, tmp_path / "killed"))


def refusal_of(call, refusals):
    def attempt():
        with pytest.raises(lsm.ReentrantCallError) as caught:
            call()
        refusals.append(caught.value)

    return attempt


def test_a_write_within_the_start_of_a_segment_is_refused(trapped, open_db, tmp_path):
    (db, traps), refusals = trapped(), []
    traps["create", "log"] = refusal_of(lambda: db.put(b"inner", b""), refusals)
    assert db.put(b"outer", b"") == 1
    assert isinstance(refusals[0], lsm.Error) and isinstance(refusals[0], RuntimeError)
    assert list(as_killed(db, open_db, tmp_path)) == [b"outer"]


def test_a_write_within_the_commit_of_an_ingest_is_refused(trapped, open_db, tmp_path):
    db, traps = trapped()
    traps["rename", "tmp"] = refusal_of(lambda: db.put(b"inner", b""), [])
    assert (db.ingest({b"outer": b""}), db.put(b"after", b"")) == (1, 2)
    assert list(as_killed(db, open_db, tmp_path)) == [b"after", b"outer"]


@pytest.mark.parametrize("moment", [("create", "table"), ("rename", "tmp"), ("unlink", "log")])
def test_writes_within_a_flush_work(trapped, open_db, tmp_path, moment):
    db, traps = trapped(memtable_size=1024)
    db[b"outer"] = b""
    traps[moment] = lambda: [db.put(key(n), bytes(600)) for n in range(2)]
    if moment[0] == "create":  # a name is changing, so the new log must not need that lock
        traps[moment] = lambda: db.put(key(0), bytes(600))
    db.flush()
    assert as_killed(db, open_db, tmp_path).seq == db.seq > 1


def test_a_synced_write_within_a_sync_works(trapped):
    db, traps = trapped()
    db[b"outer"] = b""
    traps["sync", ""] = lambda: db.put(b"inner", b"", sync=True)
    db.sync()
    assert (db.seq, db.stats().syncs) == (2, 2)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("moment", [("sync", ""), ("create", "table"), ("rename", "tmp")])
def test_close_from_within_takes_effect(trapped, open_db, moment, background):
    db, traps = trapped(background=background, epoch=1000)
    db[b"k"] = b"v"
    traps[moment] = db.close
    try:
        db.sync()
        db.flush()
    except lsm.ClosedError:
        pass
    assert db.closed
    assert dict(open_db()) == {b"k": b"v"}


def test_a_log_handler_may_write(open_db):
    class ToStore(logging.Handler):
        def emit(self, record):
            db.put(b"warning", record.getMessage().encode())
            db.flush()

    db, handler = open_db(memtable_size=1024), ToStore()
    logging.getLogger("lsm").addHandler(handler)
    try:
        with db.snapshot():
            for n in range(300):
                db[b"k"] = bytes(200 + n)
    finally:
        logging.getLogger("lsm").removeHandler(handler)
    assert b"alone holds" in db[b"warning"]


def test_a_finalizer_in_the_same_garbage_as_its_store_may_write(path):
    source = """
        import gc
        class Cache:
            def __del__(self):
                self.db[b"k"] = b"saved"
        db = lsm.open(sys.argv[1])
        cache = Cache()
        cache.db, cache.cycle = db, cache
        del db, cache
        gc.collect()
        print(lsm.open(sys.argv[1])[b"k"].decode())
    """
    assert output_of(source, path) == "saved"


def test_a_commit_from_the_clock_cannot_slip_past_a_transaction(open_db):
    def clock():
        while intrusions:
            intrusions.pop()()
        return 1000.0

    intrusions = []
    db = open_db(clock=clock)
    tx = db.transaction()
    tx[b"n"] = tx.get(b"n", b"") + b"a"
    intrusions.append(lambda: db.put(b"n", b"b"))
    with pytest.raises(lsm.ConflictError):
        tx.commit()


def test_a_key_that_is_renewed_in_time_is_never_absent(open_db, clock):
    def late_clock():
        if renewals:
            renewals.pop()()
            clock.advance(20)
        return clock()

    renewals = []
    db = open_db(clock=late_clock)
    db.put(b"lease", b"first", ttl=10)
    renewals.append(lambda: db.put(b"lease", b"second", ttl=100))
    assert db.get(b"lease") == b"second"


def test_a_flush_during_the_choice_of_a_merge_does_not_revive_a_key(open_db, clock):
    def flushing_clock():
        if armed and db._backend.compactor.merge_lock.is_mine():
            armed.clear()
            db._backend.scheduler.flush()
        return clock()

    armed = []
    db = open_db(clock=flushing_clock)
    db.put(b"k", b"base", ttl=60)
    db.flush()
    db.append(b"k", b"+")
    clock.advance(100)
    db._store.retention.note_time()
    armed.append(True)
    db._backend.planner.step(idle=False)
    assert not armed
    assert db.get(b"k") is None


def test_a_write_that_a_refresh_overtakes_is_still_refused(db, path):
    source = """
        import time
        def clock():
            while pending:
                pending.pop()()
            return time.time()
        pending = []
        reader = lsm.open(sys.argv[1], read_only=True, clock=clock)
        pending.append(reader.refresh)
        try:
            reader.append(b"k", b"v")
        except lsm.ReadOnlyError:
            print("refused")
    """
    assert output_of(source, path, env={"PYTHONMALLOC": "debug"}) == "refused"


def test_of_two_tasks_in_a_cycle_the_one_out_of_order_gives_up():
    gate, flush, holding = Lock(Rank.GATE), Lock(Rank.FLUSH), threading.Event()

    def in_order():
        with gate.hold():
            holding.set()
            with flush.hold():
                return "went on"

    with ThreadPoolExecutor(1) as pool:
        with flush.hold():
            other = pool.submit(in_order)
            assert holding.wait(60)
            with pytest.raises(lsm.ReentrantCallError):
                gate.hold()
        assert other.result() == "went on"


def test_a_task_out_of_order_waits_if_there_is_no_cycle():
    gate, flush = Lock(Rank.GATE), Lock(Rank.FLUSH)

    def out_of_order():
        with flush.hold(), gate.hold():
            return "went on"

    with ThreadPoolExecutor(1) as pool:
        with gate.hold():
            other = pool.submit(out_of_order)
            eventually(flush.is_held)
            assert not threading.Event().wait(0.1) and not other.done()
        assert other.result() == "went on"


def test_a_hold_that_is_dropped_releases_its_lock_and_runs_what_was_put_off():
    lock, done = Lock(Rank.GATE), []
    hold = lock.hold()
    when_unlocked(lambda: done.append(lock.is_held()))
    assert not done
    del hold
    assert done == [False]


def test_a_commit_is_not_refused_once_it_is_made(open_db):
    """Each of two threads is interrupted under a lock, by a call that needs the other's."""
    syncing, naming, outcomes = threading.Event(), threading.Event(), []

    def before(call, *_):
        if call == "sync" and threading.current_thread() is syncer and not syncing.is_set():
            syncing.set()
            naming.wait(30)
            with db._store.directory.names_lock.hold():
                pass

    syncer = threading.Thread(target=lambda: outcomes.append(db.put(b"a", b"", sync=True)))
    with using(Intercepted(before)):
        db = open_db()
    syncer.start()
    syncing.wait(30)
    with db._store.directory.names_lock.hold():
        naming.set()
        outcomes.append(db.put(b"b", b"", sync=True))
    syncer.join()
    assert (outcomes, db._store.tip.synced_seq) == ([2, 1], 2)


def test_a_handler_that_flushes_within_every_sweep_does_not_keep_the_call_from_returning(path):
    sweeps, is_within = [], []

    def flush_as_a_handler_would(name, *arguments):
        if name == "listdir" and sweeps and len(sweeps) < 20 and not is_within:
            is_within.append(True)
            sweeps.append(db.put(b"k", b"%d" % len(sweeps)))
            db.flush()
            is_within.clear()

    with using(Intercepted(flush_as_a_handler_would)), lsm.open(path, background=False) as db:
        sweeps.append(db.put(b"k", b"0"))
        db.create_snapshot("s")
        made, sweeps[:] = len(sweeps), []
        assert 1 < made < 5
        assert db[b"k"] == b"%d" % (made - 1)
