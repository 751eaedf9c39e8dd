"""What calls return that is more than a value: blocks, scans, cursors and feeds."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Generator
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, Self, TypeVar

from lsm import interface
from lsm.aio.calls import call, call_if_quick, lead, leader_of, on_thread
from lsm.aio.twins import documented_as
from lsm.base.threads import monotonic
from lsm.base.waiting import attempt

T = TypeVar("T")
K = TypeVar("K")
V = TypeVar("V")
KIn = TypeVar("KIn")
Block = TypeVar("Block", bound=AbstractAsyncContextManager[Any, None])

BATCH_SECONDS = 0.002  # that a thread spends on fetching items in one go
LONGEST_WAIT = 0.25
RENEW_EVERY = 5.0  # seconds: a feed that waits by itself also moves its snapshot on


class Done:
    """A write to a batch or a transaction never waits, so awaiting it is optional."""

    def __await__(self) -> Generator[Any, None, None]:
        return call(type(None)).__await__()  # which still lets other tasks have their turn


class Opening(Generic[Block]):
    """Await it, or use it in `async with`."""

    def __init__(self, begin: Callable[[], Awaitable[Block]]) -> None:
        self._begin = begin
        self._blocks: list[Block] = []

    def __await__(self) -> Generator[Any, None, Block]:
        return self._begin().__await__()

    async def __aenter__(self) -> Block:
        self._blocks.append(await self)
        return self._blocks[-1]

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        await self._blocks.pop().__aexit__(kind, error, traceback)


class Closing:
    """Closed at the end of an `async with` block. Closing never waits."""

    def _close(self) -> None:
        raise NotImplementedError

    async def close(self) -> None:
        """Release its snapshot. Twice is fine. Cost: constant."""
        self._close()

    aclose = close

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._close()


@documented_as(interface.Cursor)
class Cursor(Closing, Generic[K, V, KIn]):
    """As `lsm.interface.Cursor`, with each move a coroutine."""

    def __init__(self, cursor: interface.Cursor[K, V, KIn]) -> None:
        self._cursor = cursor

    async def seek(self, key: KIn) -> tuple[K, V] | None:
        return await call(self._cursor.seek, key)

    async def first(self) -> tuple[K, V] | None:
        return await call(self._cursor.first)

    async def last(self) -> tuple[K, V] | None:
        return await call(self._cursor.last)

    async def next(self) -> tuple[K, V] | None:
        return await call(self._cursor.next)

    async def prev(self) -> tuple[K, V] | None:
        return await call(self._cursor.prev)

    def _close(self) -> None:
        self._cursor.close()


class Scan(Closing, Generic[T]):
    """For `async for`. It is a snapshot until it ends, is closed or is dropped.

    It is opened at once, unless that would wait, and then at its first step. A step that is
    cancelled loses no item: the next takes up what it had begun.
    """

    def __init__(self, open_source: Callable[[], Any]) -> None:
        self._open_source = open_source
        self._source = attempt(open_source, (), None).result
        self._ready: deque[T] = deque()
        self._fetching: asyncio.Future[None] | None = None
        self._ended = False

    def __aiter__(self) -> Self:
        return self

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if self._source is None and not self._ended:
            self._source = await on_thread(self._open_source)
        return self

    async def __anext__(self) -> T:
        try:
            while not self._ready:
                if self._fetching is not None:
                    await self._await_fetch(self._fetching)
                elif self._ended:
                    raise StopAsyncIteration
                elif self._source is None:
                    await self.__aenter__()
                else:
                    await self._fetch()
        except asyncio.CancelledError as error:
            # A cancelled task keeps its traceback, whose frames would keep our snapshot.
            del self
            raise error.with_traceback(None) from None
        return self._ready.popleft()

    async def _await_fetch(self, fetching: asyncio.Future[None]) -> None:
        await asyncio.wait([fetching])
        if self._fetching is fetching and not self._ready:  # an error comes after the items
            self._fetching = None
            fetching.result()

    async def _fetch(self) -> None:
        self._fetching = on_thread(self._fetch_batch)

    def _fetch_batch(self) -> None:
        deadline = monotonic() + BATCH_SECONDS
        while not self._ended and monotonic() < deadline:
            self._step()

    def _step(self) -> None:
        try:
            self._ready.append(next(self._source))
        except StopIteration:
            self._ended = True

    def _close(self) -> None:
        source, fetching, self._ended = self._source, self._fetching, True
        self._ready, self._fetching = deque(maxlen=0), None
        if fetching is not None and not fetching.done():
            fetching.add_done_callback(lambda _: source.close())
        elif source is not None:
            source.close()


class RangeScan(Scan[T]):
    """Moves a cursor, which unlike a scan can be stopped within a step, and so run on the loop."""

    def __init__(self, open_cursor: Callable[[], Any], reverse: bool) -> None:
        super().__init__(open_cursor)
        self._reverse = reverse

    async def _fetch(self) -> None:
        if not await call_if_quick(self._step):
            await super()._fetch()

    def _step(self) -> None:
        if (item := self._source._step(self._reverse)) is not NotImplemented:
            self._ready.append(item)
        else:
            self._ended = True
            self._source.close()


class Feed(Scan[T]):
    """A change feed. One thread waits for all the idle feeds of a store, a moment at a time."""

    def __init__(self, open_feed: Callable[[], Any], timeout: float) -> None:
        super().__init__(open_feed)
        self._timeout = timeout
        self._renewed = monotonic()

    async def _fetch(self) -> None:
        feed, deadline = self._source, monotonic() + self._timeout
        tip = feed._store.tip
        while feed.position == tip.seq and not self._ended:
            left = min(max(deadline - monotonic(), 0), LONGEST_WAIT)
            leader = leader_of("feed", tip)
            if left and leader and monotonic() < self._renewed + RENEW_EVERY:
                await asyncio.wait([leader], timeout=left)
                continue
            self._renewed = monotonic()
            waiting = on_thread(feed.wait, min(left, 1e-4) if leader else left)
            if await (waiting if leader else lead("feed", tip, waiting)):
                break
            if not left:
                return self._close()
        await super()._fetch()

    def _fetch_batch(self) -> None:
        deadline = monotonic() + BATCH_SECONDS
        while not self._ended and self._source.wait(0):
            self._step()
            if monotonic() >= deadline:
                break
