"""A seeded stream of everything that a store can be asked, on a `Disk`, with its `Promise`."""

from contextlib import suppress
from random import Random

import lsm
from tests.durability.disk import Disk, using
from tests.durability.promise import Promise, applied, named_snapshots, state_of
from tests.helpers import FakeClock

SPACES = ["red", "green"]
SNAPSHOTS = ["first", "second"]
WEIGHTS = {
    "write": 14,
    "take_or_touch": 2,
    "batch": 6,
    "transaction": 2,
    "large_values": 1.5,
    "merge": 1,
    "ingest": 2,
    "revert": 3,
    "sync": 2,
    "epoch": 2,
    "flush": 2,
    "compact": 1,
    "vacuum": 1,
    "create_snapshot": 3,
    "drop_snapshot": 1,
    "create_keyspace": 3,
    "drop_keyspace": 2,
    "checkpoint": 1,
    "follow": 2,
    "reopen": 1,
    "repair": 0.5,
}


def abandon(db):
    """What death does to a writer: its descriptors close, and no file changes."""
    db._backend.disown()


class Workload:
    """The store is `root/store`. `before` is called ahead of each call to the disk."""

    def __init__(self, root, seed, before=None, *, shared=False):
        self.root = root
        self.weights = {**WEIGHTS, "hand_over": 8} if shared else WEIGHTS
        self.other = None  # a second handle of a shared store
        self.random = Random(seed)
        self.clock = FakeClock()
        self.options = {
            "background": False,
            "clock": self.clock,
            "memtable_size": self.random.choice([1024, 2048, 8192]),
            "table_size": self.random.choice([1024, 4096]),
            "compression": self.random.choice(["zstd", None]),
            "large_value_size": self.random.choice([64, 64, 4096, None]),
            "cache_size": self.random.choice([4096, 1 << 20]),
            "shared": shared,
        }
        self._before = before
        self._traits = {"mapped": bool(seed & 1), "links": bool(seed & 2)}
        self.disk = Disk(root, before, **self._traits)
        self.promise = Promise()
        self.db = self.reader = self.reader_state = None
        self.copy = None  # the latest checkpoint: its name, its promise, whether it is finished
        self.copies = 0
        self.done = []

    def step(self, name=None):
        if name is None:
            chosen = self.random.choices(list(self.weights), list(self.weights.values()))[0]
            name = "open" if self.db is None else chosen
        self.done.append(name)
        with using(self.disk):
            getattr(self, name)()

    def die(self):
        self.drop_reader()
        for each in (self.db, self.other):
            if each is not None:
                abandon(each)
        self.db = self.other = None

    def finish(self):
        self.die()
        self.disk.close()

    def mount_again(self):
        self.disk = Disk(self.root, self._before, **self._traits)
        self.copy = None

    # Opening and closing.

    def open(self):
        settings = {}
        if self.random.random() < 0.3:
            settings = {"keep_history": self.random.choice([0, 1000])}
        self.open_with(**settings)

    def open_with(self, **settings):
        with using(self.disk):
            self.db = lsm.open(self.root / "store", **self.options, **settings)
        self.promise.settle(self.db)

    def hand_over(self):
        """Go on with another handle. Now and then the last one dies, or closes."""
        if self.other is None:
            self.other = lsm.open(self.root / "store", **self.options)
        self.db, self.other = self.other, self.db
        if (fate := self.random.random()) < 0.2:
            abandon(self.other) if fate < 0.1 else self.other.close()
            self.other = None

    def close(self):
        if self.other is not None:
            self.other.close()
            self.other = None
        db, self.db = self.db, None
        db.close()
        self.all_durable()

    def reopen(self):
        self.close()
        self.open()

    def follow(self):
        if self.reader is not None:
            assert state_of(self.reader) == self.reader_state, "a reader's state changed"
            self.drop_reader()
        else:
            reader = lsm.open(self.root / "store", read_only=True, clock=self.clock)
            try:
                self.reader_state = self.promise.copy(durable=self.promise.seq).check(reader)
            except BaseException:
                reader.close()
                raise
            self.reader = reader

    def drop_reader(self):
        if self.reader is not None:
            self.reader.close()
        self.reader = None

    # Commits.

    def key(self):
        return b"%03d" % self.random.randrange(40)

    def value(self):
        [size] = self.random.choices([0, 8, 60, 300, 1500, 17_000], [24, 24, 24, 24, 3, 1])
        return (self.random.randbytes(12) * size)[:size]

    def space(self):
        return self.random.choice([None, *self.db.keyspaces()])

    def op(self):
        kinds = ["put", "append", "delete", "delete_range", "delete_prefix"]
        kind, key = self.random.choices(kinds, [8, 3, 2, 0.7, 0.3])[0], self.key()
        if kind == "delete_prefix":
            return kind, self.space(), key[:2], key[:2] + b"\xff"
        argument = b"%03d" % (int(key) + 5) if kind == "delete_range" else self.value()
        return kind, self.space(), key, argument

    def commit(self, ops, call, *, durable):
        promise, state = self.promise, applied(self.promise.states[-1], ops)
        promise.doubtful.append(state)
        try:
            call()
        finally:
            if self.db._backend.store.tip.seq > promise.seq:  # even if its sync has failed
                promise.states.append(state)
                promise.doubtful = []
        assert promise.states[-1] is state, "an acknowledged commit took no number"
        if durable:
            self.all_durable()

    def write(self):
        op, sync = self.op(), self.random.random() < 0.25
        self.commit([op], lambda: perform(self.db, op, sync=sync), durable=sync)

    def take_or_touch(self):
        space, sync = self.space(), self.random.random() < 0.25
        target = self.db.keyspace(space) if space else self.db
        pairs = sorted((k, v) for (s, k), v in self.promise.states[-1].items() if s == space)
        if pairs and self.random.random() < 0.5:
            self.commit([("delete", space, *pairs[0])], target.popitem, durable=False)
        elif pairs:
            key, value = self.random.choice(pairs)
            ops = [("put", space, key, value)]
            self.commit(ops, lambda: target.touch(key, 1e9, sync=sync), durable=sync)

    def batch(self, begin=None):
        ops = [self.op() for _ in range(self.random.randint(2, 8))]
        sync = self.random.random() < 0.4

        def call():
            with (begin or self.db.batch)(sync=sync) as batch:
                for op in ops:
                    perform(batch, op)

        self.commit(ops, call, durable=sync)

    def transaction(self):
        self.batch(self.db.transaction)

    def large_values(self):
        """They fill a segment, which the flush keeps. A merge may leave it under a logged touch."""
        self.flush()
        keys = self.random.sample(range(40), 3)
        ops = [("put", None, b"%03d" % key, self.random.randbytes(20_000)) for key in keys]

        def call():
            with self.db.batch() as batch:
                for op in ops:
                    perform(batch, op)

        self.commit(ops, call, durable=False)
        self.flush()
        if merging := self.random.random() < 0.7:
            self.commit([("delete", *ops[0][1:])], lambda: self.db.delete(ops[0][2]), durable=False)
            self.flush()
        self.commit(ops[-1:], lambda: self.db.touch(ops[-1][2], 1e9, sync=merging), durable=merging)
        if merging:
            self.merge()

    def ingest(self):
        space = self.space()
        pairs = [(self.key(), self.value()) for _ in range(self.random.randint(1, 15))]
        target = self.db.keyspace(space) if space else self.db
        ops = [("put", space, key, value) for key, value in pairs]
        self.commit(ops, lambda: target.ingest(pairs), durable=True)

    def revert(self):
        promise, named = self.promise, named_snapshots(self.db)
        if not named:
            return
        to = self.random.choice(sorted(named))
        was, now = promise.states[named[to]], promise.states[-1]
        ops = [("put", *place, value) for place, value in was.items() if now.get(place) != value]
        ops += [("delete", *place, None) for place in now.keys() - was.keys()]
        if not ops:
            return
        save_as = next((name for name in SNAPSHOTS if name not in named), None)
        promise.drops.clear()  # any of them may come back

        def call():
            self.commit(ops, lambda: self.db.revert(to, save_as=save_as), durable=True)

        self.move_snapshot(save_as, self.db.seq, call) if save_as else call()
        promise.keyspaces |= {space for space, _ in was if space}

    # Upkeep.

    def all_durable(self):
        self.promise.durable = self.promise.seq

    def sync(self):
        self.db.sync()
        self.all_durable()

    def epoch(self):
        seq = self.promise.seq
        self.clock.advance(2)
        self.write()
        self.promise.durable = max(self.promise.durable, seq)

    def flush(self):
        self.db.flush()
        self.all_durable()

    def compact(self):
        self.db.compact()
        self.all_durable()

    def merge(self):
        """With commits still in the log, as the merge thread would."""
        self.db._backend.planner.compact(b"", b"\xff" * 6, None)

    def vacuum(self):
        self.db.vacuum()
        self.all_durable()

    # Names.

    def move_snapshot(self, name, seq, call):
        snapshots = self.promise.snapshots
        snapshots[name] = snapshots.get(name, {None}) | {seq}
        call()
        snapshots[name] = {seq}

    def create_snapshot(self):
        name = self.random.choice(SNAPSHOTS)
        self.move_snapshot(name, self.db.seq, lambda: self.db.create_snapshot(name, replace=True))
        self.all_durable()

    def drop_snapshot(self):
        if names := [each.name for each in self.db.snapshots() if each.name]:
            self.move_snapshot(names[0], None, lambda: self.db.drop_snapshot(names[0]))

    def create_keyspace(self):
        name = self.random.choice(SPACES)
        if name not in self.db.keyspaces():
            dropped = self.promise.drops.pop(name, 0)
            self.db.keyspace(name)
            self.promise.keyspaces.add(name)
            self.promise.durable = max(self.promise.durable, dropped)

    def drop_keyspace(self):
        if name := self.space():
            self.promise.keyspaces.discard(name)
            ops = [("delete_range", name, b"", b"\xff")]
            self.commit(ops, lambda: self.db.drop_keyspace(name), durable=False)
            self.promise.drops[name] = self.promise.seq

    # Copies.

    def copy_with(self, call):
        self.copies += 1
        name, promise = f"copy{self.copies}", self.promise.copy(durable=self.promise.seq)
        self.copy = name, promise, False
        call(self.root / name)
        self.copy = name, promise, True

    def checkpoint(self):
        self.copy_with(self.db.checkpoint)

    def repair(self):
        self.close()
        with suppress(Incomplete):
            self.copy_with(self._repair)

    def _repair(self, into):
        if not lsm.repair(self.root / "store", into).complete:
            self.copy = None
            raise Incomplete


class Incomplete(Exception):
    """A repair met a failed read or a torn write, and said so."""


def perform(target, op, **options):
    kind, space, key, argument = op
    arguments = (key,) if kind in ("delete", "delete_prefix") else (key, argument)
    getattr(target.keyspace(space) if space else target, kind)(*arguments, **options)
