"""Makes a call of the store without blocking the event loop."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import TYPE_CHECKING, Any, TypeVar

from lsm.base.waiting import Attempt, attempt, end_turn

if TYPE_CHECKING:
    from lsm.state.tip import Tip

T = TypeVar("T")

# Threads start only as needed. The loop's own few could all be waiting on one that is queued.
MOST_THREADS = 256

_pool: ThreadPoolExecutor
_syncs: dict[tuple[asyncio.AbstractEventLoop, Tip], asyncio.Future[Any]]  # that are under way


def _start_afresh() -> None:
    global _pool, _syncs
    _pool, _syncs = ThreadPoolExecutor(MOST_THREADS, "lsm-aio"), {}


_start_afresh()
os.register_at_fork(after_in_child=_start_afresh)


async def call(function: Callable[..., T], *arguments: Any) -> T:
    """Run `function`, which calls a store: at once, or on a thread if a call would have to wait.

    It is begun again on that thread, so all that it does before its first commit must be safe to
    repeat. A wait after that commit, other than for the sync, blocks the loop.
    """
    tried = attempt(function, arguments, _watch_loop)
    if tried.is_done and tried.unsynced is None:
        result: T = tried.result
        return result
    return await _finish(tried, function, arguments)


async def _finish(tried: Attempt, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    if tried.is_turn_over:
        await _give_way()
        tried = attempt(function, arguments, _watch_loop)
    if not tried.is_done:
        return await on_thread(function, *arguments)
    if tried.unsynced is not None:
        await _synced(tried.unsynced)
    result: T = tried.result
    return result


async def call_if_quick(action: Callable[[], object]) -> bool:
    """False, with nothing done, if it would have to wait. It may not commit."""
    while (tried := attempt(action, (), _watch_loop)).is_turn_over:
        await _give_way()
    return tried.is_done


async def _give_way() -> None:
    await asyncio.sleep(0)
    end_turn()  # in case it began under a loop that has since stopped


def _watch_loop() -> None:
    with suppress(RuntimeError):  # there is none
        asyncio.get_running_loop().call_soon(end_turn)


def on_thread(function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
    """If it is cancelled, the function either never begins or runs to its end."""
    loop = asyncio.get_running_loop()
    return loop.run_in_executor(_pool, copy_context().run, function, *arguments)


async def _synced(tip: Tip) -> None:
    """One thread syncs for all the tasks that committed before it began."""
    key, seq = (asyncio.get_running_loop(), tip), tip.seq
    while tip.synced_seq < seq:
        if (sync := _syncs.get(key)) is None or sync.done():
            sync = _syncs[key] = on_thread(tip.sync)
            sync.add_done_callback(lambda done: _syncs.get(key) is done and _syncs.pop(key))
        await asyncio.shield(sync)
