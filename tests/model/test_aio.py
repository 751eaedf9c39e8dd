"""The model test through lsm.aio, where each call is cancelled at each of its awaits in turn."""

import asyncio
from concurrent.futures import wait
from functools import partial
from itertools import count
from unittest import mock

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import rule

import lsm.aio
from lsm.aio import calls
from tests.helpers import OnePass
from tests.model.checks import within
from tests.model.machine import Machine
from tests.model.strategies import KEYS, bounds, keys, names, values

CANCELLED = object()
MOST_CANCELLATIONS = 12


class CancelledAt:
    """Cancels the task at one await of `work` and at each later one, as anyio does."""

    def __init__(self, work, number):
        self.work, self.number = work, number

    def __await__(self):
        steps = self.work.__await__()
        resume = partial(steps.send, None)
        for number in count():
            try:
                awaited = resume()
            except StopIteration as end:
                return end.value
            if number >= self.number:
                asyncio.current_task().cancel()
            try:
                resume = partial(steps.send, (yield awaited))
            except asyncio.CancelledError as error:
                resume = partial(steps.throw, error)


class AioMachine(Machine):
    def __init__(self):
        super().__init__()
        self.loop, self.jobs = asyncio.new_event_loop(), []
        submit = calls._pool.submit
        self.watching = mock.patch.object(calls._pool, "submit", partial(self.submit, submit))
        self.watching.start()

    def submit(self, submit, work):
        self.jobs.append(submit(work))
        return self.jobs[-1]

    def teardown(self):
        self.watching.stop()
        self.loop.close()
        super().teardown()

    def attempt(self, begin, number):
        async def main():
            return await CancelledAt(begin(), number)

        try:
            return self.loop.run_until_complete(main())
        except asyncio.CancelledError:
            return CANCELLED
        finally:
            self.loop.run_until_complete(asyncio.sleep(0))
            assert not wait([job for job in self.jobs if not job.cancelled()], 30).not_done
            self.jobs.clear()
            self.loop.run_until_complete(asyncio.sleep(0))

    def insist(self, begin, has_happened=lambda: False):
        for number in [*range(MOST_CANCELLATIONS), float("inf")]:
            if (result := self.attempt(begin, number)) is not CANCELLED or has_happened():
                return result

    def commit(self, begin):
        """One that was cancelled is whole or absent, which the invariants then check."""
        seq, registered = self.db.seq, len(self.db.snapshots())
        result = self.insist(begin, lambda: self.db.seq > seq)
        assert result in (CANCELLED, None, self.db.seq)
        assert len(self.db.snapshots()) <= registered, self.db.snapshots()
        return self.db.seq

    async def target(self, name, twin=None):
        twin = twin or lsm.aio.wrap(self.db)
        return await twin.keyspace(name) if name else twin

    async def send(self, twin, op):
        kind, name, *args = op
        target = await self.target(name, twin)
        if kind == "put":
            return await target.put(*args[:2], ttl=args[2])
        return await getattr(target, kind)(*args)

    def open_handles(self, options):
        path = f"{self.root}/{self.copies}"
        self.db = self.insist(lambda: lsm.aio.open(path, **options)).blocking

    def leave(self, how):
        if how == "close":
            self.attempt(lsm.aio.wrap(self.db).close, 0)
            assert self.db.closed
        super().leave(how)

    def perform(self, target, op):
        if target is not self.db:
            return super().perform(target, op)
        return self.commit(partial(self.send, None, op))

    @rule(
        name=names,
        pairs=st.lists(st.tuples(keys, values), max_size=6),
        method=st.sampled_from(["update", "ingest"]),
        form=st.sampled_from([OnePass, iter, list, dict, lambda pairs: list(map(iter, pairs))]),
    )
    def write_many(self, name, pairs, method, form):
        async def write():
            return await getattr(await self.target(name), method)(form(pairs))

        assert self.commit(write) == self.committed([("put", name, *p, None) for p in pairs])

    @rule(
        data=st.data(),
        way=st.sampled_from(["batch", "transaction", "transact"]),
        sync=st.booleans(),
    )
    def commit_a_block(self, data, way, sync):
        ops, twin = data.draw(st.lists(self.ops, max_size=5)), lsm.aio.wrap(self.db)

        async def fill(block):
            for op in ops:
                await self.send(block, op)
                await asyncio.sleep(0)

        async def write():
            if way == "transact":
                return await twin.transact(fill, sync=sync)
            async with getattr(twin, way)(sync=sync) as block:
                await fill(block)

        assert self.commit(write) == self.committed(ops)

    @rule(start=bounds, reverse=st.booleans(), form=st.sampled_from([OnePass, iter, list]))
    def read(self, start, reverse, form):
        twin = lsm.aio.wrap(self.db)
        state = self.model.view(self.space(None), self.model.seq, self.clock.now)
        assert self.insist(lambda: twin.get_many(form(KEYS))) == list(map(state.get, KEYS))
        assert self.insist(twin.count) == len(state)
        scan = twin.scan(start, reverse=reverse)
        steps = iter(lambda: self.insist(lambda: anext(scan, None)), None)
        assert list(steps) == within(state, start, None, reverse)

    @rule(method=st.sampled_from(["flush", "compact", "vacuum", "sync", "verify"]))
    def upkeep(self, method):
        self.insist(getattr(lsm.aio.wrap(self.db), method))


TestThroughAio = AioMachine.TestCase
TestThroughAio.settings = settings(
    stateful_step_count=50, max_examples=settings().max_examples // 3
)
