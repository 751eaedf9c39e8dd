"""On an event loop: what `await` adds to a get, and how long the loop ever has to stand still."""

import asyncio
import random
import time

from bench.tools import Row, call_each, digit_keys, fresh, per_op, random_numbers, values

ENGINES = ["snaplsm", "sqlite"]
ROWS = {
    "plain": Row("warm `get`", None),
    "awaited": Row("warm `await get`, for SQLite through aiosqlite", None),
    "synced": Row("synced `put` from 64 tasks, beside a compaction", None),
    "stall": Row("the longest stall of the loop meanwhile", None, "ms"),
}
TASKS = 64


def run(make_engine, scale):
    count = int(1_000_000 * scale)
    keys = digit_keys(random_numbers(count))
    engine = make_engine()
    engine.write_batch(list(zip(keys, values(count, 3), strict=True)))
    wanted = fresh(random.Random(2).choices(keys[:10_000], k=count // 5))
    engine.compact()
    call_each(engine.get, wanted)
    yield "plain", per_op(len(wanted), call_each, engine.get, wanted)
    if hasattr(engine, "execute"):
        wanted = wanted[: len(wanted) // 20]
        yield "awaited", per_op(len(wanted), asyncio.run, _sqlite_gets(engine.path, wanted))
    else:
        import lsm.aio

        db = lsm.aio.wrap(engine.db)
        yield "awaited", per_op(len(wanted), asyncio.run, _each(db.get, wanted))
        yield from zip(("synced", "stall"), asyncio.run(_beside_compaction(db, keys)), strict=True)
    engine.close()


async def _each(get, keys):
    for key in keys:
        await get(key)


async def _sqlite_gets(path, keys):
    import aiosqlite

    async with aiosqlite.connect(f"{path}/db") as db:
        for key in keys:
            await db.execute_fetchall("SELECT v FROM kv WHERE k = ?", (key,))


async def _beside_compaction(db, keys):
    async def compact():
        for _ in range(3):
            await db.compact()

    async def write(number):
        done = 0
        while not compaction.done():
            await db.put(keys[(number + TASKS * done) % len(keys)], bytes(100), sync=True)
            done += 1
        return done

    async def longest_stall():
        longest, last = 0, time.perf_counter()
        while not compaction.done():
            await asyncio.sleep(0.001)
            now = time.perf_counter()
            longest, last = max(longest, now - last - 0.001), now
        return longest

    started = time.perf_counter()
    compaction = asyncio.create_task(compact())
    stall, *puts = await asyncio.gather(longest_stall(), *map(write, range(TASKS)))
    await compaction
    return (time.perf_counter() - started) / sum(puts) * 1e6, stall * 1e3
