"""A plain model of a store, and the search for an order of overlapping calls that explains them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

ANY = object()  # from an effect: the call may return anything
IMPOSSIBLE = object()  # from an effect: the call cannot have succeeded in this state


@dataclass
class Model:
    now: float
    seq: int = 0
    spaces: dict = field(default_factory=lambda: {None: {}})  # name: {key: (value, expires)}
    snapshots: dict = field(default_factory=dict)

    def copy(self):
        spaces = {name: dict(pairs) for name, pairs in self.spaces.items()}
        return replace(self, spaces=spaces, snapshots=dict(self.snapshots))

    def pairs(self, space=None):
        stored = sorted(self.spaces[space].items())
        return {key: value for key, (value, expires) in stored if self.now < expires}

    def everything(self):
        spaces = {name: self.pairs(name) for name in self.spaces}
        return {"seq": self.seq, "spaces": spaces, "snapshots": self.snapshots}

    def commit(self, pairs, space=None, ttl=inf):
        """A value of None deletes its key."""
        if space not in self.spaces:
            return IMPOSSIBLE
        for key, value in pairs.items():
            self.spaces[space][key] = value, -inf if value is None else self.now + ttl
        self.seq += 1
        return self.seq

    def append(self, key, suffix, space=None):
        value, expires = self.spaces[space].get(key, (b"", -inf))
        if self.now >= expires:
            value, expires = b"", inf
        return self.commit({key: value + suffix}, space, expires - self.now)

    def increment(self, key):
        value = b"%d" % (int(self.pairs()[key]) + 1)
        self.commit({key: value})
        return value

    def pop(self, key):
        value = self.pairs()[key]
        self.commit({key: None})
        return value

    def setdefault(self, key, value):
        if key not in self.pairs():
            self.commit({key: value})
        return self.pairs()[key]

    def make_keyspace(self, name):
        self.spaces.setdefault(name, {})
        return ANY

    def drop_keyspace(self, name):
        return IMPOSSIBLE if self.spaces.pop(name, None) is None else self.commit({})

    def create_snapshot(self, name):
        self.snapshots[name] = self.seq, self.pairs()

    def drop_snapshot(self, name):
        del self.snapshots[name]

    def advance(self, seconds):
        self.now += seconds


def everything(db):
    """What `Model.everything` says, of a store that nothing is changing."""
    spaces = {None: dict(db.scan())} | {n: dict(db.keyspace(n).scan()) for n in db.keyspaces()}
    snapshots = {}
    for name in [each.name for each in db.snapshots() if each.name]:
        with db.open_snapshot(name) as snapshot:
            snapshots[name] = snapshot.seq, dict(snapshot.scan())
    return {"seq": db.seq, "spaces": spaces, "snapshots": snapshots}


@dataclass(eq=False)
class Call:
    name: str
    effect: Callable[[Model], Any]  # changes the model, and returns what the call should
    start: int
    end: float = inf
    returned: bool = False  # if not, it took effect whole or not at all
    result: Any = None

    def as_of(self, moment):
        return self if self.end < moment else replace(self, returned=False)

    def __str__(self):
        outcome = f"returned {self.result!r:.600}" if self.returned else "did not return"
        return f"{self.start}-{self.end} {self.name} {outcome}"


def outcomes(model, calls):
    """The model after each order of `calls` that keeps to their times and gives their results."""
    if not calls:
        yield model
        return
    first_end = min(call.end for call in calls)
    for call in calls:
        if call.start > first_end:
            continue
        rest, after = [other for other in calls if other is not call], model.copy()
        expected = call.effect(after)
        agrees = not call.returned or expected is ANY or expected == call.result
        if agrees and expected is not IMPOSSIBLE:
            yield from outcomes(after, rest)
        if not call.returned:
            yield from outcomes(model, rest)


def explain(model, calls, complaint):
    """The model after one such order. A commit returns its number, so these must be distinct."""
    for outcome in outcomes(model, calls):
        return outcome
    lines = [complaint, f"from {model.everything()!r:.600}", *map(str, calls)]
    raise AssertionError("\n  ".join(lines))
