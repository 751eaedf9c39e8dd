"""A seeded cut of the interleavings, a short storm, and proof that the first can see a fault."""

import os
import signal
import subprocess
import sys
import threading

import pytest

import lsm
from tests.helpers import ROOT
from tests.interleaving import cases as interleaving
from tests.interleaving import moves
from tests.interleaving.scenes import INTRUDERS
from tests.interleaving.trial import INTERRUPT, REENTER, THREAD

PARTS = 8


@pytest.fixture(scope="module")
def cases():
    return interleaving.plan(0, quick=True)


@pytest.mark.parametrize("part", range(PARTS))
def test_interleavings(cases, part):
    chosen = cases[part::PARTS]
    assert interleaving.play(chosen) > 0.95 * len(chosen)


def test_interleavings_on_a_shared_store():
    chosen = interleaving.plan(1, quick=True, shared=True)[::5]
    assert interleaving.play(chosen, shared=True) > 0.9 * len(chosen)


def test_ctrl_c_anywhere_near_the_lock_leaves_the_store_free_to_open():
    files = "lsm/disk/directory.py", "lsm/disk/lock_file.py"
    cases = interleaving.plan(0, scenes=["close"])
    chosen = [c for c in cases if c.way == INTERRUPT and c.point.place.startswith(files)]
    assert interleaving.play(chosen) > 0.9 * len(chosen)


def test_ctrl_c_in_a_shared_manifest_leaves_no_change_to_appear_later():
    files = "lsm/disk/manifest.py", "lsm/sharing/upkeep.py"
    cases = interleaving.plan(0, scenes=["make_keyspace"], shared=True)
    chosen = [c for c in cases if c.way == INTERRUPT and c.point.place.startswith(files)]
    assert interleaving.play(chosen, shared=True) > 0.9 * len(chosen)


def test_the_cut_has_every_kind_of_point_and_of_disturbance(cases):
    kinds = {"line", "exit", "clock", "codec", "progress", "log"}
    assert {case.point.kind for case in cases} == kinds
    assert {case.way for case in cases} == {THREAD, REENTER, INTERRUPT}
    assert {case.intruder for case in cases} == {"", *INTRUDERS}


def lose_an_increment(s):
    s.write("increment", lambda: b"1", lambda m: m.increment(moves.COUNTER))


def write_and_refuse(s):
    class Refusal(lsm.Error, RuntimeError):
        pass

    def call():
        s.db.put(moves.KEY, b"written")
        raise Refusal

    s.write("put", call)


@pytest.mark.parametrize(
    ("intruder", "complaint"),
    [
        (lose_an_increment, "not what the calls add up to"),
        (write_and_refuse, "not what the calls add up to"),
        (lambda s: threading.Event().wait(), "a hang at lsm/"),
        (lambda s: os.kill(os.getpid(), signal.SIGKILL), "a crash"),
    ],
    ids=["lost", "refused", "hang", "crash"],
)
def test_a_fault_is_reported_with_its_case(monkeypatch, intruder, complaint):
    monkeypatch.setitem(INTRUDERS, "faulty", intruder)
    cases = interleaving.plan(0, scenes=["snapshot"])
    case = min(c for c in cases if (c.point.kind, *c[2:]) == ("line", REENTER, "faulty"))
    patience = 2 if "hang" in complaint else interleaving.PATIENCE
    with pytest.raises(AssertionError, match=complaint) as caught:
        interleaving.play([case], patience=patience)
    assert f"--replay {case}" in str(caught.value)


def test_storm():
    command = [sys.executable, "-m", "tests.interleaving.storm", "--seconds", "3"]
    storm = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert storm.returncode == 0, storm.stdout + storm.stderr
