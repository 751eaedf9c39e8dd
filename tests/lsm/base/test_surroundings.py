"""Forks in C, green threads, and systems that are not as a test machine is."""

import errno
import fcntl
import os
import subprocess
import sys
import textwrap

import pytest

from lsm.disk import fs
from tests.helpers import files, key, output_of, run_program

C_FORK = "import ctypes; fork = ctypes.PyDLL(None).fork\n"


@pytest.mark.parametrize("background", [False, True])
def test_the_child_of_a_fork_in_c_is_refused_and_exits(path, open_db, background):
    source = f"""
        db = lsm.open(sys.argv[1], background={background}, epoch=1000)
        db[b"before"] = b""
        scan, batch, tx = db.scan(), db.batch(), db.transaction()
        batch[b"child"] = tx[b"child"] = b""
        import time; time.sleep(0.1)  # a thread that wants the GIL at the fork would take it along
        if fork() == 0:
            uses = scan.__next__, batch.commit, tx.commit, db.sync, lambda: db.put(b"child", b"")
            for use in uses:
                try:
                    use()
                except lsm.Error as error:
                    print("fork" in str(error), end=" ")
            sys.exit()
        assert os.wait()[1] == 0
        db[b"parent"] = b""
        os._exit(0)
    """
    assert output_of(C_FORK + textwrap.dedent(source), path) == "True True True True True"
    assert list(open_db()) == [b"before", b"parent"]


def test_the_child_of_a_fork_in_c_does_not_keep_the_lock(path, open_db):
    source = "import lsm, os, sys\n" + C_FORK
    source += "db = lsm.open(sys.argv[1], background=False)\n"
    source += "if fork() == 0: print(flush=True); sys.stdin.read()\nos._exit(0)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", source, path], **pipes) as parent:
        parent.stdout.readline()
        parent.wait()
        assert open_db().put(b"k", b"v") == 1


PATCHES = {
    "gevent": "from gevent import monkey, spawn; monkey.patch_all()",
    "eventlet": "import eventlet; from eventlet import spawn; eventlet.monkey_patch()",
}


@pytest.mark.parametrize("order", ["{patch}; {open}", "lsm.DB; {patch}; {open}", "{open}; {patch}"])
@pytest.mark.parametrize("library", PATCHES)
def test_green_threads(path, library, order):
    pytest.importorskip(library)
    opening = "db = lsm.open(sys.argv[1], memtable_size=1 << 16, epoch=0.02)"
    source = """
        import time
        def increment(tx):
            count = int(tx.get(b"n", b"0"))
            time.sleep(0.001)
            tx[b"n"] = b"%d" % (count + 1)
        def work(number):
            db.transact(increment, sync=True)
            db.update((b"%d %d" % (number, n), bytes(100)) for n in range(200))
            db.compact(progress=lambda done, total: time.sleep(0.001))
            done.append(number)
        done = []
        for number in range(12):
            spawn(work, number)
        while len(done) < 12:
            time.sleep(0.01)
        flushes = db.stats().flushes
        db[b"last"] = b""
        while db.stats().flushes == flushes:  # never yields, so only a real thread can flush
            pass
        print(int(db[b"n"]), len(db))
        db.close()
    """
    start = order.format(patch=PATCHES[library], open=opening)
    done = run_program(start + textwrap.dedent(source), path)
    assert (done.returncode, done.stdout) == (0, "12 2402\n"), done.stderr


def test_files_stay_off_the_standard_descriptors(path, open_db):
    source = """
        os.closerange(0, 3)
        db = lsm.open(sys.argv[1])
        db[b"flushed"] = b""
        db.flush()
        db.put(b"logged", db[b"flushed"], sync=True)
        reader = lsm.open(sys.argv[1], read_only=True)
        os._exit(sum(os.path.exists(f"/dev/fd/{fd}") for fd in range(3)))
    """
    assert run_program(source, path).returncode == 0
    assert len(open_db()) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="leases are Linux's")
def test_an_open_waits_for_a_lease_to_be_given_up(db, path):
    db.close()
    source = """
        import fcntl, signal, subprocess
        fd = os.open(sys.argv[1] + "/LOCK", os.O_RDONLY)
        signal.signal(signal.SIGIO, lambda *_: fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK))
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        opening = "import lsm, sys; print(lsm.open(sys.argv[1]).seq)"
        subprocess.run([sys.executable, "-c", opening, sys.argv[1]])
    """
    assert output_of(source, path) == "0"


@pytest.mark.parametrize("refused", ["open", "unlink"])
def test_another_user_s_manifest_does_not_stop_deletions(open_db, path, monkeypatch, refused):
    open_db().close()
    [foreign] = map(str, files(path, "manifest"))

    class Unprivileged(fs.FileSystem):
        def open(self, path, flags=os.O_RDONLY):
            if path == foreign and flags & os.O_RDWR:
                raise PermissionError(errno.EACCES, "not ours")
            return super().open(path, flags)

        def unlink(self, path):
            if path == foreign and refused == "unlink":
                raise PermissionError(errno.EPERM, "not ours")
            super().unlink(path)

    monkeypatch.setattr(fs, "system", Unprivileged())
    db = open_db()
    for n in range(5):
        db[b"k"] = key(n)
        db.compact()
    assert [len(files(path, suffix)) for suffix in ("log", "table")] == [0, 1]
    assert os.path.exists(foreign) == (refused == "unlink")


@pytest.mark.parametrize("from_the_start", [False, True])
def test_upkeep_goes_on_where_no_thread_can_start(open_db, monkeypatch, from_the_start):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    db = None if from_the_start else open_db(background=True, memtable_size=1024, epoch=1000)
    monkeypatch.setattr("threading.Thread.start", refuse)
    db = open_db(background=True, memtable_size=1024) if db is None else db
    for n in range(500):
        db[key(n % 50)] = bytes(100)
    stats = db.stats()
    assert (len(db), stats.stalls) == (50, 0)
    assert stats.levels[0].runs < 4 and stats.compactions > 0


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.EIO])
def test_macos_falls_back_to_fsync_only_where_a_full_sync_is_unknown(monkeypatch, code):
    def refuse(fd, command):
        raise OSError(code, os.strerror(code))

    synced = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", refuse)
        patch.setattr(os, "fsync", synced.append)
        try:
            fs.system.sync(7)
        except OSError as error:
            synced.append(error.errno)
    assert synced == [7 if code == errno.ENOTSUP else errno.EIO]


def test_a_subinterpreter_is_refused(path):
    pytest.importorskip("_testcapi")
    inner = f"import lsm; lsm.open({str(path)!r})"
    done = run_program("import _testcapi; _testcapi.run_in_subinterp(sys.argv[1])", inner)
    assert "ImportError: lsm works only in the main interpreter" in done.stderr
    assert not path.exists()
