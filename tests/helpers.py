"""Small things that many tests need."""

import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent

# So small that a few hundred writes grow a tree of several levels.
TINY = {"memtable_size": 1024, "table_size": 1024, "background": False}


class FakeClock:
    def __init__(self, now=1_000_000.0):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


def key(number):
    return b"%08d" % number


def files(path, suffix):
    return sorted(Path(path).glob(f"*.{suffix}"))


def disk_bytes(path):
    total = 0
    for file in Path(path).iterdir():
        try:
            total += file.stat().st_size
        except FileNotFoundError:
            continue
    return total


def seqs(db, key):
    return [version.seq for version in db.history(key)]


def eventually(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.005)


def run_program(source, *arguments, timeout=60, **options):
    """Run Python source in a process of its own, with `lsm`, `os` and `sys` imported."""
    command = [sys.executable, "-c", "import lsm, os, sys\n" + textwrap.dedent(source)]
    return subprocess.run(
        [*command, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, "PYTHONPATH": str(ROOT), **options.pop("env", {})},
        **options,
    )


def output_of(source, *arguments, **options):
    """What such a program prints. It must succeed, and say nothing on standard error."""
    done = run_program(source, *arguments, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


class OnePass:
    """Has a length and one pass, as a progress bar over an iterator has."""

    def __init__(self, items):
        self._items, self._length = iter(items), len(items)

    def __len__(self):
        return self._length

    def __iter__(self):
        return self._items
