"""A second store that follows the first through `changes`.

Whether an append extends a value or starts one depends on when it was written. So the replica runs
on the source's time: its clock is set by the feed, and stands still while that has nothing new.
"""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import lsm

BOOKMARK = "replica"  # a snapshot in the source, and a keyspace in the replica
BOOKMARK_EVERY = 1.0  # seconds


class Replica:
    """The source must have gc="watermark", so that the bookmark keeps all that follows it.

    Its keyspaces must have named codecs.
    """

    def __init__(self, source: lsm.DB, path: str, clock: Callable[[], float] = time.time) -> None:
        """Copy `source` to `path`, or go on with the copy there. `clock` is the source's."""
        self._source, self._source_clock = source, clock
        self._now = clock()
        try:
            with lsm.open(path, read_only=True) as copy:
                _, self._now = copy.keyspace(BOOKMARK)["position"]
        except FileNotFoundError:
            source.create_snapshot(BOOKMARK, replace=True)
            source.checkpoint(path)
        self.db = lsm.open(path, clock=lambda: self._now)
        bookmark = self.db.keyspace(BOOKMARK, keys="str", values="json")
        self.position: int = bookmark.setdefault("position", [self.db.seq, self._now])[0]
        for copied in self.db.snapshots():
            if copied.name is not None:
                self.db.drop_snapshot(copied.name)

    def follow(self, timeout: float | None = None) -> None:
        """Replay each commit as it comes, until the source closes or is quiet for `timeout`."""
        started, due = self._source_clock(), time.monotonic() + BOOKMARK_EVERY
        commit: list[lsm.Change] = []
        with self._source.changes(self.position, follow=True, timeout=timeout) as feed:
            for change in feed:
                commit.append(change)
                if feed.position == change.seq:  # the commit is whole
                    self._replay(change.seq, commit)
                    commit, now = [], self._source_clock()
                    if time.monotonic() >= due and not feed.wait(0):
                        self._move_bookmark(now)
                        due = time.monotonic() + BOOKMARK_EVERY
        if not self._source.closed:
            self._move_bookmark(started)

    def catch_up(self) -> None:
        self.follow(timeout=0)

    def _move_bookmark(self, now: float) -> None:
        """No commit that we have yet to replay is older than `now`."""
        self._now = max(self._now, now)
        self.db.keyspace(BOOKMARK).put("position", [self.position, self._now], sync=True)
        self._source.create_snapshot(BOOKMARK, at=self.position, replace=True)

    def _replay(self, seq: int, changes: list[lsm.Change]) -> None:
        """One commit and the new position, together: a crash never has an append made twice."""
        self._now = max([self._now, *(change.time for change in changes if change.time)])
        with self.db.batch() as batch:
            for change in changes:
                if not change.dropped:
                    self._apply(change, batch)
                elif change.keyspace is not None and change.keyspace in self.db.keyspaces():
                    self.db.drop_keyspace(change.keyspace)
            batch.keyspace(BOOKMARK)["position"] = [seq, self._now]
        self.position = seq

    def _apply(self, change: lsm.Change, batch: lsm.Batch) -> None:
        target: Any = batch
        if change.keyspace is not None:
            with self._source.snapshot(at=change.seq) as then:  # it may have been dropped since
                keys, values = then.keyspace(change.keyspace).codecs
            target = batch.keyspace(change.keyspace, keys=keys, values=values)
        if change.kind == "put":
            ttl = None if change.expires is None else max(0.0, change.expires - self._now)
            target.put(change.key, change.value, ttl=ttl)
        elif change.kind == "append":
            target.append(change.key, change.value)
        elif change.kind == "delete":
            target.delete(change.key)
        else:
            target.delete_range(change.key, change.stop)


def main() -> None:
    with tempfile.TemporaryDirectory() as path, lsm.open(f"{path}/source") as source:
        source[b"log"] = b"copied"
        replica = Replica(source, f"{path}/replica")
        with replica.db, ThreadPoolExecutor() as threads:
            following = threads.submit(replica.follow, timeout=0.2)
            source.append(b"log", b", then appended")
            source.keyspace("stock", keys="str", values="json")["bolts"] = 12
            following.result()
            replica.catch_up()  # in case we were slower than its timeout
            print(dict(replica.db), dict(replica.db.keyspace("stock")))


if __name__ == "__main__":
    main()
