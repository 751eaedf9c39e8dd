"""zarr's own suite and state machines, and what they leave out."""

import asyncio
import os
import pickle
import random
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask.array
import numpy as np
import pytest
import zarr
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import cpu, default_buffer_prototype
from zarr.testing.stateful import ZarrHierarchyStateMachine, ZarrStoreStateMachine
from zarr.testing.store import StoreTests

import lsm
import lsm.contrib.zarr
from lsm.contrib import handles
from lsm.contrib.zarr import LsmStore
from lsm.disk import fs
from tests.helpers import TINY, eventually

buffer = cpu.Buffer.from_bytes


@pytest.fixture
def store(path):
    with LsmStore(path) as store:
        yield store


async def listed(names):
    return [name async for name in names]


class TestConformance(StoreTests[LsmStore, cpu.Buffer]):
    store_cls = LsmStore
    buffer_cls = cpu.Buffer

    # These go through a handle of their own, as another process would.

    async def set(self, store, key, value):
        with lsm.open(store.path, shared=True) as db:
            db[key.encode()] = value.to_bytes()

    async def get(self, store, key):
        with lsm.open(store.path, read_only=True) as db:
            return buffer(db[key.encode()])

    @pytest.fixture
    def store_kwargs(self, path):
        return {"path": path}

    def test_store_repr(self, store):
        assert repr(store) == f"LsmStore('lsm://{store.path}')"

    def test_store_supports_writes(self, store):
        assert store.supports_writes and store.supports_deletes

    def test_store_supports_listing(self, store):
        assert store.supports_listing

    def test_nothing_is_skipped(self, store):
        assert isinstance(store, zarr.abc.store.SupportsSyncStore)


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("machine", [ZarrStoreStateMachine, ZarrHierarchyStateMachine])
def test_state_machine(path, machine):
    few = settings(max_examples=settings().max_examples // 20, stateful_step_count=25)
    with LsmStore(path, **TINY) as store:
        run_state_machine_as_test(lambda: machine(store), settings=few)


async def test_byte_ranges_at_and_past_the_ends(store):
    value, prototype = b"0123", default_buffer_prototype()
    await store.set("k", buffer(value))
    cases = [(RangeByteRequest(a, b), value[a:b]) for a in range(6) for b in range(6)]
    cases += [(OffsetByteRequest(n), value[n:]) for n in range(6)]
    cases += [(SuffixByteRequest(n), value[max(0, 4 - n) :]) for n in range(6)]
    for request, expected in cases:
        assert (await store.get("k", prototype, request)).to_bytes() == expected
        assert await store.get("absent", prototype, request) is None
    requests = [request for request, _ in cases]
    (parts,) = await listed(store.get_ranges("k", requests, prototype=prototype))
    assert {at: part.to_bytes() for at, part in parts} == dict(enumerate(c[1] for c in cases))
    with pytest.raises(ExceptionGroup) as raised:
        store.get_ranges_sync("absent", requests, prototype=prototype)
    assert raised.group_contains(FileNotFoundError)


async def test_listings_of_several_pages(store, monkeypatch):
    monkeypatch.setattr(lsm.contrib.zarr, "PAGE", 2)
    rng, names = random.Random(0), ["a", "a-", "a.b", "a0", "ab", "é"]
    keys = {"/".join(rng.choices(names, k=rng.randint(1, 3))) for _ in range(150)}
    for key in keys:
        await store.set(key, buffer(key.encode()))
    assert await listed(store.list()) == sorted(keys)
    for directory in ("", "a/", "é/", "a/a0/", "none/"):
        below = sorted(key for key in keys if key.startswith(directory))
        children = {key.removeprefix(directory).partition("/")[0] for key in below}
        assert await listed(store.list_prefix(directory.rstrip("/"))) == below
        assert sorted(await listed(store.list_dir(directory))) == sorted(children)
        assert await store.getsize_prefix(directory.rstrip("/")) == len("".join(below).encode())


def test_an_array_is_not_confused_with_one_of_a_longer_name(store):
    root = zarr.group(store)
    for name in ("a", "ab"):
        root.create_array(name, data=np.arange(1, 5), chunks=(2,))
    assert root["a"].nchunks_initialized == 2
    del root["a"]
    assert (list(root), list(root["ab"][:])) == (["ab"], [1, 2, 3, 4])


def test_points_of_a_shard(store):
    data = np.random.default_rng(0).integers(1, 1 << 30, (256, 256), "int32")
    zarr.create_array(store, data=data, chunks=(16, 16), shards=(256, 256))
    store.db.flush()
    rows, columns = [0, 17, 255, 100], [255, 3, 255, 100]
    assert list(zarr.open(store, mode="r").vindex[rows, columns]) == list(data[rows, columns])


def test_a_value_over_the_limit(store):
    huge = cpu.Buffer.from_array_like(np.zeros((256 << 20) + 1, "B"))
    with pytest.raises(
        ValueError, match=r"'c/0' takes 268,435,457 bytes.*smaller chunks or shards"
    ):
        store.set_sync("c/0", huge)
    with pytest.raises(TypeError, match="Buffer"):
        store.set_sync("c/0", b"plain bytes")
    assert store.db.seq == 0


def test_empty_chunks_and_directories_cost_no_commit(store):
    array = zarr.create_array(store, shape=(100,), chunks=(1,), dtype="int8")
    before = store.db.seq
    array[:] = 0
    asyncio.run(store.delete_dir("absent"))
    assert store.db.seq == before


def test_one_of_many_writers_sets_a_key_that_does_not_exist(path):
    def race(number):
        with LsmStore(path, cache_size=(number + 1) << 20) as store:  # each with its own handle
            for key in map(str, range(50)):
                asyncio.run(store.set_if_not_exists(key, buffer(b"%d" % number)))
            return store.db.seq

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(race, range(3))) == 50


def test_dask_s_processes_write_one_array(store):
    source = dask.array.arange(4096, chunks=512)
    array = zarr.create_array(store, shape=(4096,), chunks=(128,), dtype="int64")
    dask.array.store(source, array, lock=False, scheduler="processes", num_workers=2, chunksize=1)
    assert np.array_equal(array[:], np.arange(4096))


def test_copies_share_a_handle_that_closes_with_the_last(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    store = LsmStore(path.name)
    monkeypatch.chdir("/")
    copy = pickle.loads(pickle.dumps(store))
    assert copy.db is store.db
    store.close()
    copy.set_sync("k", buffer(b"v"))
    with pytest.raises(lsm.LockedError):
        lsm.open(path)
    copy.close()
    with lsm.open(path) as db:
        assert dict(db) == {b"k": b"v"}
    assert store.get_sync("k").to_bytes() == b"v"  # zarr expects a closed store to open again


def test_a_store_that_was_removed(path):
    old = LsmStore(path)
    old.set_sync("k", buffer(b"old"))
    pickled = pickle.dumps(old)
    shutil.rmtree(path)
    for missing in (pickle.loads(pickled), LsmStore(path, read_only=True)):
        with pytest.raises(FileNotFoundError):
            missing.get_sync("k")
    assert not os.path.exists(path)
    with LsmStore(path) as new:
        assert new.get_sync("k") is None


@pytest.mark.parametrize("shared", [True, False])
def test_a_reader_sees_later_writes(path, shared):
    with LsmStore(path, shared=shared) as store:
        array = zarr.create_array(store, data=np.arange(4))
        reader = zarr.open_array(store, mode="r")
        array[0] = 9
        assert list(reader[:]) == [9, 1, 2, 3]


def test_versions(store, path):
    root = zarr.group(store)
    array = root.create_array("a", data=np.arange(1, 7), chunks=(2,))
    store.create_snapshot("first")
    array[1], array[4:] = 9, 0
    root.create_group("later")
    store.db.compact()
    differences = {"a/c/0": "changed", "a/c/2": "removed", "later/zarr.json": "added"}
    assert store.diff("first") == differences

    with LsmStore(path, snapshot="first") as first:
        copy = pickle.loads(pickle.dumps(first))
        assert copy == first != store
        assert list(zarr.open_group(copy, mode="r")) == ["a"]
        assert list(zarr.open_array(copy, path="a", mode="r")[:]) == [1, 2, 3, 4, 5, 6]
        assert first.diff("first") == {}
        for write in (lambda: first.delete_sync("a/c/0"), lambda: first.revert("first")):
            with pytest.raises(ValueError, match="read-only"):
                write()
        with pytest.raises(ValueError, match="cannot be written"):
            first.with_read_only(False)

    store.revert("first", save_as="second")
    assert (list(root), list(array[:])) == (["a"], [1, 2, 3, 4, 5, 6])
    assert (store.snapshots(), store.diff("first", "second")) == (["first", "second"], differences)
    store.drop_snapshot("second")
    assert store.snapshots() == ["first"]


def test_a_copy_of_a_version_never_reads_another(store, path):
    store.create_snapshot("v")
    pickled = pickle.dumps(LsmStore(path, snapshot="v"))
    store.set_sync("k", buffer(b"v"))
    store.create_snapshot("v", replace=True)
    with pytest.raises(lsm.SnapshotTooOldError, match="moved"):
        pickle.loads(pickled).get_sync("k")
    with pytest.raises(KeyError, match="unknown"):
        LsmStore(path, snapshot="unknown")


@pytest.mark.parametrize(("options", "kept"), [({}, 2), ({"gc": "watermark"}, 5)])
def test_a_version_keeps_only_its_own_chunks_unless_the_store_says_otherwise(path, options, kept):
    LsmStore(path, **options).close()
    with LsmStore(path) as store:
        for number in range(5):
            store.set_sync("k", buffer(b"%d" % number))
            if number == 0:
                store.create_snapshot("v")
        store.db.compact()
        assert len(store.db.history(b"k")) == kept


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="nothing counts the bytes read")
async def test_ranges_read_only_their_bytes_and_listings_no_chunk(path):
    def bytes_read():
        with open("/proc/self/io") as counters:
            return int(counters.readline().split()[1])

    shard, prototype = random.Random(0).randbytes(4 << 20), default_buffer_prototype()
    with LsmStore(path) as store:
        for key in ("a/c/0", "a/c/1", "b"):
            await store.set(key, buffer(shard))
    with LsmStore(path, read_only=True) as store:
        assert not await store.exists("absent")
        before = bytes_read()
        assert await listed(store.list()) == ["a/c/0", "a/c/1", "b"]
        assert await listed(store.list_dir("")) == ["a", "b"]
        assert await store.getsize_prefix("a") == 2 * len(shard)
        ranges = [RangeByteRequest(1 << 20, (1 << 20) + 9), SuffixByteRequest(9)]
        parts = store.get_ranges_sync("b", ranges, prototype=prototype)
        assert [part.to_bytes() for _, part in parts] == [shard[1 << 20 :][:9], shard[-9:]]
        assert bytes_read() - before < len(shard) // 8


@pytest.mark.parametrize("options", [{}, {"keep_history": 60}, {"gc": "watermark"}])
@pytest.mark.parametrize("shared", [False, True])
def test_copies_and_equal_stores_share_one_handle(path, options, shared):
    with LsmStore(path, shared=shared, **options) as store:
        assert pickle.loads(pickle.dumps(store)).db is store.db
        with LsmStore(path, shared=shared, max_versions=7) as other:
            assert other.db is store.db
        assert store.db._store.manifest.settings.max_versions == 7
    lsm.open(path).close()


def test_a_worker_keeps_its_handle_between_tasks_but_not_for_ever(path, monkeypatch):
    monkeypatch.setattr(handles, "KEPT_FOR", 0.5)
    with LsmStore(path) as store:
        task = pickle.dumps(store)
    pickle.loads(task).get_sync("key")
    lsm.open(path).close()  # a copy in the maker's own process keeps nothing
    monkeypatch.setattr(store, "_maker", 1)
    task = pickle.dumps(store)
    first = weakref.ref(pickle.loads(task).db)
    assert pickle.loads(task).db is first()
    lsm.open(path, timeout=30).close()
    eventually(lambda: first() is None)


def test_a_worker_keeps_no_handle_that_would_lock_the_others_out(path):
    with LsmStore(path, shared=False) as store:
        store._maker = 1
        task = pickle.dumps(store)
    pickle.loads(task).set_sync("key", buffer(b"value"))
    with lsm.open(path) as db:
        assert db[b"key"] == b"value"


def test_it_opens_plainly_where_it_cannot_share(path, monkeypatch):
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: "apfs")
    with LsmStore(path) as store:
        array = zarr.create_array(store, shape=(4,), dtype="i4")
        array[:] = 7
        assert pickle.loads(pickle.dumps(array))[0] == zarr.open_array(store, mode="r")[0] == 7
        with pytest.raises(lsm.Error, match="cannot share"):
            LsmStore(path, shared=True)
