"""`open` for asyncio, which leaves no store locked when it is cancelled."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import ParamSpec

from lsm.aio.calls import abandonable, on_thread, outlast
from lsm.aio.handles import DB
from lsm.aio.results import Opening
from lsm.api import db

P = ParamSpec("P")

UNDO_PATIENCE = 2.0  # seconds, for which a cancellation waits for an open that is under way


async def _undo(opening: asyncio.Future[db.DB]) -> None:
    """Or the store would stay locked after the task that was opening it had ended."""
    await outlast(opening, UNDO_PATIENCE)
    if not opening.done():
        opening.cancel()  # the store is dropped as soon as it is open, which closes it
    elif opening.exception() is None:
        closing = on_thread(opening.result().close)
        await outlast(closing)
        closing.exception()  # the cancellation is what the caller hears of


def _twin_of_open(plain: Callable[P, db.DB]) -> Callable[P, Opening[DB]]:
    def open(*arguments: P.args, **options: P.kwargs) -> Opening[DB]:
        """As `lsm.open`, with the same options. Await it, or use it in `async with`.

        Cost: that of `lsm.open`, on a thread.
        """

        async def opened() -> DB:
            cancelled: list[None] = []
            opening = abandonable(partial(plain, *arguments, **options), cancelled)
            try:
                await asyncio.wait([opening])
            except asyncio.CancelledError:
                cancelled.append(None)
                await _undo(opening)
                raise
            return DB(opening.result())

        return Opening(opened)

    return open


open = _twin_of_open(db.open)
