"""What a store has promised so far, and the check that it has kept its word."""

from dataclasses import dataclass, field, replace


def contents(view, names):
    """A state maps (keyspace, key) to a value."""
    state = {(None, key): value for key, value in view.scan()}
    for name in names:
        state |= {(name, key): value for key, value in view.keyspace(name).scan()}
    return state


def state_of(db):
    return contents(db, db.keyspaces())


def applied(state, ops):
    state = dict(state)
    for kind, space, key, argument in ops:
        if kind == "put":
            state[space, key] = argument
        elif kind == "append":
            state[space, key] = state.get((space, key), b"") + argument
        elif kind == "delete":
            state.pop((space, key), None)
        else:
            state = {
                (s, k): v for (s, k), v in state.items() if not (s == space and key <= k < argument)
            }
    return state


@dataclass
class Promise:
    states: list = field(default_factory=lambda: [{}])  # after each acknowledged commit
    doubtful: list = field(default_factory=list)  # what an unacknowledged next commit may make
    durable: int = 0
    watermark: int = 0
    snapshots: dict = field(default_factory=dict)  # the seqs that a name may have; None for absent
    keyspaces: set = field(default_factory=set)  # that must exist
    drops: dict = field(default_factory=dict)  # names that must not, from a commit on

    @property
    def seq(self):
        return len(self.states) - 1

    def copy(self, **changes):
        parts = {name: part.copy() for name, part in vars(self).items() if hasattr(part, "copy")}
        return replace(self, **{**parts, **changes})

    def check(self, db):
        seq, state = db.seq, state_of(db)
        assert self.durable <= seq <= self.seq + 1, f"at {seq}, not {self.durable} to {self.seq}"
        allowed = self.doubtful if seq > self.seq else [self.states[seq]]
        assert state in allowed, f"the state is not the one after commit {seq}"
        assert len(db) == sum(space is None for space, _ in state), "the count is wrong"
        assert db.watermark >= self.watermark, "the watermark fell"
        names = set(db.keyspaces())
        assert self.keyspaces <= names, "a keyspace is gone"
        assert all(self.drops.get(name, seq + 1) > seq for name in names), "a keyspace is back"
        named = named_snapshots(db)
        for name in {*named, *self.snapshots}:
            assert named.get(name) in self.snapshots.get(name, {None}), f"snapshot {name} moved"
        for name, at in named.items():
            wanted = self.states[at]
            with db.open_snapshot(name) as snapshot:
                spaces = {space for space, _ in wanted if space}
                assert contents(snapshot, spaces) == wanted, f"snapshot {name} is not whole"
        return state

    def settle(self, db):
        """Go on from what `db` has been found to hold."""
        state = self.check(db)
        self.states = [*self.states[: db.seq], state]
        self.doubtful = []
        self.drops = {name: seq for name, seq in self.drops.items() if seq <= db.seq}
        self.snapshots = {name: {seq} for name, seq in named_snapshots(db).items()}


def named_snapshots(db):
    return {each.name: each.seq for each in db.snapshots() if each.name}
