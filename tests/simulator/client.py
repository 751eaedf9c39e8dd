"""Makes the calls that the workload orders, through the public API, and returns what it saw."""

import _thread
import gc
import os
import shutil
import traceback

import lsm
from lsm.base.threads import pause
from lsm.disk.listing import Listing
from lsm.disk.manifest import decode


def within(owner, space):
    return owner if space is None else owner.keyspace(space)


def contents(snapshot):
    spaces = (None, *snapshot.keyspaces())
    return {(s, key): value for s in spaces for key, value in within(snapshot, s).scan()}


def apply(owner, op, **options):
    kind, space, *arguments = op
    if kind == "put":
        options["ttl"] = arguments.pop()
    return getattr(within(owner, space), kind)(*arguments, **options)


class Client:
    """One thread of a program. Others may have the same `db`."""

    def __init__(self, agent, path, db=None):
        self._agent, self._path, self._db = agent, path, db
        self._snapshots = {}
        self._feed = None

    def run(self):
        outcome = None
        while True:
            name, arguments = self._agent.ask("done", outcome)
            self._agent.created.pop(_thread.get_ident(), None)
            try:
                outcome = getattr(self, name)(**arguments), None
            except Exception as error:
                outcome = None, (type(error).__name__, traceback.format_exc())

    # Handles.

    def open(self, options):
        self._db = lsm.open(self._path, clock=lambda: self._agent.wall, **options)
        return self._db.seq

    def close(self):
        self._db.close()
        self.let_go()

    def let_go(self):
        """Stop using the handle, which another thread may go on with."""
        self._feed = None
        self._snapshots.clear()
        self._db = None

    def start_thread(self):
        self._agent.start_thread("user", Client(self._agent, self._path, self._db).run)

    def fork(self):
        self._agent.fork(Client(self._agent, self._path, self._db).run)

    def inherit(self):
        return self._db.seq

    def refresh(self):
        self._db.refresh()
        return self._db.seq

    # Commits.

    def write(self, op, sync):
        return apply(self._db, op, sync=sync)

    def batch(self, ops, sync):
        self._make_keyspaces(ops)
        batch = self._db.batch(sync=sync)
        for op in ops:
            apply(batch, op)
        return batch.commit()

    def transact(self, reads, ops, sync):
        def attempt(tx):
            found = [within(tx, space).get(key) for space, key in reads]
            for op in ops:
                apply(tx, op)
            return tx.commit(), found

        self._make_keyspaces([*ops, *(("get", *each) for each in reads)])
        return self._db.transact(attempt, sync=sync)

    def _make_keyspaces(self, ops):
        for op in ops:
            within(self._db, op[1])

    def touch(self, space, key, ttl, sync):
        return within(self._db, space).touch(key, ttl, sync=sync)

    def pop(self, space, key):
        return within(self._db, space).pop(key, None)

    def ingest(self, space, pairs):
        return within(self._db, space).ingest(pairs)

    def revert(self, snapshot):
        return self._db.revert(self._snapshots[snapshot])

    def drop_keyspace(self, space):
        return self._db.drop_keyspace(space)

    # Reads.

    def get(self, space, key):
        if space is not None and space not in self._db.keyspaces():
            return None
        return within(self._db, space).get(key)

    def read_all(self):
        with self._db.snapshot() as snapshot:
            return snapshot.seq, contents(snapshot)

    def snapshot(self, number, at):
        self._snapshots[number] = self._db.snapshot(at=at)
        return self._snapshots[number].seq

    def read_snapshots(self, numbers):
        return [contents(self._snapshots[number]) for number in numbers]

    def close_snapshots(self, numbers):
        for number in numbers:
            self._snapshots.pop(number).close()

    def create_snapshot(self, name):
        self._db.create_snapshot(name)

    def drop_snapshot(self, name):
        self._db.drop_snapshot(name)

    def open_snapshot(self, number, name):
        self._snapshots[number] = self._db.open_snapshot(name)
        return self._snapshots[number].seq

    def list_snapshots(self):
        return [each.seq for each in self._db.snapshots()]

    def follow(self, by_number):
        self._feed = None
        self._feed = self._db.changes(self._db.seq if by_number else None, follow=True)
        return self._feed.position

    def read_feed(self, timeout):
        changes = []
        while self._feed.wait(timeout) and len(changes) < 60:
            changes.append(next(self._feed))
        while changes and self._feed.position < changes[-1].seq:
            changes.append(next(self._feed))
        return changes, self._feed.position

    def close_feed(self):
        self._feed = None

    def checkpoint(self):
        target = f"{self._path}-copy-{os.getpid()}-{_thread.get_ident()}"
        self._db.checkpoint(target)
        try:
            with lsm.open(target, read_only=True, clock=lambda: self._agent.wall) as copy:
                return copy.seq, contents(copy.snapshot())
        finally:
            shutil.rmtree(target)

    # Upkeep.

    def upkeep(self, call):
        getattr(self._db, call)()

    def sync(self):
        self._db.sync()

    def leaked_files(self, patience):
        """The files that the store does not need, once its threads have had time to settle."""
        gc.collect()
        for _ in range(20):
            if self._db is not None:
                self._db.stats()
            if not (leaked := self._unneeded_files()):
                break
            pause(patience)
        return leaked

    def _unneeded_files(self):
        names = set(os.listdir(self._path))
        listing = Listing(list(names))
        number = listing.numbers["manifest"][-1]
        with open(f"{self._path}/{number:06}.manifest", "rb") as file:
            manifest = decode(file.read(), file.name)
        needed = [(number, "manifest"), *manifest.data_files]
        if self._db is not None:
            needed += [(n, "log") for n in listing.numbers["log"] if n >= manifest.first_log]
        return sorted(names - {"LOCK", *(f"{n:06}.{suffix}" for n, suffix in needed)})
