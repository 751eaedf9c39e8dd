"""A training set in a store, read by index from worker processes.

`Samples` is a map-style dataset, so with PyTorch the workers are those of
`DataLoader(Samples(path), batch_size=50, shuffle=True, num_workers=2)`. This program needs no
PyTorch, and starts its workers in the same way: each inherits the dataset, or unpickles it.
"""

import multiprocessing
import random
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor

import lsm

Sample = tuple[bytes, int]  # an encoded image and its label


def fill(path: str, samples: Iterable[Sample]) -> None:
    """One commit, however large: the set is there whole, or not at all."""
    with lsm.open(path, compression=None) as db:  # images are compressed already
        records = (label.to_bytes(4) + image for image, label in samples)
        db.keyspace("samples", keys="int").ingest(enumerate(records))


class Samples:
    def __init__(self, path: str) -> None:
        # Each worker gets a cache of its own, and one pass reads nothing twice.
        self.records = lsm.open(path, read_only=True, cache_size=8 << 20).keyspace("samples")
        self.length = len(self.records)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Sample:
        record = self.records[range(self.length)[index]]  # as in a list, or IndexError
        return record[4:], int.from_bytes(record[:4])


def batches(samples: Samples, size: int, method: str) -> Iterator[list[Sample]]:
    """One shuffled pass, in place of a DataLoader."""
    order = random.sample(range(len(samples)), len(samples))
    context = multiprocessing.get_context(method)
    with ProcessPoolExecutor(2, context, start_worker, (samples,)) as workers:
        yield from workers.map(load, (order[at : at + size] for at in range(0, len(order), size)))


dataset: Samples  # of this worker


def start_worker(samples: Samples) -> None:
    global dataset
    dataset = samples


def load(indices: list[int]) -> list[Sample]:
    return [dataset[index] for index in indices]


def main() -> None:
    with tempfile.TemporaryDirectory() as path:
        fill(path, ((random.randbytes(3000), number % 10) for number in range(1000)))
        samples = Samples(path)
        for method in ("fork", "spawn"):
            labels = [label for batch in batches(samples, 50, method) for _, label in batch]
            print(f"{method}: {len(labels):,} samples, whose labels add up to {sum(labels):,}")


if __name__ == "__main__":
    main()
