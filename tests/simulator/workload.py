"""Draws calls from the whole API. Each seed has its own options, and leaves many calls out.

A call that is in every mix crowds out the others, so that a rare run of them never comes.
"""

from itertools import count
from math import inf
from random import Random

from tests.simulator.model import Call

LARGE = 64  # bytes of a value
WRITES = {
    "put": 8,
    "delete": 2,
    "append": 1,
    "delete_range": 0.5,
}
FOR_WRITERS = {
    "write": 10,
    "batch": 2,
    "transact": 2,
    "touch": 3,
    "pop": 1,
    "ingest": 1,
    "revert": 0.5,
    "drop_keyspace": 0.3,
    "create_snapshot": 0.5,
    "drop_snapshot": 0.5,
    "sync": 0.5,
    "flush": 1.5,
    "compact": 1.5,
    "vacuum": 1,
}
FOR_ALL = {
    "get": 3,
    "read_all": 2,
    "snapshot": 1.5,
    "snapshot_at": 0.7,
    "open_snapshot": 0.7,
    "read_snapshots": 2,
    "close_snapshots": 1,
    "list_snapshots": 0.3,
    "follow": 0.5,
    "read_feed": 1.5,
    "close_feed": 0.2,
    "refresh": 2,
    "checkpoint": 0.1,
    "verify": 0.1,
    "space": 0.1,
    "close": 0.7,
    "fork": 0.2,
    "start_thread": 0.2,
}
UPKEEP = "flush", "compact", "vacuum"
MOST_USERS = 6


class Workload:
    def __init__(self, seed, model):
        random = self._random = Random(f"workload {seed}")
        self._model = model
        self._numbers = count(1)
        self.calls = random.choice([60, 150, 300])
        self.processes = random.choice([2, 2, 3, 4])
        self.epoch = random.choice([0.004, 0.02, 0.2, 1])
        self.timeout = random.choice([None, 1])
        if kept := random.choice([0, 0, 0.3, 0.7]):
            self._writes = self._share_of(WRITES, kept, "put")
            self._for_writers = self._share_of(FOR_WRITERS, kept, "write")
            self._for_all = self._share_of(FOR_ALL, kept, "read_all")
        else:  # one kind of upkeep, beside few other calls
            self._writes = self._few_of(WRITES, 1, "put")
            self._for_writers = self._few_of(FOR_WRITERS, 1, "write", random.choice(UPKEEP))
            self._for_all = self._few_of(FOR_ALL, 0.2, "read_all")
        self._keys = [b"k%d" % n for n in range(random.choice([2, 4, 10, 10]))]
        self._spaces = random.choice([[None], [None], [None, "a"], [None, "a", "b"]])
        self._rules = random.choice([["watermark"], ["interval"], ["watermark", "interval"]])
        self._history = random.choice([[0], [0], [0], [0, 3]])
        self._memtable_size = random.choice([1024, 4096, 1 << 16])
        # How many snapshots each of the first writers takes, each of another state.
        self._hoards = [random.randrange(10, 150) for _ in range(random.choice([0] * 5 + [2]))]
        self._shares = {
            "sync": random.choice([0, 0.3, 0.9]),
            "large": random.choice([0, 0.5, 1, 1]),
            "ttl": random.choice([0, 0, 0.3]),
            "background": random.choice([0, 0.5, 1]),
            "read_only": random.choice([0, 0.3]),
            "plain": random.choice([0, 0, 0, 0.3]),
            "idle": random.choice([0, 0.01, 0.05]),
            "tick": random.choice([0, 0.02, 0.2]),
        }

    def _share_of(self, weights, share, always):
        random = self._random
        kept = (name for name in weights if random.random() < share or name == always)
        return {name: weights[name] * random.choice([1, 1, 4]) for name in kept}

    def _few_of(self, weights, weight, *always):
        others = [name for name in weights if name not in (*always, *UPKEEP)]
        few = self._random.choices(others, [weights[name] for name in others], k=2)
        return dict.fromkeys([*always, *few], weight)

    def happens(self, what):
        return self._random.random() < self._shares[what]

    def open(self, **fixed):
        random = self._random
        options = {"read_only": self.happens("read_only"), "shared": not self.happens("plain")}
        options["shared"] &= not options["read_only"] or random.random() < 0.7
        options |= {
            "background": self.happens("background"),
            "epoch": self.epoch,
            "timeout": self.timeout,
            "memtable_size": self._memtable_size,
            "table_size": 2048,
            "cache_size": 1 << 16,
            "large_value_size": LARGE,
            "gc": random.choice(self._rules),
            "keep_history": random.choice(self._history),
        }
        return Call("open", options=options | fixed)

    def draw(self, user):
        if user.plans:
            return user.plans.pop(0)
        self.calls -= 1
        if user.handle is None:
            return self.open()
        if self._hoards and user.handle.is_writable:
            for _ in range(self._hoards.pop()):
                user.plans += self._write(user), self._snapshot(user)
        weights = self._for_all | (self._for_writers if user.handle.is_writable else {})
        while True:
            [name] = self._random.choices(list(weights), list(weights.values()))
            if call := getattr(self, f"_{name}", lambda user, name=name: self._plain(name))(user):
                return call

    def _plain(self, name):
        is_upkeep = name in (*UPKEEP, "verify", "space")
        return Call("upkeep", call=name) if is_upkeep else Call(name)

    def _place(self):
        return {"space": self._random.choice(self._spaces), "key": self._random.choice(self._keys)}

    def _value(self):
        padding = self._random.randrange(LARGE, 5 * LARGE) if self.happens("large") else 0
        return b"v%d." % next(self._numbers) + self._random.randbytes(padding)

    def _ttl(self):
        return self._random.choice([1, 2, 5]) if self.happens("ttl") else None

    def _op(self):
        [kind] = self._random.choices(list(self._writes), list(self._writes.values()))
        space, key = self._place().values()
        if kind == "put":
            return kind, space, key, self._value(), self._ttl()
        if kind == "append":
            return kind, space, key, b"+%d" % next(self._numbers)
        if kind == "delete_range":
            return kind, space, key, self._random.choice([None, key + b"\0"])
        return kind, space, key

    def _ops(self):
        return [self._op() for _ in range(self._random.randint(1, 4))]

    def _some(self, numbers, most):
        return self._random.sample(list(numbers), self._random.randint(1, min(len(numbers), most)))

    # Each of these gives a call, or None if the user cannot make one of that kind now.

    def _write(self, user):
        return Call("write", op=self._op(), sync=self.happens("sync"))

    def _batch(self, user):
        return Call("batch", ops=self._ops(), sync=self.happens("sync"))

    def _transact(self, user):
        reads = [tuple(self._place().values()) for _ in range(2)]
        return Call("transact", reads=reads, ops=self._ops(), sync=self.happens("sync"))

    def _touch(self, user):
        return Call("touch", **self._place(), ttl=self._ttl(), sync=self.happens("sync"))

    def _pop(self, user):
        return Call("pop", **self._place())

    def _get(self, user):
        return Call("get", **self._place())

    def _ingest(self, user):
        pairs = [(key, self._value()) for key in self._some(self._keys, 4)]
        return Call("ingest", space=self._random.choice(self._spaces), pairs=pairs)

    def _revert(self, user):
        return user.snapshots and Call("revert", snapshot=self._some(user.snapshots, 1)[0])

    def _drop_keyspace(self, user):
        space = self._random.choice(self._spaces)
        return space and Call("drop_keyspace", space=space)

    def _snapshot(self, user):
        return Call("snapshot", number=next(self._numbers), at=None)

    def _snapshot_at(self, user):
        held = [seq for each in self._model.users for seq, _ in each.snapshots.values()]
        seq = self._random.choice([*held[:8], user.handle.seq - self._random.randrange(4)])
        return 0 <= seq <= user.handle.seq and Call("snapshot", number=next(self._numbers), at=seq)

    def _read_snapshots(self, user):
        return user.snapshots and Call("read_snapshots", numbers=self._some(user.snapshots, 8))

    def _close_snapshots(self, user):
        most = self._random.choice([1, 1, 1000])
        return user.snapshots and Call("close_snapshots", numbers=self._some(user.snapshots, most))

    def _create_snapshot(self, user):
        return Call("create_snapshot", name=f"s{next(self._numbers)}")

    def _drop_snapshot(self, user):
        names = [name for name, saved in self._model.names.items() if saved.dropping == inf]
        return names and Call("drop_snapshot", name=self._random.choice(names))

    def _open_snapshot(self, user):
        names = list(self._model.names)[-3:]
        number = next(self._numbers)
        return names and Call("open_snapshot", number=number, name=self._random.choice(names))

    def _list_snapshots(self, user):
        return user.handle.is_writable and Call("list_snapshots")

    def _follow(self, user):
        return Call("follow", by_number=self._random.random() < 0.5)

    def _read_feed(self, user):
        timeout = self._random.choice([0, 0, 0.003])
        return user.feed is not None and Call("read_feed", timeout=timeout)

    def _close_feed(self, user):
        return user.feed is not None and Call("close_feed")

    def _refresh(self, user):
        return user.handle.stands_still and Call("refresh")

    def close(self, user):
        others = [each for each in self._model.users if each.handle is user.handle]
        staying = [each for each in others if each is not user and not each.is_leaving]
        return Call("let_go" if staying else "close") if len(staying) == len(others) - 1 else None

    _close = close

    def _fork(self, user):
        return len(self._model.users) < MOST_USERS and not user.handle.is_plain and Call("fork")

    def _start_thread(self, user):
        has_room = len(self._model.users) < MOST_USERS
        return has_room and not user.handle.stands_still and Call("start_thread")
