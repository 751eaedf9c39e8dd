"""Compares what a store, a snapshot or a transaction shows with the reference."""

from math import inf

import pytest

import lsm
from tests.model.reference import survivors
from tests.model.strategies import KEYS


class Checks:
    """For the machine, which has the store as `db` and the reference as `model`."""

    def check_diff(self, target, old, new, names, start=None, stop=None):
        expected = []
        for name in names:
            was, now = (self.model.view(self.space(name, at[1]), *at[1:]) for at in (old, new))
            for key, _ in within(dict(sorted((was | now).items())), start, stop, False):
                if was.get(key) != now.get(key):
                    expected.append(lsm.Difference(name, key, was.get(key), now.get(key)))
        try:
            assert list(target.diff(old[0], new[0], start, stop)) == expected
        except lsm.SnapshotTooOldError:
            assert self.lowest_cap < inf

    def check(self, view, expected, start, stop, reverse):
        pairs = within(expected, start, stop, reverse)
        assert list(view.scan(start, stop, reverse=reverse)) == pairs
        assert list(view.scan_keys(start, stop, reverse=reverse)) == [key for key, _ in pairs]
        assert view.count(start, stop) == len(pairs)
        for key, value in pairs[:2]:
            assert view.value_size(key) == len(value)
            assert view.get_slice(key, 70, -1) == value[70:-1]
        assert view.count(prefix=start) == sum(key.startswith(start or b"") for key in expected)
        assert view.get_many(KEYS) == [expected.get(key) for key in KEYS]

    def check_expiries(self, view, state, space, time):
        for key in KEYS:
            _, expires = state.get((space, key), (None, -inf))
            if expires > time:
                assert view.expiry(key) == (None if expires == inf else expires)
            else:
                with pytest.raises(KeyError):
                    view.expiry(key)

    def check_state(self, reader, seq, time):
        for name in [None, *reader.keyspaces()]:
            view, space = reader.keyspace(name) if name else reader, self.space(name, seq)
            expected = self.model.view(space, seq, time)
            too_old = False
            for key in KEYS:
                try:
                    assert view.get(key) == expected.get(key)
                except lsm.SnapshotTooOldError:
                    assert self.model.writes_after(space, key, seq) >= self.lowest_cap
                    too_old = True
            for reverse in (False, True):
                if too_old:
                    with pytest.raises(lsm.SnapshotTooOldError):
                        list(view.scan(reverse=reverse))
                else:
                    assert list(view.scan(reverse=reverse)) == within(expected, None, None, reverse)
            assert too_old or len(view) == len(expected)

    def check_histories(self, name, keys):
        view, space = self.db.keyspace(name) if name else self.db, self.space(name)
        watermark, snapshots = self.db.watermark, [each.seq for each in self.db.snapshots()]
        live = self.model.view(space, self.model.seq, self.clock.now)
        for key in keys:
            history = view.history(key)
            versions = self.model.plain_versions(space, key)
            if versions is not None and self.lowest_cap == inf:
                # Of two deletes in a row the older stays, and an earlier merge may have chosen it.
                def fixed(v):
                    return v[1:] if v[1] == "delete" and v[0] <= watermark else tuple(v)

                expected = survivors(versions, watermark, snapshots)
                assert list(map(fixed, history)) == list(map(fixed, expected))
            if not snapshots and not self.saved["keep_history"]:
                assert [v[1:] for v in history] == ([("put", live[key])] if key in live else [])
            if cap := self.saved["max_versions"]:
                assert sum(version.kind != "delete" for version in history) <= cap


def within(state, start, stop, reverse):
    pairs = [(k, v) for k, v in state.items() if (start or b"") <= k and (stop is None or k < stop)]
    return pairs[::-1] if reverse else pairs
