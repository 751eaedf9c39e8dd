"""Ctrl-C as each Python function of a call is entered, which is where signal handlers run."""

import errno
import sys
from contextlib import suppress
from inspect import CO_GENERATOR

import pytest

import lsm
from tests.durability import kills
from tests.durability.disk import Intercepted, failure, scratch, using

SPREAD = 25  # moments over the whole call
LAST = 15  # and its last ones, where it lets go of things


def interrupt(call, at=None):
    """Returns how many functions were entered."""
    entered = 0

    def count(frame, event, argument):
        nonlocal entered
        if event == "call" and not frame.f_code.co_flags & CO_GENERATOR:
            entered += 1
            if entered == at:
                raise KeyboardInterrupt

    sys.setprofile(count)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.setprofile(None)
    return entered


SCENES = {
    "commits": lambda db: [kills.commit(db) for _ in range(6)],
    "compact": lambda db: db.compact(),
    "snapshot": lambda db: db.create_snapshot("s"),
    "close": lambda db: db.close(),
}


def trial(scene, at):
    with scratch() as path:
        db = lsm.open(path, background=False, memtable_size=2048)
        for _ in range(6):
            acknowledged = kills.commit(db)
        entered = interrupt(lambda: SCENES[scene](db), at)
        if not db.closed:
            kills.check(db)
            acknowledged = kills.commit(db)
        db.close()
        with lsm.open(path, background=False) as db:
            assert db.seq == acknowledged
            kills.check(db)
            db.verify()
    return entered


# One that lands in a finalizer is dropped, with a warning.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("scene", SCENES)
def test_the_store_stays_whole_and_can_be_closed(scene):
    trial(scene, None)  # warms caches, so that the count is steady
    total = trial(scene, None)
    assert total > SPREAD
    for at in sorted({*range(1, total, total // SPREAD), *range(total - LAST, total + 1)}):
        trial(scene, at)


NAMINGS = {
    "create": lambda db: db.create_snapshot("s"),
    "revert": lambda db: db.revert("start", save_as="s"),
}


def name_a_state(path, shared, naming):
    """Cut `naming` short, overwrite the state, and return whether the snapshot came to exist."""
    with lsm.open(path, shared=shared, background=False, gc="interval") as db:
        db.create_snapshot("start")
        db[b"k"] = b"named"
        naming(db)
        db[b"k"] = b"later"
        db.compact()
    with lsm.open(path, background=False) as db, suppress(KeyError), db.open_snapshot("s") as named:
        assert dict(named) == {b"k": b"named"}
        return True
    return False


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("way", NAMINGS)
def test_a_named_snapshot_is_whole_or_absent_after_ctrl_c(way, shared):
    def attempt(at):
        def naming(db):
            counts.append(interrupt(lambda: NAMINGS[way](db), at))

        with scratch() as path:
            return name_a_state(path, shared, naming)

    counts = []
    assert attempt(None)
    assert attempt(None)
    # From the end, to well before the manifest appears.
    outcomes, at = [], counts[-1]
    while outcomes.count(False) < 5:
        outcomes.append(attempt(at := at - 3))
    assert True in outcomes


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("way", NAMINGS)
def test_a_named_snapshot_is_whole_if_all_fails_after_its_rename(path, way, shared):
    disk, renamed = Intercepted(), []

    def fail_after_rename(name, *arguments):
        if renamed and name == "open":
            raise failure(errno.EMFILE)
        if name == "rename" and b'"s"' in read(arguments[0]):
            renamed.append(True)

    def read(file):
        with open(file, "rb") as opened:
            return opened.read()

    def naming(db):
        disk.before = fail_after_rename
        with pytest.raises(OSError, match="Too many open files"):
            NAMINGS[way](db)
        disk.before = lambda *call: None

    with using(disk):
        assert name_a_state(path, shared, naming)
