"""The store against the reference, under random use, with tables so small that the tree is deep."""

import os
import shutil
import tempfile
from datetime import UTC, datetime
from math import inf

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import lsm
from tests.helpers import TINY, FakeClock
from tests.model.checks import Checks, within
from tests.model.reference import ListCursor, Reference, apply, visible
from tests.model.strategies import (
    KEYS,
    NAMES,
    all_ops,
    bounds,
    choice,
    cursor_moves,
    keys,
    names,
    passing_options,
    reopenings,
    saved_options,
    values,
)


def pick(items, number):
    return list(items)[number % len(items)]


class Machine(Checks, RuleBasedStateMachine):
    """In the reference a keyspace is (name, generation), since a name can be dropped and reused."""

    ops = all_ops

    def __init__(self):
        super().__init__()
        self.root = tempfile.mkdtemp(dir="/dev/shm" if os.path.isdir("/dev/shm") else None)
        self.copies = 0
        self.clock = FakeClock()
        self.model = Reference()
        self.made = {"": [0]}  # for each name, the commit that dropped each generation
        self.snapshots = []  # (snapshot, seq, earliest and latest time that its clock may show)
        self.named = {}
        self.scans = []
        self.cursors = []
        self.commit_times = [self.clock.now]
        self.saved = {"gc": "watermark", "keep_history": 0, "max_versions": None}
        self.lowest_cap = inf
        self.watermark = 0
        self.latest_time = -inf  # before the clock was last set back
        self.db = None

    def teardown(self):
        if self.db is not None:
            self.db.close()
        shutil.rmtree(self.root)

    @initialize(saved=saved_options, passing=passing_options)
    def open(self, saved, passing):
        self.open_handles({**TINY, **passing, **saved, "clock": self.clock})
        self.saved.update(saved)
        self.lowest_cap = min(self.lowest_cap, self.saved["max_versions"] or inf)

    def open_handles(self, options):
        self.db = lsm.open(f"{self.root}/{self.copies}", **options)

    def space(self, name, seq=None):
        drops = self.made.setdefault(name or "", [0])
        generation = next(
            n for n, at in enumerate(drops) if not at or (seq is not None and seq < at)
        )
        return name or "", generation

    def perform(self, target, op):
        kind, name, *args = op
        target = target.keyspace(name) if name else target
        if kind == "put":
            return target.put(*args[:2], ttl=args[2])
        return getattr(target, kind)(*args)

    def committed(self, ops):
        ops = [(op[0], self.space(op[1]), *op[2:]) for op in ops]
        seq = self.model.commit(ops, self.clock.now)
        self.commit_times += [self.clock.now] * (seq + 1 - len(self.commit_times))
        return seq

    @property
    def is_epoch_lost(self):
        return self.copies or self.latest_time > -inf

    # Writes.

    @rule(data=st.data())
    def write(self, data):
        for op in data.draw(st.lists(self.ops, min_size=1, max_size=10)):
            self.apply_now(op)

    @rule(data=st.data(), key=keys)
    def write_one_key(self, data, key):
        for op in data.draw(st.lists(self.ops, min_size=2, max_size=8)):
            op = (op[0], None, key, *op[3:])
            self.apply_now(op)

    @rule(data=st.data())
    def batch(self, data):
        ops = data.draw(st.lists(self.ops, max_size=10))
        batch = self.db.batch()
        for op in ops:
            self.perform(batch, op)
        assert batch.commit() == self.committed(ops)

    @rule(data=st.data(), commit=st.booleans(), start=bounds, reverse=st.booleans())
    def transaction(self, data, commit, start, reverse):
        ops = data.draw(st.lists(self.ops, max_size=6))
        state = dict(self.model.states[-1])
        tx = self.db.transaction()
        for op in ops:
            self.perform(tx, op)
            space = self.space(op[1])
            apply(state, (op[0], space, *op[2:]), self.clock.now)
            view = tx.keyspace(op[1]) if op[1] else tx
            self.check(view, visible(state, space, self.clock.now), start, None, reverse)
            self.check_expiries(view, state, space, self.clock.now)
        if commit:
            assert tx.commit() == self.committed(ops)
        tx.rollback()

    @precondition(lambda self: self.ops is all_ops)
    @rule(name=names, key=keys, ttl=st.sampled_from([None, 0, 1, 20]), staged=st.booleans())
    def touch(self, name, key, ttl, staged):
        value = self.model.view(self.space(name), self.model.seq, self.clock.now).get(key)

        def touch(target):
            return (target.keyspace(name) if name else target).touch(key, ttl)

        assert (self.db.transact(touch) if staged else touch(self.db)) is (value is not None)
        self.committed([] if value is None else [("put", name, key, value, ttl)])

    @rule()
    def popitem(self):
        state = self.model.view(self.space(None), self.model.seq, self.clock.now)
        if state:
            assert self.db.popitem() == min(state.items())
            self.committed([("delete", None, min(state))])
        else:
            with pytest.raises(KeyError):
                self.db.popitem()

    @rule(name=names, pairs=st.lists(st.tuples(keys, values), max_size=6))
    def ingest(self, name, pairs):
        seq = (self.db.keyspace(name) if name else self.db).ingest(pairs)
        assert seq == self.committed([("put", name, *pair, None) for pair in pairs])

    @precondition(lambda self: self.ops is all_ops and self.db.keyspaces())
    @rule(which=choice)
    def drop_keyspace(self, which):
        name = pick(self.db.keyspaces(), which)
        seq = self.committed([("delete_range", name, None, None)])
        assert self.db.drop_keyspace(name) == seq
        self.made[name][-1:] = [seq, 0]

    @rule(seconds=st.sampled_from([0.5, 1, 2, 7]))
    def wait(self, seconds):
        self.clock.advance(seconds)

    # Snapshots.

    @rule()
    def snapshot(self):
        self.snapshots.append((self.db.snapshot(), self.model.seq, self.clock.now))

    @rule(back=st.integers(0, 12), keep=st.booleans())
    def travel_by_seq(self, back, keep):
        seq = max(0, self.model.seq - back)
        if seq < self.db.watermark and seq not in [each.seq for each in self.db.snapshots()]:
            with pytest.raises(lsm.SnapshotTooOldError):
                self.db.snapshot(at=seq)
            return
        snapshot = self.db.snapshot(at=seq)
        time = snapshot._access.pin.time
        assert time <= max([*self.commit_times, self.clock.now][seq + 1], self.latest_time)
        self.check_state(snapshot, seq, time)
        if keep:
            self.snapshots.append((snapshot, seq, time))

    @rule(back=st.sampled_from([0, 0.5, 1, 3, 4]))
    def travel_by_time(self, back):
        time = self.clock.now - back
        try:
            snapshot = self.db.snapshot(at=datetime.fromtimestamp(time, UTC))
        except lsm.SnapshotTooOldError:
            return
        assert self.commit_times[snapshot.seq] <= time
        # A commit runs any epoch that is due, so the state is at most one epoch behind.
        assert [*self.commit_times, inf][snapshot.seq + 1] > time - 1 or self.is_epoch_lost
        self.check_state(snapshot, snapshot.seq, time)

    @precondition(lambda self: self.snapshots)
    @rule(which=choice)
    def release(self, which):
        self.snapshots.pop(which % len(self.snapshots))[0].close()

    @rule(name=st.sampled_from("xy"))
    def name_or_drop_snapshot(self, name):
        if self.named.pop(name, None):
            self.db.drop_snapshot(name)
        else:
            self.db.create_snapshot(name)
            self.named[name] = self.model.seq, self.clock.now

    @rule(start=bounds, stop=bounds, reverse=st.booleans())
    def begin_scan(self, start, stop, reverse):
        state = self.model.view(self.space(None), self.model.seq, self.clock.now)
        scan = self.db.scan(start, stop, reverse=reverse)
        self.scans.append((scan, within(state, start, stop, reverse)))

    @precondition(lambda self: self.scans and self.lowest_cap == inf)
    @rule(which=choice)
    def step_scan(self, which):
        scan, rest = pick(self.scans, which)
        assert next(scan, None) == (rest.pop(0) if rest else None)

    @rule(which=choice)
    def open_cursor(self, which):
        view, seq, time = pick([(self.db, self.model.seq, self.clock.now), *self.snapshots], which)
        state = self.model.view(self.space(None), seq, time)
        self.cursors = [*self.cursors[-1:], (view.cursor(), ListCursor(state))]

    @precondition(lambda self: self.cursors and self.lowest_cap == inf)
    @rule(which=choice, moves=st.lists(cursor_moves, min_size=1, max_size=8))
    def move_cursor(self, which, moves):
        cursor, expected = pick(self.cursors, which)
        for name, *args in moves:
            assert getattr(cursor, name)(*args) == getattr(expected, name)(*args)

    # Diffs and reverts.

    def a_state(self, which):
        """As the store takes it, then its sequence number and its time."""
        own = [each for each in self.snapshots if each[0]._owner is self.db]
        named = [(name, *point) for name, point in self.named.items()]
        states = [(None, self.model.seq, self.clock.now), *own, *named]
        for seq in {self.db.watermark, (self.db.watermark + self.model.seq) // 2}:
            states.append((seq, seq, self.db.snapshot(at=seq)._access.pin.time))
        return pick(states, which)

    @rule(old=choice, new=choice, name=names, start=bounds, stop=keys)
    def diff(self, old, new, name, start, stop):
        old, new = self.a_state(old), self.a_state(new)
        self.check_diff(self.db, old, new, NAMES)
        if name is None or name in self.db.keyspaces():
            target = self.db.keyspace(name) if name else self.db
            self.check_diff(target, old, new, [name], start, stop)

    @rule(which=choice, name=names, save=st.booleans())
    def revert(self, which, name, save):
        self.revert_to(*self.a_state(which), name, save)

    @rule(data=st.data(), name=names, save=st.booleans(), ttl=st.sampled_from([None, 1, 20]))
    def spoil_and_revert(self, data, name, save, ttl):
        state = self.db.snapshot(), self.model.seq, self.clock.now
        for op in data.draw(st.lists(self.ops, min_size=1, max_size=4)):
            self.apply_now(op)
        if self.ops is all_ops:
            self.touch(None, next(iter(self.db), b""), ttl, staged=False)
            if name in self.db.keyspaces():
                self.drop_keyspace(self.db.keyspaces().index(name))
                name = None
        self.revert_to(*state, name, save)

    def revert_to(self, to, seq, time, name, save):
        target = self.db.keyspace(name) if name else self.db
        now, ops = self.clock.now, []
        for each in [name] if name else NAMES:
            for key in KEYS:
                was = self.model.entry(self.space(each, seq), key, seq, max(time, now))
                if was != self.model.entry(self.space(each), key, self.model.seq, now):
                    ttl = None if not was or was[1] == inf else was[1] - now
                    ops.append(("put", each, key, was[0], ttl) if was else ("delete", each, key))
        save_as = "x" if save and "x" not in self.named else None
        replaced = self.model.seq, now
        try:
            made = target.revert(to, save_as=save_as)
        except lsm.SnapshotTooOldError:
            assert self.lowest_cap < inf
            assert save_as not in [each.name for each in self.db.snapshots() if each.name]
            return
        assert made == self.committed(ops)
        assert {op[1] for op in ops} <= {None, *self.db.keyspaces()}
        if save_as:
            self.named[save_as] = replaced

    # Upkeep.

    @rule()
    def flush(self):
        self.db.flush()

    @rule()
    def vacuum(self):
        self.db.vacuum()

    @rule(start=bounds, stop=keys)
    def compact_range(self, start, stop):
        self.db.compact(start, stop)
        self.check_histories(None, [key for key in KEYS if (start or b"") <= key < stop])

    @rule()
    def compact(self):
        self.db.compact()
        for name in [None, *self.db.keyspaces()]:
            self.check_histories(name, KEYS)
        space = self.db.space()
        assert space.garbage_bytes == 0
        live = [self.model.view(self.space(n), self.model.seq, self.clock.now) for n in NAMES]
        assert space.live_bytes == sum(len(k) + len(v) for each in live for k, v in each.items())

    @rule(how=reopenings, saved=saved_options, passing=passing_options)
    def reopen(self, how, saved, passing):
        self.leave(how)
        self.open(saved, passing)
        self.db.verify()

    def leave(self, how):
        if how != "close":
            self.copies += 1
            if how == "kill":
                shutil.copytree(self.db.path, f"{self.root}/{self.copies}")
            else:
                self.db.checkpoint(f"{self.root}/{self.copies}")
        self.db.close()
        self.snapshots, self.scans, self.cursors = [], [], []
        if how == "kill":  # the last epoch may have been noted only in memory
            self.watermark *= not self.saved["keep_history"]

    @precondition(lambda self: not (self.named or self.saved["keep_history"]))
    @rule(how=reopenings, passing=passing_options, back=st.sampled_from([1, 4, 25]))
    def reopen_under_an_earlier_clock(self, how, passing, back):
        """A value that had expired is back, or it is absent for good."""
        self.leave(how)
        self.latest_time = max(self.latest_time, self.clock.now)
        self.clock.advance(-back)
        self.commit_times = [min(time, self.clock.now) for time in self.commit_times]
        self.open({}, passing)
        state = self.model.states[-1]
        for ((name, _), key), (_, expires) in list(state.items()):
            view = self.db.keyspace(name) if name else self.db
            if self.clock.now < expires <= self.latest_time and key not in view:
                del state[self.space(name), key]

    @precondition(lambda self: self.ops is all_ops and not self.named)
    @precondition(lambda self: not self.saved["keep_history"])
    @rule(key=keys, value=values, early=st.booleans(), how=reopenings, passing=passing_options)
    def expire_beside_appends_and_go_back(self, key, value, early, how, passing):
        """The story that makes a placeholder, which chance alone seldom tells."""
        self.reopen("close", {}, {**passing, "memtable_size": 32768})
        self.apply_now(("put", None, key, value, 3))
        self.db.flush()
        self.apply_now(("append", None, key if early else b"e", b"+"))
        self.clock.advance(4)
        self.apply_now(("append", None, b"e", b"+"))
        self.reopen_under_an_earlier_clock(how, passing, 4)
        self.apply_now(("append", None, key, b"-"))

    def apply_now(self, op):
        assert self.perform(self.db, op) == self.committed([op])

    @rule()
    def read_from_another_handle(self):
        with lsm.open(self.db.path, read_only=True, clock=self.clock) as reader:
            self.check_state(reader, self.model.seq, self.clock.now)
            for name, (seq, time) in self.named.items():
                self.check_state(reader.open_snapshot(name), seq, time)

    @rule(back=st.integers(0, 30))
    def replay_changes(self, back):
        since = max(self.db.watermark, self.model.seq - back)
        state = dict(self.model.states[since])
        try:
            changes = list(self.db.changes(since))
        except lsm.SnapshotTooOldError:
            assert self.lowest_cap < inf
            return
        assert sorted({change.seq for change in changes}) == [*range(since + 1, self.model.seq + 1)]
        assert [change.seq for change in changes] == sorted(change.seq for change in changes)
        for change in changes:
            args = {"put": (change.value, change.expires), "delete": ()}.get(
                change.kind, (change.value,)
            )
            op = (change.kind, self.space(change.keyspace, change.seq - 1), change.key, *args)
            apply(state, op, change.time or 0)
        for name in NAMES:
            expected = self.model.view(self.space(name), self.model.seq, self.clock.now)
            assert visible(state, self.space(name), self.clock.now) == expected

    # After each step.

    @rule(start=bounds, stop=bounds, reverse=st.booleans())
    def scan_a_range(self, start, stop, reverse):
        for view, seq, time in [(self.db, self.model.seq, self.clock.now), *self.snapshots]:
            if self.lowest_cap == inf or seq == self.model.seq:
                self.check(view, self.model.view(self.space(None), seq, time), start, stop, reverse)
                self.check_expiries(view, self.model.states[seq], self.space(None), time)

    @invariant()
    def every_reader_sees_its_state(self):
        assert self.db.seq == self.model.seq
        self.check_state(self.db, self.model.seq, self.clock.now)
        for snapshot in self.snapshots:
            self.check_state(*snapshot)
        for name, (seq, time) in self.named.items():
            self.check_state(self.db.open_snapshot(name), seq, time)

    @invariant()
    def a_state_differs_from_the_present_as_it_should(self):
        present = None, self.model.seq, self.clock.now
        self.check_diff(self.db, self.a_state(self.model.seq), present, NAMES)

    @invariant()
    def the_watermark_never_falls(self):
        registered = [each.seq for each in self.db.snapshots()]
        held = registered if self.saved["gc"] == "watermark" else []
        limit = max(self.watermark, min([self.model.seq, *held]))
        assert self.watermark <= self.db.watermark <= self.model.seq
        assert self.db.watermark >= limit or self.saved["keep_history"]
        self.watermark = self.db.watermark
