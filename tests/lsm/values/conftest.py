import os
from collections import Counter
from random import Random

import pytest

from tests.durability.disk import WRITES, Intercepted, using


class Meter(Intercepted):
    """Counts the bytes that are read and written, by the suffix of the file's name."""

    def __init__(self):
        super().__init__(self.count, mapped=False)
        self.read, self.written = Counter(), Counter()
        self.suffixes = {}

    def create(self, path):
        return self.named(super().create(path), path)

    def open(self, path, flags=os.O_RDONLY):
        return self.named(super().open(path, flags), path)

    def named(self, fd, path):
        self.suffixes[fd] = path.rpartition(".")[2]
        return fd

    def count(self, name, *arguments):
        if name == "read_at":
            self.read[self.suffixes.get(arguments[0])] += arguments[1]
        elif name in WRITES:
            self.written[self.suffixes.get(arguments[0])] += len(bytes(arguments[1]))

    def reset(self):
        self.read.clear()
        self.written.clear()


@pytest.fixture
def meter():
    with using(Meter()) as meter:
        yield meter


@pytest.fixture
def noise():
    return Random(1).randbytes
