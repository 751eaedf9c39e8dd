"""Damages one file of a store, then reads, verifies and repairs it."""

from contextlib import contextmanager
from random import Random

import lsm
from tests.durability.disk import read_image, scratch, write_image
from tests.durability.power_cuts import explained
from tests.durability.promise import state_of
from tests.durability.workload import Workload
from tests.sstable.layout import Layout
from tests.sstable.rows import eager_training


def build(root, seed, *, closed):
    """The image of a store that was closed, or else killed with commits in a synced log.

    With an odd seed a table gets a dictionary, which the last commits seldom merge away.
    """
    root.mkdir()
    workload = Workload(root, seed)
    workload.options |= {"table_size": 16 << 10, "memtable_size": 16 << 10}
    workload.options |= {"compression": "zstd", "large_value_size": 4096} if seed % 2 else {}
    try:
        for _ in range(40):
            workload.step()
        workload.drop_reader()
        for name in ["open"] * (workload.db is None) + ["batch"] * 12 + ["flush"]:
            workload.step(name)
        workload.step("large_values")
        while seed % 2 and not has_dictionary(read_image(root / "store")):
            assert len(workload.done) < 1000, "no dictionary was trained"
            with eager_training():
                for name in ["batch"] * 12 + ["compact", "batch", "flush"]:
                    workload.step(name)
        for _ in range(4):
            workload.step("batch")
        workload.step("close" if closed else "sync")
    finally:
        workload.finish()
    return read_image(root / "store"), workload.promise, workload.clock


def has_dictionary(image):
    return any(Layout(image[name]).dictionary for name in image if name.endswith(".table"))


def spares_the_blocks(sound, damaged):
    """Whether a table still has every block, and either what precedes or what follows them."""
    blocks = Layout(sound).blocks
    start, stop = blocks[0].start, blocks[-1].stop
    return sound[:stop] == damaged[:stop] or sound[start:] == damaged[start:]


def harm(image, random):
    """Returns the damaged image, the file's name, and what was done to it."""
    suffix = random.choice(sorted({name.rpartition(".")[2] for name in image}))
    name = random.choice(sorted(name for name in image if name.endswith(suffix)))
    content = bytearray(image[name])
    how = random.choice(["flip"] * 5 + ["zero", "truncate", "remove"])
    used = max(1, len(content.rstrip(b"\0")))
    near_end = max(0, used - 1 - random.randrange(100))
    at = random.choice([random.randrange(used), random.randrange(used), near_end])
    if how == "flip":
        content[at] ^= 1 << random.randrange(8)
    elif how == "zero":
        content[at : at + 512] = bytes(len(content[at : at + 512]))
    else:
        del content[at:]
    damaged = {**image, name: bytes(content)}
    if how == "remove":
        del damaged[name]
    return damaged, name, how


@contextmanager
def naming(name, errors):
    try:
        yield
    except (lsm.CorruptionError, lsm.FormatError) as error:
        assert name in str(error) or (name.endswith(".manifest") and "*.manifest" in str(error))
        errors.append(error)


def check_reads(path, name, promise, **options):
    errors = []
    with naming(name, errors), lsm.open(path, background=False, **options) as db:
        with naming(name, errors):
            promise.check(db)
        for (space, key), value in promise.states[db.seq].items() if errors else ():
            with naming(name, errors):
                assert (db.keyspace(space) if space else db).get(key) == value
        found = []
        with naming(name, found):
            db.verify()
        assert found or not errors, "verify missed what a read found"
        errors += found
    return errors


def check_repair(path, into, promise, clock):
    report = lsm.repair(path, into)
    with lsm.open(into, background=False, clock=clock) as db:
        db.verify()
        assert db.seq == report.seq
        if report.complete:
            promise.check(db)
        elif not (report.manifest_lost or report.lost_commits):
            found, wanted = state_of(db), promise.states[db.seq]
            for space, key in {*found, *wanted}:
                if found.get((space, key)) != wanted.get((space, key)):
                    losses = [each for each in report.lost_ranges if covers(each, space, key)]
                    assert losses, f"{key} in {space} was lost in silence"
                    if (space, key) in found:
                        assert any(each.older_values for each in losses), "an older value is back"
    assert report.complete or report.damage
    return report


def covers(lost, space, key):
    return (
        lost.keyspace == space
        and (lost.first is None or lost.first <= key)
        and (lost.last is None or key <= lost.last)
    )


def run(seed, count=100):
    """Returns how many damaged stores were checked."""
    random, closed = Random(f"damage {seed}"), seed % 3 != 2
    with (
        scratch() as root,
        explained(f"replay: python -m tests.durability.torture damage --seed {seed}"),
    ):
        image, promise, clock = build(root / "live", seed, closed=closed)
        done = 0
        while done < count:
            damaged, name, how = harm(image, random)
            if damaged == image:
                continue
            done += 1
            # The loss of the end of a log that was never closed looks like a power cut.
            may_shorten = name.endswith(".log") and how != "flip"
            kept = promise.copy(durable=0) if may_shorten else promise
            with explained(f"case {done}: {how} {name}"):
                write_image(root / "case", {"store": damaged})
                path = root / "case/store"
                errors = check_reads(path, name, kept, clock=clock, read_only=True)
                assert errors or not name.endswith((".table", ".manifest")), "it went unnoticed"
                assert errors or how != "remove" or not name.endswith(".values"), "not missed"
                report = check_repair(path, root / "case/repaired", kept, clock)
                if name.endswith(".table") and spares_the_blocks(
                    image[name], damaged.get(name, b"")
                ):
                    assert report.complete, "an intact block was lost"
                assert all(lost.file == name for lost in report.lost_ranges), "a sound table lost"
                assert read_image(path) == damaged, "a reader or the repair changed the store"
                check_reads(path, name, kept, clock=clock)
                if closed:
                    assert set(damaged) <= set(read_image(path)), "a file was deleted"
    return count
