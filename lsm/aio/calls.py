"""Makes a call of the store without blocking the event loop."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, TypeVar

from lsm.aio.pool import Pool
from lsm.base.threads import monotonic
from lsm.base.waiting import Attempt, abandonment, attempt, end_turn, serves_a_loop

if TYPE_CHECKING:
    from lsm.state.tip import Tip

T = TypeVar("T")

_pool: Pool
# Work that one thread is doing for all the tasks of a loop, by its purpose and its store.
_under_way: dict[tuple[asyncio.AbstractEventLoop, str, Tip], asyncio.Future[Any]]


def _start_afresh() -> None:
    global _pool, _under_way
    _pool, _under_way = Pool(), {}


_start_afresh()
os.register_at_fork(after_in_child=_start_afresh)


async def call(function: Callable[..., T], *arguments: Any) -> T:
    """Run `function`, which calls a store: at once, or on a thread if a call would have to wait.

    It is begun again on that thread, so all that it does before its first commit must be safe to
    repeat. A wait after that commit, other than for the sync, blocks the loop.
    """
    tried = attempt(function, arguments, watch_loop)
    if tried.is_done and tried.unsynced is None:
        result: T = tried.result
        return result
    return await finish(tried, function, arguments)


async def finish(tried: Attempt, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Go on with a call that was not over at its first attempt."""
    while not tried.is_done:
        if tried.is_turn_over:
            await _give_way(tried)
        elif tried.full is None:
            return await on_thread(function, *arguments)
        elif leader := leader_of("room", tried.full):  # or each task would take a thread
            await asyncio.wait([leader])
        else:
            return await lead("room", tried.full, on_thread(function, *arguments))
        tried = attempt(function, arguments, None)
    if tried.unsynced is not None:
        await _synced(tried.unsynced)
    result: T = tried.result
    return result


async def call_if_quick(action: Callable[[], object]) -> bool:
    """False, with nothing done, if it would have to wait. It may not commit."""
    if (tried := attempt(action, (), watch_loop)).is_turn_over:
        await _give_way(tried)
        tried = attempt(action, (), None)
    return tried.is_done


async def _give_way(tried: Attempt) -> None:
    """After this a task makes one call whoever's turn it is, so that none starves."""
    await asyncio.sleep(0)
    tried.note_given_way()


def watch_loop() -> None:
    with suppress(RuntimeError):  # there is none
        asyncio.get_running_loop().call_soon(end_turn)


def on_thread(function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
    """If it is cancelled, the function either never begins or runs to its end."""
    context = copy_context()
    context.run(serves_a_loop.set, True)
    loop = asyncio.get_running_loop()
    work = _pool.submit(partial(context.run, _run, function, arguments))
    return asyncio.wrap_future(work, loop=loop)


def abandonable(function: Callable[[], T], signal: list[None]) -> asyncio.Future[T]:
    """`on_thread`, for a call that stops waiting for a lock once `signal` is not empty."""
    context = copy_context()
    context.run(abandonment.set, signal)
    return context.run(on_thread, function)


async def outlast(work: asyncio.Future[Any], seconds: float = inf) -> asyncio.CancelledError | None:
    """Wait for `work` through any cancellation, which is returned. anyio cancels at each await."""
    cancellation, deadline = None, monotonic() + seconds
    while not work.done() and (left := deadline - monotonic()) > 0:
        try:
            await asyncio.wait([work], timeout=None if left == inf else left)
        except asyncio.CancelledError as error:
            cancellation = error
    return cancellation


async def to_its_end(work: asyncio.Future[T]) -> T:
    if (cancellation := await outlast(work)) is None:
        return work.result()
    raise cancellation from work.exception()


def _run(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    try:
        return function(*arguments)
    except StopIteration as error:  # which no future can hold
        raise RuntimeError("the function raised StopIteration") from error


async def _synced(tip: Tip) -> None:
    """One thread syncs for all the tasks that committed before it began."""
    seq = tip.seq
    while tip.synced_seq < seq:
        await asyncio.shield(leader_of("sync", tip) or lead("sync", tip, on_thread(tip.sync)))


def leader_of(purpose: str, tip: Tip) -> asyncio.Future[Any] | None:
    """The work that a thread is already doing for this loop, if any."""
    work = _under_way.get((asyncio.get_running_loop(), purpose, tip))
    return None if work is None or work.done() else work


def lead(purpose: str, tip: Tip, work: asyncio.Future[T]) -> asyncio.Future[T]:
    key = asyncio.get_running_loop(), purpose, tip
    _under_way[key] = work
    work.add_done_callback(lambda _: _under_way.get(key) is work and _under_way.pop(key))
    return work
