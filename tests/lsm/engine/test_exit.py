"""A store that is never closed, and what runs after the program's last line."""

import pickle
import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, files, output_of

SHELF = "shelf = shelve.Shelf(db, writeback=True); shelf['k'] = []; shelf['k'].append(1); del db"
WRITE = "db.put(b'k', pickle.dumps([1]))"
STORIES = {
    "a shelf": f"db = lsm.open(path); {SHELF}",
    "a shelf, and a clock that refers to it": f"db = lsm.open(path, clock=lambda: 1.0); {SHELF}",
    "a shared shelf, likewise": f"db = lsm.open(path, shared=True, clock=lambda: 1.0); {SHELF}",
    "an earlier exit handler": f"atexit.register(lambda: {WRITE}); db = lsm.open(path)",
    "an exit handler that opens": (
        f"atexit.register(lambda: (db := lsm.open(path)) and 0 or {WRITE}); lsm.DB"
    ),
    "an exit handler that loads the engine": (
        f"atexit.register(lambda: (db := lsm.open(path)) and 0 or {WRITE})"
    ),
    "a log handler": (
        "db = lsm.open(path); handler = logging.Handler()"
        f"; handler.close = lambda: {WRITE}; logging.root.addHandler(handler)"
    ),
    "a finalizer that fills memtables": (
        "db = lsm.open(path, memtable_size=1024); late = type('Late', (), {'__del__': lambda _:"
        f" [{WRITE} for _ in range(500)] and db.compact()}})()"
    ),
}
START = "import atexit, logging, pickle, shelve; path = sys.argv[1]; "


@pytest.mark.parametrize("story", STORIES)
def test_a_late_write_is_kept_in_silence(path, open_db, story):
    assert output_of(START + STORIES[story], path) == ""
    assert pickle.loads(open_db()[b"k"]) == [1]


def test_an_unclosed_store_is_left_without_a_log(path, open_db):
    output_of("db = lsm.open(sys.argv[1]); db[b'k'] = b'v'", path)
    assert files(path, "log") == []
    assert open_db()[b"k"] == b"v"


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_late_write_is_synced(path, tmp_path):
    source = f"import lsm, sys; {START}{STORIES['an earlier exit handler']}"
    trace = ["strace", "-y", "-o", tmp_path / "trace", "-e", "fsync,fdatasync"]
    if subprocess.run([*trace, "true"], capture_output=True).returncode:
        pytest.skip("tracing is not allowed here")
    subprocess.run([*trace, sys.executable, "-c", source, path], check=True, cwd=ROOT)
    synced = re.findall(r"sync\(\d+<(.*)>\)", (tmp_path / "trace").read_text())
    assert sorted(synced[-2:]) == [str(path), str(*files(path, "log"))]


def test_a_daemon_thread_that_writes_does_not_hold_up_the_exit(path, open_db):
    source = """
        import threading, time
        db = lsm.open(sys.argv[1], memtable_size=4096)
        def write():
            while True:
                db.put(b"%d" % db.seq, bytes(100))
        threading.Thread(target=write, daemon=True).start()
        while db.seq < 500:
            time.sleep(0.001)
    """
    output_of(source, path)
    db = open_db()
    assert len(db) == db.seq >= 500
