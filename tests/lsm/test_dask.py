"""Scans and loads on a cluster of real worker processes."""

import os
import pickle
import random
import signal
import subprocess
import sys

import dask
import dask.bag
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import lsm
import lsm.bulk.stage
import lsm.dask
from lsm.bulk.marks import Mark, split
from tests.helpers import files, key


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def in_this_thread():
    """For the tests that pass no client."""
    with dask.config.set(scheduler="sync"):
        yield


def pairs_with_duplicates(count):
    pick = random.Random(count).randrange
    return [(key(pick(count // 2)), key(i) * 12) for i in range(count)]


def bag_of(pairs, parts):
    return dask.bag.from_sequence(pairs, npartitions=parts)


def strays(db):
    listed = sum(level.tables for level in db.stats().levels)
    return files(db.path, "staging") + files(db.path, "table")[listed:]


def die_once(marker):
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


class Fatal:
    """A codec that kills the first process to meet the value b"fatal"."""

    def __init__(self, marker):
        self.marker = marker

    def dumps(self, value):
        if value == b"fatal":
            die_once(self.marker)
        return value

    loads = dumps


def test_load_and_scan_on_a_cluster(client, path, open_db):
    pairs = pairs_with_duplicates(6000)
    assert lsm.dask.load(bag_of(pairs, 5), path, scheduler=client) == 1
    db = open_db()
    db.verify()
    assert list(db.scan()) == sorted(dict(pairs).items())

    db.create_snapshot("export")
    bag = lsm.dask.scan(path, "export", npartitions=4)
    db.clear()
    db.compact()
    assert bag.compute(scheduler=client) == sorted(dict(pairs).items())


def test_large_values_are_loaded_apart_from_their_keys(open_db, path):
    noise = random.Random(1).randbytes
    pairs = [(key(n % 70), noise(20_000 if n % 3 else 10)) for n in range(90)]
    db = open_db(table_size=100_000)
    db[b"earlier"] = earlier = noise(20_000)
    lsm.dask.load(bag_of(pairs, 4), db)
    db.verify()
    assert dict(db.items()) == dict(pairs) | {b"earlier": earlier}
    stats = db.stats()
    assert stats.value_bytes_in_use == sum(len(v) for v in db.values() if len(v) > 10)
    assert len(files(path, "values")) == stats.value_files
    assert not strays(db)


def test_keyspaces_and_codecs_on_a_cluster(client, db):
    pairs = [((n % 3, -n), {n}) for n in range(3000)]
    codecs = {"keyspace": "sets", "values": pickle}
    lsm.dask.load(bag_of(pairs, 3), db, keys="tuple", scheduler=client, **codecs)
    db.create_snapshot("export")
    bag = lsm.dask.scan(db, "export", prefix=(1,), npartitions=3, **codecs)
    assert bag.npartitions == 3
    assert bag.compute(scheduler=client) == sorted(pairs[1::3])
    assert not db


def fetch(numbers, marker):
    """Fails once, halfway through a partition."""
    for number in numbers:
        if number == 30 and not marker.exists():
            marker.touch()
            raise ConnectionError("a passing fault")
        yield key(number), b"v"


def fetch_all(numbers, marker):
    return list(fetch(numbers, marker))


def chained(*parts):
    return [pair for part in parts for pair in part]


RETRIED = {
    "a generator": lambda bag, marker: bag.map_partitions(fetch, marker),
    "a list": lambda bag, marker: bag.map_partitions(fetch_all, marker),
    "a map of a generator": lambda bag, marker: bag.map_partitions(fetch, marker).map(tuple),
    "delayed generators": lambda bag, marker: dask.bag.from_delayed(
        [dask.delayed(fetch)(part, marker) for part in bag.to_delayed()]
    ),
}


@pytest.mark.parametrize("shape", RETRIED)
@pytest.mark.parametrize("persisted", [False, True])
def test_a_retried_task_makes_its_partition_anew(client, db, tmp_path, shape, persisted):
    marker, numbers = tmp_path / "failed", bag_of(range(100), 4)
    if persisted:
        numbers = client.persist(numbers)
    with dask.annotate(retries=2):
        lsm.dask.load(RETRIED[shape](numbers, marker), db, scheduler=client)
    assert marker.exists()
    assert list(db) == [key(number) for number in range(100)]


@pytest.mark.parametrize("shape", ["persisted", "joined", "nested"])
def test_an_iterator_that_cannot_be_made_anew_is_not_read_again(client, db, tmp_path, shape):
    marker, numbers = tmp_path / "failed", bag_of(range(100), 1)
    worker = min(client.nthreads())  # a generator cannot move to another
    bag = numbers.map_partitions(fetch, marker)
    if shape == "joined":
        bag = bag.map_partitions(chained, bag_of([(b"k", b"v")], 1))
    elif shape == "nested":
        groups = numbers.map_partitions(lambda part: [fetch(part, marker)])
        bag = client.persist(groups, workers=worker).flatten()
    else:
        bag = client.persist(bag, workers=worker)
    with dask.annotate(retries=2, workers=worker), pytest.raises(ConnectionError, match="retried"):
        lsm.dask.load(bag, db, scheduler=client)
    assert (db.seq, strays(db)) == (0, [])


def test_a_retried_scan_gives_every_pair(client, db, tmp_path):
    marker, pairs = tmp_path / "failed", {key(i): b"%d" % i for i in range(100)}
    db.keyspace("space", values=Flaky(marker)).ingest(pairs)
    db.create_snapshot("export")
    bag = lsm.dask.scan(db, "export", keyspace="space", values=Flaky(marker), npartitions=2)
    assert client.compute(bag, retries=2).result() == list(pairs.items())
    assert marker.exists()


class Flaky:
    dumps = bytes

    def __init__(self, marker):
        self.marker = marker

    def loads(self, value):
        fetch_all([int(value)], self.marker)
        return value


def test_a_worker_killed_while_it_sorts(client, open_db, tmp_path):
    db, marker = open_db(memtable_size=1024), tmp_path / "killed"
    pairs = [*pairs_with_duplicates(40_000), (b"last", b"fatal")]  # after its part has spilled
    codecs = {"keyspace": "space", "values": Fatal(marker)}
    assert lsm.dask.load(bag_of(pairs, 2), db, scheduler=client, **codecs) == 1
    assert marker.exists()
    assert dict(db.keyspace("space")) == dict(pairs)
    assert strays(db) == []


def test_a_worker_killed_while_it_merges(client, db, tmp_path):
    marker, pairs = tmp_path / "killed", pairs_with_duplicates(4000)
    client.wait_for_workers(2)
    client.run(die_after_a_merge, marker)
    assert lsm.dask.load(bag_of(pairs, 4), db, scheduler=client) == 1
    assert marker.exists()
    assert dict(db) == dict(pairs)
    assert strays(db) == []


def die_after_a_merge(marker):
    """So that its tables are whole, but never reported."""
    plain = lsm.bulk.stage.Stage.merge

    def merge(*arguments):
        run = plain(*arguments)
        die_once(marker)
        return run

    lsm.bulk.stage.Stage.merge = merge


def test_a_worker_killed_while_it_scans(client, db, tmp_path):
    marker = tmp_path / "killed"
    pairs = {key(i): b"fatal" if i == 2500 else key(i) for i in range(4000)}
    marker.touch()
    db.keyspace("space", values=Fatal(marker)).ingest(pairs)
    marker.unlink()
    db.create_snapshot("export")
    bag = lsm.dask.scan(db, "export", keyspace="space", values=Fatal(marker), npartitions=4)
    assert bag.compute(scheduler=client) == list(pairs.items())
    assert marker.exists()
    db.drop_snapshot("export")
    db.drop_keyspace("space")
    db.compact()
    assert db.stats().held_bytes == 0


@pytest.mark.parametrize("flushed", [False, True])
def test_partitions_are_about_equal_however_the_keys_cluster(db, flushed):
    db.update({key(int(1.001**i) + i): bytes(100) for i in range(8000)})
    if flushed:
        db.flush()
    db.create_snapshot("export")
    bag = lsm.dask.scan(db, "export", npartitions=8)
    sizes = bag.map_partitions(lambda part: [len(part)]).compute()
    assert sum(sizes) == 8000
    assert all(850 < size < 1150 for size in sizes), sizes


@given(
    st.lists(st.builds(Mark, st.binary(max_size=2), st.integers(0, 99))),
    st.integers(0, 9),
)
def test_ranges_always_tile(marks, parts):
    ranges = split(marks, b"\x10", b"\xf0", parts)
    starts, stops = zip(*ranges, strict=True)
    assert (*starts, b"\xf0") == (b"\x10", *stops)
    assert all(start < stop for start, stop in ranges)
    assert len(ranges) <= max(parts, 1)


@pytest.mark.parametrize(
    "bounds",
    [{}, {"start": "é3"}, {"stop": "é25"}, {"prefix": "é1"}, {"start": "z", "stop": "a"}],
)
def test_a_scan_gives_what_the_snapshot_does(db, clock, bounds):
    words = db.keyspace("words", keys="str", values="str")
    words.ingest((f"é{n}é", "word" * 20) for n in range(2000))
    words.delete_range("é11", "é12")
    words.append("é13é", "!")
    words.put("é14é", "brief", ttl=1)
    db.create_snapshot("export")
    expected = list(words.scan(**bounds))
    clock.advance(5)
    db.drop_keyspace("words")
    bag = lsm.dask.scan(db.path, "export", keyspace="words", npartitions=7, **bounds)
    assert bag.compute() == expected


def test_the_last_duplicate_in_bag_order_wins(open_db, monkeypatch):
    monkeypatch.setattr(lsm.bulk.stage, "SORTED_TABLE_SIZE", 10_000)
    db = open_db(table_size=20_000)
    db[key(1)] = db[b"kept"] = b"old"
    before, pairs = db.snapshot(), pairs_with_duplicates(6000)
    assert lsm.dask.load(bag_of(pairs, 13), db) == 3
    db.verify()
    assert dict(db) == dict(before) | dict(pairs)
    assert set(before.values()) == {b"old"}
    assert [change.seq for change in db.changes(2)] == [3] * len(dict(pairs))


def test_nothing_to_load_or_scan(db):
    assert lsm.dask.load(bag_of(range(4), 2).filter(lambda n: n < 0), db) == 0
    db.create_snapshot("export")
    assert lsm.dask.scan(db, "export").compute() == []


def test_a_failed_load_leaves_nothing(db, open_db):
    with pytest.raises(TypeError, match="bytes"):
        lsm.dask.load(bag_of([(b"a", b"1"), (b"b", b"2"), ("c", b"3")], 3), db)
    with pytest.raises(TypeError, match="Bag"):
        lsm.dask.load([(b"a", b"1")], db)
    with pytest.raises(ValueError, match="keyspace="):
        lsm.dask.load(bag_of([(1, b"1")], 1), db, keys="int")
    with pytest.raises(lsm.ReadOnlyError):
        lsm.dask.load(bag_of([(b"a", b"1")], 1), open_db(read_only=True))
    with pytest.raises(lsm.LockedError):
        lsm.dask.load(bag_of([(b"a", b"1")], 1), db.path)
    assert (db.seq, strays(db)) == (0, [])


def test_a_scan_needs_a_named_snapshot_that_stays(db):
    with pytest.raises(TypeError, match="create_snapshot"):
        lsm.dask.scan(db.path)
    with pytest.raises(KeyError, match="create_snapshot"):
        lsm.dask.scan(db.path, "export")
    db.create_snapshot("export")
    bag = lsm.dask.scan(db.path, "export")
    db[b"k"] = b"v"
    db.create_snapshot("export", replace=True)
    with pytest.raises(lsm.SnapshotTooOldError):
        bag.compute()


def test_without_dask_the_error_names_the_extra():
    source = "import sys; sys.modules['dask'] = None; import lsm.dask"
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert "ImportError: lsm.dask needs Dask: pip install 'snaplsm[dask]'" in done.stderr
