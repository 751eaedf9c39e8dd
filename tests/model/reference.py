"""The reference: every state that the store has ever had, each a plain dict."""

from bisect import bisect_left
from math import inf


def apply(state, op, now):
    """A state maps (keyspace, key) to (value, expiry)."""
    kind, space, key, *rest = op
    if kind == "put":
        value, ttl = rest
        state[space, key] = value, inf if ttl is None else now + ttl
    elif kind == "delete":
        state.pop((space, key), None)
    elif kind == "append":
        value, expires = state.get((space, key), (b"", inf))
        state[space, key] = (value + rest[0], expires) if now < expires else (rest[0], inf)
    else:
        for each in [each for each in state if covers(op, *each)]:
            del state[each]


def covers(op, space, key):
    if op[0] == "delete_prefix":
        return op[1] == space and key.startswith(op[2])
    if op[0] != "delete_range":
        return op[1:3] == (space, key)
    _, its_space, start, stop = op
    return its_space == space and (start or b"") <= key and (stop is None or key < stop)


def is_empty(op):
    return op[0] == "delete_range" and op[3] is not None and (op[2] or b"") >= op[3]


class Reference:
    def __init__(self):
        self.states = [{}]
        self.commits = [[]]

    @property
    def seq(self):
        return len(self.states) - 1

    def commit(self, ops, now):
        ops = [op for op in ops if not is_empty(op)]
        if ops:
            state = dict(self.states[-1])
            for op in ops:
                apply(state, op, now)
            self.states.append(state)
            self.commits.append(ops)
        return self.seq

    def view(self, space, seq, now):
        return visible(self.states[seq], space, now)

    def entry(self, space, key, seq, now):
        """The value and its expiry, or None."""
        entry = self.states[seq].get((space, key))
        return entry if entry and now < entry[1] else None

    def writes_after(self, space, key, seq):
        return sum(any(covers(op, space, key) for op in ops) for ops in self.commits[seq + 1 :])

    def plain_versions(self, space, key):
        """Newest first; None if the key has met anything but plain puts and deletes."""
        versions = []
        for seq, ops in enumerate(self.commits):
            ops = [op for op in ops if covers(op, space, key)]
            if any(op[0] != "delete" and (op[0] != "put" or op[4] is not None) for op in ops):
                return None
            if ops:
                versions.insert(0, (seq, ops[-1][0], ops[-1][3] if ops[-1][0] == "put" else None))
        return versions


class ListCursor:
    def __init__(self, state):
        self.pairs, self.at = sorted(state.items()), None

    def go(self, at):
        self.at = max(-1, min(at, len(self.pairs)))
        return self.pairs[at] if 0 <= at < len(self.pairs) else None

    def seek(self, key):
        return self.go(bisect_left(self.pairs, (key,)))

    def first(self):
        return self.go(0)

    def last(self):
        return self.go(len(self.pairs) - 1)

    def next(self):
        return self.first() if self.at is None else self.go(self.at + 1)

    def prev(self):
        return self.last() if self.at is None else self.go(self.at - 1)


def visible(state, space, now):
    return {
        key: value for (s, key), (value, end) in sorted(state.items()) if s == space and now < end
    }


def survivors(versions, watermark, snapshots):
    """The rule, step by step, for a merge with nothing outside it."""
    above = [version for version in versions if version[0] > watermark]
    readers = {watermark, *(seq for seq in snapshots if seq < watermark)}
    newest = (next((v for v in versions if v[0] <= reader), None) for reader in readers)
    rest = sorted({version for version in newest if version}, reverse=True)
    older = [*rest[1:], (0, "delete")]
    return above + [v for v, below in zip(rest, older, strict=False) if "put" in (v[1], below[1])]
