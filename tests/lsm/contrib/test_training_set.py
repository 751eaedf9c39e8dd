import random

import pytest

from examples import training_set


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_read_each_sample_once(path, method):
    rng = random.Random(0)
    expected = [(rng.randbytes(rng.randrange(9000)), rng.randrange(1000)) for _ in range(200)]
    training_set.fill(path, iter(expected))
    samples = training_set.Samples(path)
    assert (list(samples), samples[-1]) == (expected, expected[-1])  # so the handle has been used
    read = [sample for batch in training_set.batches(samples, 16, method) for sample in batch]
    assert sorted(read) == sorted(expected)
