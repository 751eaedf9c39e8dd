"""A seeded minute of the simulator. It has a process of its own, for the checked build."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT

SEEDS = 40

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sharing needs Linux")


def simulate(*arguments):
    command = [sys.executable, "-m", "tests.simulator", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("part", range(4))
def test_no_seed_fails(part):
    *_, summary = simulate("--first-seed", part * SEEDS, "--seeds", SEEDS)
    assert summary.startswith(f"{SEEDS} of {SEEDS} seeds passed")


def test_a_seed_replays_exactly():
    stories = [simulate("--seed", seed, "--story", 10**6)[:-1] for seed in (3, 3, 4, 4)]
    assert stories[0] == stories[1] != stories[2] == stories[3]
    assert all(
        any(words in line for line in stories[0] + stories[2]) for words in ("KILLED", "pauses")
    )
