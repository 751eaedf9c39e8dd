import asyncio
import collections
import functools
import inspect
import threading
from unittest import mock

import pytest

import lsm
import lsm.aio
from lsm.base.waiting import before_wait
from tests.durability.disk import Intercepted, using
from tests.helpers import TINY, OnePass, key


def in_a_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(asyncio.wait_for(test(**fixtures), 60))

    return run


class SlowDisk(Intercepted):
    """Every read misses the page cache. It notes each slow call that the loop's thread makes."""

    def __init__(self):
        super().__init__(self.note, mapped=True)
        self.loop_thread, self.on_the_loop, self.syncs = threading.get_ident(), [], 0
        self.go_on = threading.Event()
        self.go_on.set()
        read_at = self.read_at

        def uncached_read_at(*arguments):
            before_wait()
            return read_at(*arguments)

        # It stands in for the store's own code, which is told apart by its file.
        uncached_read_at.__code__ = uncached_read_at.__code__.replace(co_filename=lsm.__file__)
        self.read_at = uncached_read_at

    def note(self, name, *_):
        if name in ("read_at", "sync", "sync_directory", "reserve", "create", "rename"):
            self.syncs += name == "sync"
            if threading.get_ident() == self.loop_thread:
                self.on_the_loop.append(name)
            else:
                self.go_on.wait()


@pytest.fixture
def disk():
    with using(SlowDisk()) as disk:
        yield disk
    disk.go_on.set()


def at_once(awaitable):
    with pytest.raises(StopIteration) as stop:
        awaitable.__await__().send(None)
    return stop.value.value


def test_it_has_every_method(db):
    twin = lsm.aio.wrap(db)
    pairs = [(db, twin), (db.keyspace("k"), lsm.aio.wrap(db.keyspace("k")))]
    pairs += [(db.snapshot(), lsm.aio.Snapshot), (db.batch(), lsm.aio.Batch)]
    pairs += [(db.transaction(), lsm.aio.Transaction)]
    for plain, other in pairs:
        names = {name for name in dir(plain) if not name.startswith("_")}
        assert names - set(dir(other)) <= {"keys", "values", "items"}
    assert all(map(inspect.iscoroutinefunction, (twin.get, twin.put, twin.flush, twin.keyspaces)))


@pytest.mark.parametrize("options", [{}, TINY, {"shared": True, **TINY}], ids=str)
@in_a_loop
async def test_nothing_that_waits_runs_on_the_loop(path, disk, options):
    pairs = [(key(n), bytes(200)) for n in range(300)]
    async with lsm.aio.open(path, cache_size=0, keep_history=60, **options) as db:
        for number, pair in enumerate(pairs, 1):
            assert await db.put(*pair, sync=number % 50 == 0) == number
        await db.compact()
        names = await db.keyspace("names", keys="str", values="json")
        async with db.batch(sync=True) as batch:
            (await batch.keyspace("names")).put("ann", 1)
            await batch.delete(b"absent")
        async with db.snapshot() as before, db.transaction(sync=True) as tx:
            tx.put(b"z", await tx.get(key(1)))
            assert [k async for k in tx.scan_keys(key(298))] == [key(298), key(299), b"z"]
            await db.append(key(0), b"!")
            assert [pair async for pair in before.scan()] == pairs
        assert [p async for p in db.scan(key(5), key(250), reverse=True)] == pairs[249:4:-1]
        async with db.cursor() as cursor:
            assert (await cursor.seek(key(100)), await cursor.prev()) == (pairs[100], pairs[99])
        assert await db.get_many(iter([key(7), b"no"])) == [bytes(200), None]
        assert (await db.pop(key(9)), await db.touch(key(8), 60)) == (bytes(200), True)
        assert (await db.popitem(), await db.count()) == ((key(0), bytes(200) + b"!"), 299)
        assert [name async for name in names] == ["ann"]
        assert [each.seq async for each in db.changes(0)][:300] == list(range(1, 301))
        assert await db.snapshots() == []
    assert (db.closed, disk.on_the_loop) == (True, [])


@in_a_loop
async def test_a_call_that_need_not_wait_runs_at_once(db):
    db[b"first"] = b""
    twin = lsm.aio.wrap(db)
    assert at_once(twin.put(b"k", b"v")) == 2
    await asyncio.sleep(0)
    assert at_once(twin.get(b"k")) == b"v"
    await asyncio.sleep(0)
    assert at_once(anext(twin.scan(b"k"))) == (b"k", b"v")


@in_a_loop
async def test_long_loops_give_other_tasks_a_turn(db):
    db.update({key(n): b"" for n in range(100_000)})
    twin, turns = lsm.aio.wrap(db), []
    asyncio.get_running_loop().call_soon(turns.append, "calls")
    while not turns:
        await twin.get(key(0))
    async for _ in twin.scan(stop=key(1)):
        asyncio.get_running_loop().call_soon(turns.append, "scan")
    assert max([len(turns) async for _ in twin.scan()]) == 2


@in_a_loop
async def test_synced_commits_share_syncs_and_return_only_once_synced(path, disk):
    async with lsm.aio.open(path, sync=True, epoch=1000) as db:
        await db.put(b"first", b"")
        before = disk.syncs
        disk.go_on.clear()
        puts = [asyncio.create_task(db.put(key(n), b"")) for n in range(64)]
        while db.seq < 65:
            await asyncio.sleep(0.001)
        assert not any(each.done() for each in puts)
        puts.pop(0).cancel()
        disk.go_on.set()
        assert len(set(await asyncio.gather(*puts))) == 63
        assert 1 <= disk.syncs - before <= 2


@in_a_loop
async def test_commits_that_arrive_just_as_a_sync_ends(db):
    twin = lsm.aio.wrap(db)

    async def write(number):
        for _ in range(30):
            while number and db._backend.store.tip.synced_seq < db.seq:
                await asyncio.sleep(0)
            for _ in range(number):
                await asyncio.sleep(0)
            seq = await twin.put(b"k", b"", sync=True)
            assert db._backend.store.tip.synced_seq >= seq

    await asyncio.gather(*map(write, range(5)))


@in_a_loop
async def test_transact_loses_no_increment_and_does_not_starve(open_db):
    db = lsm.aio.wrap(open_db(memtable_size=4096))

    async def add_one(tx, seconds=0):
        count = int(await tx.get(b"n", b"0"))
        await asyncio.sleep(seconds)
        await tx.put(b"n", b"%d" % (count + 1))

    async def keep_adding():
        added = 0
        while not slow.done() or added < 20:
            await db.transact(add_one)
            added += 1
        return added

    slow = asyncio.create_task(db.transact(functools.partial(add_one, seconds=0.02)))
    added = await asyncio.gather(*(keep_adding() for _ in range(8)))
    assert int(await db.get(b"n")) == sum(added) + 1


@pytest.mark.parametrize("turns", range(4))
@in_a_loop
async def test_a_cancelled_call_is_whole_or_nothing_and_leaks_no_snapshot(path, disk, turns):
    async def transaction():
        async with db.transaction() as tx:
            tx.put(b"a", b"")
            tx.put(b"b", b"")

    async def batch():
        async with db.batch() as batch:
            batch.put(b"c", b"")
            batch.put(b"d", b"")

    async def scan():
        async with db.snapshot() as snapshot:
            return [pair async for pair in snapshot.scan()]

    async with lsm.aio.open(path, cache_size=0) as db:
        await db.ingest({b"k": b"v"})
        disk.go_on.clear()
        tasks = [asyncio.create_task(each()) for each in (transaction, batch, scan)]
        for _ in range(turns):
            await asyncio.sleep(0.002)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        assert all(task.cancelled() for task in tasks)
        del task, tasks
        disk.go_on.set()
        while await db.snapshots():
            await asyncio.sleep(0.005)
    with lsm.open(path) as after:
        assert (b"a" in after, b"c" in after) == (b"b" in after, b"d" in after)


@in_a_loop
async def test_a_cancelled_step_of_a_scan_loses_no_item(path, disk):
    async with lsm.aio.open(path, cache_size=0) as db:
        await db.ingest({key(n): b"" for n in range(5)})
        scan = db.scan_keys()
        disk.go_on.clear()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(scan), 0.01)
        disk.go_on.set()
        assert [each async for each in scan] == [key(n) for n in range(5)]


@in_a_loop
async def test_a_cancelled_open_leaves_the_store_unlocked(path, disk):
    disk.go_on.clear()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(lsm.aio.open(path), 0.05)
    disk.go_on.set()
    await (await lsm.aio.open(path, timeout=30)).close()


@in_a_loop
async def test_code_that_the_store_calls_waits_as_usual(open_db, tmp_path):
    other = open_db(tmp_path / "other")

    class Noting:
        loads = bytes

        def dumps(value):
            other.put(b"%d" % other.seq, b"", sync=True)
            return value

    names = await lsm.aio.wrap(open_db()).keyspace("names", values=Noting)
    await names.setdefault(b"k", b"v")
    assert other.stats().syncs == other.seq > 0


@in_a_loop
async def test_a_function_is_not_repeated_once_it_has_committed(db):
    db[b"first"] = b""

    def writes_and_waits():
        db.append(b"k", b"+")
        db.flush()

    await lsm.aio.call(writes_and_waits)
    assert db[b"k"] == b"+"


@in_a_loop
async def test_errors_are_those_of_the_store(open_db):
    db = lsm.aio.wrap(open_db())
    with pytest.raises(TypeError, match="must be bytes"):
        await db.put("text", b"")
    with pytest.raises(KeyError):
        await db.pop(b"absent")
    with pytest.raises(lsm.ConflictError):
        async with db.transaction() as tx:
            tx.put(b"k", b"ours")
            await db.put(b"k", b"theirs")
    scan = db.scan()
    await db.close()
    for refused in (db.get(b"k"), anext(scan)):
        with pytest.raises(lsm.ClosedError):
            await refused


@in_a_loop
async def test_diff_and_revert(path, disk):
    async with lsm.aio.open(path, cache_size=0) as db:
        await db.ingest({b"k": b"old"})
        async with db.snapshot() as before:
            await db.put(b"k", b"new")
            assert [(d.old, d.new) async for d in db.diff(before)] == [(b"old", b"new")]
            assert (await db.revert(before), await db.get(b"k")) == (3, b"old")
    assert disk.on_the_loop == []


@pytest.mark.parametrize("ending", ["timeout", "close the feed", "close the store"])
@in_a_loop
async def test_a_feed_follows_the_writes_of_its_own_loop(open_db, ending):
    db, seen = lsm.aio.wrap(open_db()), []
    feed = db.changes(0, follow=True, timeout=1 if ending == "timeout" else None)

    async def follow():
        async for change in feed:
            seen.append(change.seq)

    following = asyncio.create_task(follow())
    for seq in (1, 2, 3):
        await db.put(b"k", b"")
        while len(seen) < seq:
            await asyncio.sleep(0.001)
    if ending != "timeout":
        await (feed if ending == "close the feed" else db).close()
    await following
    assert seen == [1, 2, 3]


@in_a_loop
async def test_hundreds_of_contending_transactions_and_idle_feeds(open_db):
    db, attempts, threads = lsm.aio.wrap(open_db()), [], threading.active_count()

    async def add_one(tx):
        attempts.append(tx)
        count = int(await tx.get(b"n", b"0"))
        await asyncio.sleep(0)
        tx.put(b"n", b"%d" % (count + 1))

    feeds = [asyncio.ensure_future(anext(db.changes(0, follow=True))) for _ in range(100)]
    await asyncio.sleep(0.05)
    assert threading.active_count() <= threads + 2
    await asyncio.gather(*(db.transact(add_one) for _ in range(300)))
    assert (await db.get(b"n"), len(attempts) < 3000) == (b"300", True)
    assert {change.seq for change in await asyncio.gather(*feeds)} == {1}


@in_a_loop
async def test_stop_iteration_on_a_thread_ends_the_call(db):
    with pytest.raises(RuntimeError, match="StopIteration"):
        await lsm.aio.call(lambda: (db.flush(), next(iter(db))))


@pytest.mark.parametrize(
    "wrap", [OnePass, lambda pairs: list(map(iter, pairs)), lambda pairs: list(map(OnePass, pairs))]
)
@in_a_loop
async def test_an_iterable_is_read_once(path, disk, wrap):
    pairs = [(key(n), key(n) * 200) for n in range(50)]
    async with lsm.aio.open(path) as db:
        await db.update(wrap(pairs))  # the first write of all has to wait for a log
        await db.flush()
        assert await db.get_many(OnePass([k for k, _ in pairs])) == [v for _, v in pairs]


@in_a_loop
async def test_history_leaves_the_loop(path):
    class Noting:
        dumps = bytes

        def loads(self, data):
            return threading.get_ident()

    async with lsm.aio.open(path) as db:
        space = await db.keyspace("noting", values=Noting())
        await space.put(b"k", b"v")
        [version] = await space.history(b"k")
    assert version.value != threading.get_ident()


@pytest.mark.parametrize("form", [dict.items, collections.UserDict, lambda pairs: pairs])
def test_a_short_collection_is_read_before_another_task_runs(db, form):
    async def main():
        pairs = collections.defaultdict(bytes, {b"k": b"v"})
        given = form(pairs)
        with mock.patch("lsm.aio.handles.on_thread", side_effect=AssertionError):
            await lsm.aio.wrap(db).update(given)

    asyncio.run(main())
    assert db[b"k"] == b"v"
