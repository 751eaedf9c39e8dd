"""What each call may answer, given the calls that overlap it.

The engine says which number a commit is about to take, so the model has one state for each. That
claim is all that it takes on trust. A number may be claimed again only if the first claim came to
nothing: its process died, and no one has seen the commit.
"""

from itertools import product
from math import inf

from tests.model.reference import apply
from tests.simulator.scheduler import Failure


def require(holds, message):
    if not holds:
        raise Failure(message)


def live(state, time):
    return {place: value for place, (value, expires) in state.items() if time < expires}


def difference(found, wanted):
    places = sorted({*found, *wanted}, key=repr)
    wrong = [p for p in places if found.get(p) != wanted.get(p)]
    return "; ".join(f"{p} is {found.get(p)!r:.30}, not {wanted.get(p)!r:.30}" for p in wrong[:4])


class Handle:
    def __init__(self, options):
        self.options = options
        self.is_writable = not options["read_only"]
        self.is_plain = self.is_writable and not options["shared"]
        self.stands_still = options["read_only"] and not options["shared"]
        self.seq = 0  # the latest that it has shown
        self.current_at = 0  # if it stands still, the moment of its last refresh


class User:
    """A client, as the controller knows it."""

    def __init__(self, thread, handle=None):
        self.thread, self.handle = thread, handle
        self.call = None
        self.idle_at = 0  # the moment at which its last call ended
        self.plans = []  # calls to make before any other is drawn
        self.snapshots = {}  # by number: its commit, and the times that it may have
        self.feed = None  # its position

    @property
    def is_leaving(self):
        return self.call is not None and self.call.name == "let_go"

    def drop_handle(self):
        self.handle, self.feed, self.snapshots, self.plans = None, None, {}, []


class Call:
    def __init__(self, name, /, **arguments):
        self.name, self.arguments = name, arguments
        self.seq = None  # that it has claimed

    def __str__(self):
        def brief(value):
            if isinstance(value, list | tuple):
                return f"[{', '.join(map(brief, value[:4]))}{', ...' * (len(value) > 4)}]"
            return f"{value[:8]!r}" if isinstance(value, bytes) else repr(value)

        return f"{self.name}({', '.join(f'{k}={brief(v)}' for k, v in self.arguments.items())})"

    @property
    def reads_the_clock_to_write(self):
        ops = self.arguments.get("ops") or [self.arguments.get("op", ("none",))]
        timed = any(op[0] == "append" or (op[0] == "put" and op[4]) for op in ops)
        return timed or self.name in ("touch", "transact", "pop", "revert")


class Name:
    """A named snapshot, with the moments from which it must, and may no longer, be there."""

    def __init__(self, call):
        self.seqs, self.times = range(call.floor, 1 << 62), range(call.wall, 1 << 62)
        self.made = self.dropping = self.dropped = inf


class Model:
    FIRST_WALL = 1000

    def __init__(self):
        self.wall = self.FIRST_WALL
        self.moment = 0  # counts the starts and ends of calls
        self.states, self.commits = [{}], [None]
        self.acknowledged = self.seen = 0
        self.flushed, self.synced = 0, set()
        self.names = {}
        self.users = []
        self.drops = {}  # by keyspace, the commit that last dropped it

    @property
    def top(self):
        return len(self.states) - 1

    def begin(self, user, call):
        self.moment += 1
        user.call, handle = call, user.handle
        call.moment, call.wall = self.moment, self.wall
        call.floor = max(self.acknowledged, handle.seq if handle else 0)
        call.rivals = set()
        if call.name == "open":
            user.handle = Handle(call.arguments["options"])
        elif call.name == "create_snapshot":
            self.names[call.arguments["name"]] = Name(call)
        elif call.name == "drop_snapshot":
            name = self.names[call.arguments["name"]]
            name.dropping = min(name.dropping, self.moment)
        self.note_rivals()

    def note_rivals(self):
        handles = {each.handle for each in self.users if each.handle and each.handle.is_writable}
        for user in self.users:
            if user.call and user.call.name in ("open", "inherit"):
                user.call.rivals |= handles - {user.handle}

    def claim(self, user, seq):
        call = user.call
        require(seq > self.seen, f"commit {seq} was acknowledged or read, and is made again")
        require(seq <= self.top + 1, f"commit {seq} follows commit {self.top}")
        require(call.seq is None, f"{call} commits twice")
        for lost in self.commits[seq:]:
            require(all(u.call is not lost for u in self.users), f"{lost} has commit {seq} too")
        del self.states[seq:], self.commits[seq:]
        self.synced.discard(seq)
        state = dict(self.states[-1])
        call.seq, call.committed_at = seq, self.wall
        for op in self._ops(user, state, call.name, **call.arguments):
            apply(state, op, self.wall)
        self.states.append(state)
        self.commits.append(call)

    def _ops(self, user, state, name, /, space=None, key=None, **given):
        present = live(state, self.wall)
        if name == "touch":
            require((space, key) in present, f"{user.call} commits, though the key is absent")
            return [("put", space, key, present[space, key], given["ttl"])]
        if name == "pop":
            return [("delete", space, key)]
        if name == "ingest":
            return [("put", space, *pair, None) for pair in given["pairs"]]
        if name == "drop_keyspace":
            self.drops[space] = user.call.seq
            return [("delete_range", space, None, None)]
        if name == "revert":
            past = self.states[user.snapshots[given["snapshot"]][0]]
            wanted = live(past, self.wall)
            ttls = {place: past[place][1] - self.wall for place in wanted}
            gone = [("delete", *place) for place in present.keys() - wanted.keys()]
            return gone + [("put", *place, wanted[place], ttls[place]) for place in wanted]
        return given["ops"] if "ops" in given else [given["op"]]

    def end(self, user, result, error, was_held_up):
        call = user.call
        self.moment += 1
        if error is not None:
            kind, traceback = error
            excused = call.seq is None and self._excuses(user, call, kind, was_held_up)
            require(excused, f"{call} failed:\n{traceback}")
            if call.name in ("open", "inherit"):
                user.drop_handle()
                user.plans.append(Call("let_go"))
            elif call.name in ("follow", "read_feed"):
                user.feed = None
        else:
            if call.seq is not None:
                self._acknowledge(user, call)
            if check := getattr(self, f"_check_{call.name}", None):
                check(user, call, result, **call.arguments)
        if call.name == "read_feed" and user.handle.stands_still:  # which has moved it on
            user.plans.append(Call("refresh"))
        user.call, user.idle_at = None, self.moment

    def _excuses(self, user, call, kind, was_held_up):
        handle, arguments = user.handle, call.arguments
        if kind == "LockedError":
            has_rival = any(each.is_plain or handle.is_plain for each in call.rivals)
            return handle.is_writable and (was_held_up or has_rival)
        if kind == "NoStoreError":
            return not handle.is_writable and not call.floor
        if kind == "SnapshotTooOldError" and call.name == "snapshot":
            held = [seq for seq, _ in user.snapshots.values()]
            return arguments["at"] is not None and arguments["at"] not in held
        if kind == "SnapshotTooOldError" and call.name == "follow":
            may_lose_race = arguments["by_number"] or not handle.is_writable
            return may_lose_race and call.floor < (self.top if handle.is_plain else self.flushed)
        if kind == "SnapshotTooOldError":
            return call.name == "read_feed" and not handle.is_writable
        if kind == "KeyError" and "name" in arguments:
            name = self.names[arguments["name"]]
            since = handle.current_at if handle.stands_still else call.moment
            dropping = inf if name.dropping == call.moment else name.dropping
            return name.made > since or dropping < self.moment
        if kind in ("ClosedError", "KeyError", "NoKeyspaceError"):
            was_dropped = any(seq > call.floor for seq in self.drops.values())
            return was_dropped or (kind, call.name) == ("KeyError", "drop_keyspace")
        return False

    def _acknowledge(self, user, call):
        self.acknowledged = max(self.acknowledged, call.seq)
        self._note_seen(user, call.seq)
        if call.arguments.get("sync"):
            self._require_durable(call.seq)

    def _require_durable(self, seq):
        unsynced = set(range(self.flushed + 1, seq + 1)) - self.synced
        require(not unsynced, f"commits {sorted(unsynced)} are not on the device")

    def _note_seen(self, user, seq):
        self.seen, user.handle.seq = max(self.seen, seq), max(user.handle.seq, seq)

    def _present(self, user, call):
        """The commits whose state `call` may take for the present."""
        if user.handle.stands_still and call.name not in ("open", "refresh"):
            return range(user.handle.seq, user.handle.seq + 1)
        return range(call.floor, self.top + 1)

    def _times(self, call):
        return range(call.wall, self.wall + 1)

    def _require_present(self, user, call, seq):
        seqs = self._present(user, call)
        require(seq in seqs, f"{call} is at commit {seq}, not {seqs.start} to {seqs.stop - 1}")
        self._note_seen(user, seq)

    def _require_state(self, call, found, seq, times):
        """Returns the times at which it is right."""
        state = self.states[seq]
        fitting = [time for time in times if live(state, time) == found]
        if not fitting:
            wrong = difference(found, live(state, times[-1]))
            raise Failure(f"{call} reads commit {seq} wrong: {wrong}")
        return fitting

    def _before(self, call):
        return live(self.states[call.seq - 1], call.committed_at)

    # A check for each call that has an answer.

    def _check_open(self, user, call, seq, **_):
        self._require_present(user, call, seq)
        user.handle.current_at = call.moment

    _check_refresh = _check_open

    def _check_inherit(self, user, call, seq):
        self._require_present(user, call, seq)

    def _check_let_go(self, user, call, result):
        user.drop_handle()

    _check_close = _check_let_go

    def _check_write(self, user, call, seq, **_):
        require(seq == call.seq, f"{call} returns {seq}, but made commit {call.seq}")

    _check_batch = _check_ingest = _check_drop_keyspace = _check_write

    def _check_transact(self, user, call, result, reads, **_):
        self._check_write(user, call, result[0])
        before = self._before(call)
        require(result[1] == [before.get(each) for each in reads], f"{call} read another state")

    def _check_touch(self, user, call, found, space, key, **_):
        require(found == (call.seq is not None), f"{call} returns {found}")
        if not found:
            self._check_get(user, call, None, space, key)

    def _check_pop(self, user, call, value, space, key):
        if call.seq is None:
            require(value is None, f"{call} made no commit")
            self._check_get(user, call, None, space, key)
        else:
            require(value == self._before(call).get((space, key)), f"{call} gives {value!r:.30}")

    def _check_revert(self, user, call, seq, snapshot):
        self._require_present(user, call, seq)
        past = live(self.states[user.snapshots[snapshot][0]], self.wall)
        self._require_state(call, past, seq, [self.wall])

    def _check_get(self, user, call, value, space, key):
        for seq, time in product(self._present(user, call), self._times(call)):
            found, expires = self.states[seq].get((space, key), (None, inf))
            if value == (found if time < expires else None):
                return self._note_seen(user, seq)
        raise Failure(f"{call} gives {value!r:.30}, which it has not had since commit {call.floor}")

    def _check_read_all(self, user, call, result):
        self._require_present(user, call, result[0])
        self._require_state(call, result[1], result[0], self._times(call))

    _check_checkpoint = _check_read_all

    def _check_snapshot(self, user, call, seq, number, at):
        if at is None:
            self._require_present(user, call, seq)
        require(at in (None, seq), f"{call} is of commit {seq}")
        times = self._times(call) if at is None else range(self.FIRST_WALL, self.wall + 1)
        user.snapshots[number] = seq, times

    def _check_read_snapshots(self, user, call, results, numbers):
        for number, found in zip(numbers, results, strict=True):
            seq, times = user.snapshots[number]
            user.snapshots[number] = seq, self._require_state(call, found, seq, times)

    def _check_close_snapshots(self, user, call, result, numbers):
        for number in numbers:
            del user.snapshots[number]

    def _check_list_snapshots(self, user, call, seqs):
        writers = [each for each in self.users if each.handle and each.handle.is_writable]
        for other in (each for each in writers if each.call is None and each.idle_at < call.moment):
            missing = {seq for seq, _ in other.snapshots.values()} - set(seqs)
            require(not missing, f"{call} lacks {other.thread}'s snapshots of {sorted(missing)}")

    def _check_create_snapshot(self, user, call, result, name):
        saved = self.names[name]
        saved.made, saved.times = self.moment, self._times(call)
        saved.seqs = range(saved.seqs.start, min(saved.seqs.stop, self.top + 1))

    def _check_drop_snapshot(self, user, call, result, name):
        self.names[name].dropped = self.moment

    def _check_open_snapshot(self, user, call, seq, number, name):
        saved = self.names[name]
        since = user.handle.current_at if user.handle.stands_still else call.moment
        require(saved.dropped > since, f"{call} finds a name that was dropped")
        require(seq in saved.seqs and seq <= self.top, f"{call} is of commit {seq}")
        saved.seqs = range(seq, seq + 1)
        user.snapshots[number] = seq, range(saved.times.start, min(saved.times.stop, self.wall + 1))

    def _check_follow(self, user, call, position, by_number):
        self._require_present(user, call, position)
        user.feed = position

    def _check_read_feed(self, user, call, result, timeout):
        changes, position = result
        require(position <= self.top, f"{call} is ahead of the store")
        require(changes or position >= call.floor, f"{call} stops short of commit {call.floor}")
        delivered = [change.seq for change in changes]
        wanted = range(user.feed + 1, position + 1)
        require(delivered == sorted(delivered), f"{call} is out of order")
        require(set(delivered) == set(wanted), f"{call} gives commits {delivered}, not {wanted}")
        for seq in wanted:
            state, time = dict(self.states[seq - 1]), self.commits[seq].committed_at
            for change in (each for each in changes if each.seq == seq):
                ttl = [change.expires and change.expires - time] * (change.kind == "put")
                apply(state, (change.kind, change.keyspace, change.key, change.value, *ttl), time)
            self._require_state(call, live(state, time), seq, [time])
        user.feed = position
        self._note_seen(user, position)

    def _check_close_feed(self, user, call, result):
        user.feed = None

    def _check_sync(self, user, call, result):
        self._require_durable(call.floor)

    def _check_leaked_files(self, user, call, names, patience):
        require(not names, f"files were leaked: {names}")
