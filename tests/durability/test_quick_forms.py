"""A seeded cut of each long form."""

import pytest

from tests.durability import damage, failures, fuzz, kills, power_cuts, shared_kills


@pytest.mark.parametrize("seed", range(4))
def test_power_cuts(seed):
    assert power_cuts.run(seed, steps=30) > 100


@pytest.mark.parametrize("seed", range(2))
def test_power_cuts_of_a_shared_store(seed):
    assert power_cuts.run(seed, steps=30, shared=True) > 100


@pytest.mark.parametrize(("seed", "shared"), [(2, False), (3, False), (6, True)])
def test_power_cuts_as_segments_become_files_of_values(seed, shared):
    assert power_cuts.run(seed, steps=8, shared=shared, often="large_values") > 100


def test_kills_among_four_writers():
    assert shared_kills.run(0, count=25) == 25


@pytest.mark.parametrize("seed", range(3))
def test_failed_calls(seed):
    assert failures.run(seed, stride=13) > 5


@pytest.mark.parametrize("seed", range(3))
def test_damage(seed):
    damage.run(seed, count=40)


@pytest.mark.parametrize("closed", [True, False])
def test_damage_and_fuzz_meet_a_dictionary(tmp_path, closed):
    assert damage.has_dictionary(damage.build(tmp_path / "live", 1, closed=closed)[0])


def test_kills():
    kills.run(0, count=4)


@pytest.mark.parametrize("seed", range(2))
def test_decoders_refuse_some_input_and_survive_all(seed):
    assert 0 < fuzz.run(seed, cases=60) < 60
