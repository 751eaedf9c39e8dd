"""A store's start and end under cancellation and exit."""

import asyncio
import threading
import time

import pytest

import lsm
import lsm.aio
from lsm.aio import pool
from tests.durability.disk import Intercepted, using
from tests.helpers import eventually, files, key, output_of


async def cancel_again_and_again(task):
    """As anyio does."""
    while not task.done():
        task.cancel()
        await asyncio.sleep(0.001)
    assert task.cancelled()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("held_up_in", ["open", "close"])
async def test_a_cancelled_task_leaves_the_store_closed(path, shared, held_up_in):
    reached, stage = threading.Event(), ["open"]

    def before(call, *_):
        if call == "sync" and stage[0] == held_up_in:
            reached.set()
            time.sleep(0.1)

    async def use():
        async with lsm.aio.open(path, shared=shared) as db:
            await db.put(b"k", b"v")
            stage[0] = "close"

    with using(Intercepted(before)):
        task = asyncio.create_task(use())
        await asyncio.to_thread(reached.wait, 30)
        await cancel_again_and_again(task)
    with lsm.open(path) as db:
        assert len(db) == (held_up_in == "close")


async def test_a_cancelled_open_stops_waiting_for_the_lock(path, db):
    async def wait():
        await lsm.aio.open(path, timeout=1e6)

    task = asyncio.create_task(wait())
    await asyncio.sleep(0.02)
    await cancel_again_and_again(task)


async def test_a_cancelled_ingest_commits_nothing(path, db):
    begun, cancelled, ended = threading.Event(), threading.Event(), threading.Event()

    def pairs():
        begun.set()
        cancelled.wait(30)
        yield from ((key(n), b"") for n in range(10))

    task = asyncio.create_task(lsm.aio.wrap(db).ingest(pairs(), progress=lambda *_: ended.set()))
    await asyncio.to_thread(begun.wait, 30)
    await cancel_again_and_again(task)
    cancelled.set()
    assert ended.wait(30)
    eventually(lambda: not files(path, "table"))
    assert db.seq == 0


def test_a_loop_outlives_the_main_thread(path):
    program = """
        import asyncio, threading, lsm.aio

        async def serve():
            async with lsm.aio.open(sys.argv[1]) as db:
                opened.set()
                while threading.main_thread().is_alive():
                    await asyncio.sleep(0.01)
                print(await db.put(b"k", b"v", sync=True))

        opened = threading.Event()
        threading.Thread(target=lambda: asyncio.run(serve())).start()
        opened.wait()
    """
    assert output_of(program, path) == "1"


def test_the_exit_does_not_wait_for_an_abandoned_call(path):
    program = """
        import asyncio, threading, lsm.aio

        async def main():
            db = await lsm.aio.open(sys.argv[1])
            await db.put(b"k", b"v")
            never = iter(threading.Event().wait, None)
            await asyncio.wait([asyncio.create_task(db.ingest(never))], timeout=0.1)

        asyncio.run(main())
    """
    output_of(program, path)
    with lsm.open(path) as db:
        assert dict(db) == {b"k": b"v"}


def test_the_pool_reuses_its_threads_and_queues_beyond_them(monkeypatch):
    monkeypatch.setattr(pool, "MOST_THREADS", 3)
    threads, together = pool.Pool(), threading.Barrier(3, timeout=30)

    def meet():
        together.wait()
        return threading.get_ident()

    assert len({threads.submit(threading.get_ident).result(30) for _ in range(20)}) == 1
    meetings = [threads.submit(meet) for _ in range(9)]
    assert len({each.result(30) for each in meetings}) == 3


def test_the_pool_works_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert pool.Pool().submit(threading.get_ident).result(0) == threading.get_ident()
