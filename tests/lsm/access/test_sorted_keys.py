import random

import pytest

from lsm.access import sorted_keys


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_a_sorted_set_as_pages_split_and_empty(seed, monkeypatch):
    monkeypatch.setattr(sorted_keys, "PAGE", 2)
    rng = random.Random(seed)
    universe = [b"%02d" % number for number in range(40)]
    model = set(rng.sample(universe, seed * 5))
    keys = sorted_keys.SortedKeys(model)
    for step in range(1000):
        key, is_growing = rng.choice(universe), step // 200 % 2 == 0
        if is_growing and key not in model:
            model.add(key)
            keys.add(key)
        elif not is_growing and key in model:
            model.remove(key)
            keys.remove(key)
        start, stop = rng.choices([b"", *universe, b"1", b"z"], k=2)
        expected = sorted(each for each in model if start <= each < stop)
        assert list(keys.between(start, stop)) == expected
        assert list(keys.between(start, stop, reverse=True)) == expected[::-1]
