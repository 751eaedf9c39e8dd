"""The store for asyncio: the same methods, as coroutines.

>>> import asyncio, tempfile, lsm.aio
>>> async def main(path):
...     async with lsm.aio.open(path) as db:
...         await db.put(b"k", b"v", sync=True)
...         return [pair async for pair in db.scan()]
>>> with tempfile.TemporaryDirectory() as path:
...     asyncio.run(main(path))
[(b'k', b'v')]

A call that need not wait runs at once on the loop, and any other on a thread: see `calls`. The
classes only say which call to make, and leave all of its logic to the store.
"""

from lsm.aio.calls import call
from lsm.aio.handles import DB, Batch, Keyspace, Snapshot, Transaction, wrap
from lsm.aio.opening import open
from lsm.aio.results import Cursor, Scan

__all__ = [
    "DB",
    "Batch",
    "Cursor",
    "Keyspace",
    "Scan",
    "Snapshot",
    "Transaction",
    "call",
    "open",
    "wrap",
]
