"""What the board may be trusted with: its words, its posts, and whose it is."""

import errno
import fcntl
import os
import shutil
import struct
from contextlib import ExitStack, contextmanager, nullcontext

import pytest

import lsm
from lsm.base.options import Settings
from lsm.disk import fs
from lsm.disk.board import Board
from lsm.disk.manifest import write_manifest
from lsm.disk.seats import Seats
from sstable.record import replace
from tests.durability.disk import Intercepted, Killed, failure, using
from tests.durability.workload import abandon
from tests.helpers import FakeClock, eventually, files, key


def board_of(db) -> Board:
    return db._store.peers.board


def linked_copy(path, name):
    return shutil.copytree(path, path.parent / name, copy_function=os.link)


class DyingWriter(fs.FileSystem):
    """Dies as soon as a frame with `words` in it is in the log."""

    def __init__(self, words):
        self.words, self.db = words, None

    def write_at(self, fd, data, offset):
        size = fs.FileSystem.write_at(fd, data, offset)
        if self.words in bytes(data):
            abandon(self.db)
            raise Killed
        return size


def die_committing(path, words, commit):
    with using(DyingWriter(words)) as system:
        system.db = lsm.open(path, shared=True, background=False)
    with pytest.raises(Killed):
        commit(system.db)


# A dead process's half-done work.


def test_a_value_outlives_a_touch_that_was_killed_during_a_merge(open_db, path):
    db, value, touches = open_db(shared=True), os.urandom(50_000), []

    def kill_a_touch(done, total):
        if not touches:
            touches.append(die_committing(path, b"kept", lambda d: d.touch(b"kept", 99, sync=True)))

    db.update({b"kept": value, b"waste": os.urandom(50_000)})
    db.flush()
    del db[b"waste"]
    db.compact(progress=kill_a_touch)
    assert touches and (db.put(b"next", b""), db[b"kept"]) == (4, value)
    db.close()
    assert open_db()[b"kept"] == value


@pytest.mark.parametrize("call", [lsm.DB.space, lsm.DB.flush, lambda db: db.delete(b"other")])
def test_whoever_frees_the_lock_takes_in_the_commit_that_a_reader_saw(open_db, path, call):
    db = open_db(shared=True)
    die_committing(path, b"last words", lambda dying: dying.put(b"k", b"last words", sync=True))
    assert open_db(read_only=True)[b"k"] == b"last words"
    call(db)
    assert db[b"k"] == b"last words"


def test_a_manifest_counts_from_the_one_write_that_announces_it(open_db, path):
    db, dying = open_db(shared=True), open_db(shared=True)
    store, board = dying._store, board_of(dying)
    number = board.take_number()
    write_manifest(store.directory, number, replace(store.manifest, settings=Settings("interval")))
    board.announce_manifest(number)
    abandon(dying)
    assert db.stats().gc == "interval"


# No step truncates.


def test_a_segment_that_a_dead_writer_began_is_finished_and_not_replaced(open_db, path):
    db = open_db(shared=True)
    die_committing(path, b"snaplsmL", lambda dying: dying.put(b"k", b"lost"))
    reader = open_db(read_only=True)
    db[b"k"] = b"v"
    reader.refresh()
    assert reader[b"k"] == b"v"


def test_the_last_to_close_leaves_no_segment_that_a_dead_writer_began(open_db, path):
    db = open_db(shared=True)
    die_committing(path, b"snaplsmL", lambda dying: dying.put(b"k", b"lost"))
    reader = open_db(read_only=True)
    db.close()
    assert not files(path, "log")
    open_db()[b"k"] = b"v"
    reader.refresh()
    assert reader[b"k"] == b"v"


def test_a_segment_with_commits_is_never_made_anew(open_db, path):
    db = open_db(shared=True)
    db.put(b"k", b"v", sync=True)
    before = files(path, "log")[0].read_bytes()
    with pytest.raises(lsm.CorruptionError, match="has commits"):
        db._store.directory.create_log(1)
    assert files(path, "log")[0].read_bytes() == before


def test_a_slow_writer_leaves_no_stale_note_of_the_log(open_db):
    def before(call, *arguments):
        if call == "write" and waiting:
            waiting.pop()._store.directory.name_log(7)

    waiting = []
    with using(Intercepted(before)):
        slow = open_db(shared=True)
    waiting.append(open_db(shared=True))
    slow._store.directory.name_log(6)
    assert slow._store.directory.noted_log() == 7
    abandon(slow)


# Any number of snapshots.


@pytest.mark.parametrize("gc", ["watermark", "interval"])
def test_each_of_many_snapshots_is_kept_and_listed_exactly(open_db, gc):
    a, b = open_db(shared=True, gc=gc), open_db(shared=True)
    snapshots = {n: (a.put(b"k", key(n)), a.snapshot())[1] for n in range(1, 1000)}
    for n in range(2, 1000, 2):
        snapshots.pop(n).close()
    a.put(b"k", b"last")
    a.flush()
    b.compact()
    assert a[b"k"] == b"last"
    assert {n: each[b"k"] for n, each in snapshots.items()} == {n: key(n) for n in snapshots}
    assert [each.seq for each in b.snapshots()] == list(snapshots)
    assert len(b.history(b"k")) == (501 if gc == "interval" else 1000)


@pytest.mark.parametrize("shared", [False, True])
def test_posts_are_used_again_and_given_back(open_db, path, shared):
    db, sizes = open_db(shared=shared), []
    for _ in range(3):
        snapshots = [db.snapshot() for _ in range(100)]
        assert len(open_db(read_only=True).snapshots()) == len(snapshots)
        sizes.append((path / "LOCK").stat().st_size)
        del snapshots
    db.close()
    assert sizes[0] == sizes[2] > (path / "LOCK").stat().st_size


@pytest.mark.parametrize("shared", [False, True])
def test_a_full_disk_refuses_only_a_snapshot_that_others_must_see(open_db, monkeypatch, shared):
    def refuse(*arguments):
        raise failure(errno.ENOSPC)

    db, snapshots = open_db(shared=shared), []
    monkeypatch.setattr(fs.FileSystem, "write_in_place", refuse)
    with pytest.raises(OSError, match="No space") if shared else nullcontext():
        while len(snapshots) < 20:
            snapshots.append(db.snapshot())
    assert len(db.snapshots()) == len(snapshots) == (7 if shared else 20)


@pytest.mark.parametrize("background", [False, True])
def test_seats_with_no_posts_go_back(open_db, background):
    db, other = open_db(shared=True, background=background, epoch=0.01), open_db(shared=True)
    seats = other._store.directory.seats()
    for _ in range(2):
        snapshots = [(db.put(b"k", key(n)), db.snapshot())[1] for n in range(2000)]
        assert len(list(seats._rows())) > 8
        kept = snapshots[1500]
        del snapshots
        eventually(lambda: (background or len(db)) and len(list(seats._rows())) == 2)
        other.compact()
        assert ([each.seq for each in other.snapshots()], kept[b"k"]) == ([kept.seq], key(1500))
        kept.close()


@pytest.mark.parametrize("shared", [False, True])
def test_a_close_while_a_seat_is_taken_harms_no_other_file(open_db, tmp_path, monkeypatch, shared):
    db, write, mine = open_db(shared=shared), fs.FileSystem.write_in_place, tmp_path / "mine"
    snapshots = [db.snapshot() for _ in range(7)]
    mine.write_bytes(b"mine")

    def close_first(*arguments):
        db.close()
        with ExitStack() as opened:
            for _ in range(20):  # one of them gets any descriptor that was closed
                opened.enter_context(open(mine, "r+b"))
            write(*arguments)

    monkeypatch.setattr(fs.FileSystem, "write_in_place", close_first)
    with pytest.raises(lsm.ClosedError):
        snapshots.append(db.snapshot().get(b"k"))
    monkeypatch.undo()
    assert mine.read_bytes() == b"mine"
    open_db().close()


# Whose board it is.


@pytest.mark.parametrize("shared", [False, True])
def test_a_copy_made_with_links_and_its_original_both_work(open_db, path, shared):
    with open_db() as db:
        db[b"k"] = b"v"
    copy = linked_copy(path, "copy")
    readers = [open_db(each, read_only=True, shared=True) for each in (path, copy)]
    writers = [open_db(each, shared=shared) for each in (path, copy)]
    for number, writer in enumerate(writers):
        for _ in range(number * 3 + 1):
            writer.flush()
            writer.put(b"only", key(number), sync=True)
    assert [each[b"only"] for each in (*readers, *writers)] == [key(0), key(1)] * 2
    for each in writers:
        abandon(each)
    assert [open_db(each)[b"only"] for each in (path, copy)] == [key(0), key(1)]


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_a_linked_copy_of_an_open_store_is_refused_until_that_closes(open_db, path, first, second):
    db = open_db(shared=first)
    db.ingest({b"k": b"v"})
    copy = linked_copy(path, "copy")
    with db.snapshot():
        assert open_db(copy, read_only=True).snapshots() == []
    with pytest.raises(lsm.LockedError, match="same file LOCK as another store"):
        open_db(copy, shared=second)
    if first:
        open_db(shared=True).close()
    db.close()
    assert open_db(copy, shared=second)[b"k"] == b"v"


def test_a_board_that_was_overwritten_is_not_joined(open_db, path):
    open_db(shared=True).close()
    stale = (path / "LOCK").read_bytes()
    db = open_db(shared=True)
    with open(path / "LOCK", "r+b") as lock:
        lock.write(stale)
    with pytest.raises(lsm.LockedError, match="overwritten"):
        open_db(shared=True)
    abandon(db)


def test_the_time_of_an_ended_lifetime_is_not_believed(open_db):
    with open_db(clock=FakeClock(1000)) as db:
        db.put(b"k", b"v", ttl=50)
    late = open_db(shared=True, clock=FakeClock(2000))
    assert b"k" not in open_db(read_only=True, shared=True, clock=FakeClock(1010))
    abandon(late)
    assert b"k" in open_db(read_only=True, shared=True, clock=FakeClock(1010))


def test_a_reader_on_a_network_file_system_does_not_map_the_board(open_db, monkeypatch):
    db = open_db(shared=True)
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: "nfs4")
    reader = open_db(read_only=True, shared=True)
    db[b"k"] = b"v"
    assert (reader._backend._guide.board, reader[b"k"]) == (None, b"v")


# A process of the release with layout 1, by the locks that it takes and looks at.


@contextmanager
def earlier_writer(path):
    with open(path / "LOCK", "r+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        fs.system.try_lock_byte(lock.fileno(), 0, exclusive=False)
        yield None if fs.system.is_byte_locked(lock.fileno(), 2) else lock


def test_writers_of_two_layouts_keep_each_other_out(open_db, path):
    open_db().close()
    with earlier_writer(path) as admitted:
        assert admitted
        before = (path / "LOCK").read_bytes()
        with pytest.raises(lsm.LockedError, match="an earlier release"):
            open_db(shared=True)
        assert (path / "LOCK").read_bytes() == before
        with earlier_writer(path) as admitted:
            assert admitted
    first, _ = open_db(shared=True), open_db(shared=True)
    first.close()
    with earlier_writer(path) as admitted:
        assert not admitted
        open_db(shared=True).close()


def test_the_words_that_both_layouts_watch_stay_in_place(open_db, path, clock):
    db = open_db(shared=True, clock=clock)
    db[b"k"] = b"v"
    content, board = (path / "LOCK").read_bytes(), board_of(db)
    assert struct.unpack_from("<3Q", content, 64) == (2, os.getpid(), board.manifest)
    assert struct.unpack_from("<2Q", content, 128) == (board.head, board.news - board.manifest)
    assert struct.unpack_from("<d", content, 256) == (clock.now,)


# The manual's promises.


def test_a_feed_follows_from_a_commit_that_another_handle_has_just_passed(open_db):
    a, b = open_db(shared=True), open_db(shared=True)
    for db in a, open_db(shared=True, read_only=True):
        now = db.seq
        b[b"k"] = b"1"
        b[b"k"] = b"2"
        assert b.watermark > now
        with db.changes(now, follow=True, timeout=0) as feed:
            b[b"k"] = b"3"
            assert [change.value for change in feed] == [b"1", b"2", b"3"]
    b.flush()
    with pytest.raises(lsm.SnapshotTooOldError):
        a.changes(now, follow=True)


@pytest.mark.parametrize("shared", [False, True])
def test_a_feed_with_no_start_follows_from_now(open_db, shared):
    db = open_db(shared=shared, gc="interval")
    db[b"k"] = b"0"
    with db.changes(follow=True, timeout=0) as feed:
        db[b"k"] = b"1"
        db[b"k"] = b"2"
        db.compact()
        assert [change.value for change in feed] == [b"1", b"2"]
    with pytest.raises(TypeError, match="sequence number"):
        db.changes()


def epoch_of(db):
    db._backend.scheduler._tick()


@pytest.mark.parametrize("writer_dies", [False, True])
def test_a_bystander_takes_no_lock_while_others_write(open_db, monkeypatch, writer_dies):
    bystander = open_db(shared=True, background=True, epoch=1000)
    tip, board, held = bystander._store.tip, board_of(bystander), set()

    def note_locks(call, *arguments):
        held.update(lock for lock in range(16) if board.holder(lock))
        return call(*arguments)

    for name in "sync", "listdir", "stat":
        real = getattr(fs.system, name)
        monkeypatch.setattr(fs.system, name, lambda *a, real=real: note_locks(real, *a))
    for seq in range(1, 5):
        writer = open_db(shared=True)
        writer[b"k"] = b"v"
        if writer_dies:
            abandon(writer)
        held.clear()
        head = board.head
        epoch_of(bystander)
        assert (held, board.head) == (set(), head)
        assert tip.synced_seq >= (seq if writer_dies else seq - 1)


@pytest.mark.parametrize("busy", [False, True])
def test_an_epoch_of_many_handles_looks_at_the_seats_no_more_often(open_db, monkeypatch, busy):
    looks, rows = [], Seats._rows
    monkeypatch.setattr(Seats, "_rows", lambda self: (looks.append(1), rows(self))[1])
    handles, most = [], {}
    for count in 3, 30:
        handles += [open_db(shared=True, background=True, epoch=1000) for _ in range(count)]
        for _ in range(3):
            looks.clear()
            for db in handles if busy else handles[:1]:
                db[b"k"] = b"v"
            for db in handles:
                epoch_of(db)
        most[count] = len(looks)
    assert 0 < most[30] <= most[3]


def test_an_idle_feed_does_not_look_at_the_seats_when_another_lags(open_db, monkeypatch):
    db, other = open_db(shared=True), open_db(shared=True)
    with other.changes(follow=True), db.changes(follow=True) as feed:
        db[b"k"] = b"v"
        next(feed)
        monkeypatch.delattr(Seats, "_rows")
        assert not feed.wait(0.001)
        monkeypatch.undo()


def test_a_bystander_begins_no_merge_once_writes_resume(open_db):
    bystander, writer = open_db(shared=True, background=True, epoch=1000), open_db(shared=True)
    scheduler = bystander._backend.scheduler
    scheduler.stop()  # so that its work is done only here
    writer._backend.planner.step = lambda idle: False
    for n in range(4):
        writer.ingest({key(0): key(n)})
    for _ in range(3):
        epoch_of(bystander)
    writer[b"k"] = b"v"
    assert bystander[b"k"] == b"v"
    scheduler._merge()
    assert bystander.stats().compactions == 0
    bystander[b"k"] = b"no bystander now"
    scheduler._merge()
    assert bystander.stats().compactions > 0


def test_another_handle_takes_over_upkeep_from_one_that_has_gone(open_db, path):
    leader = open_db(shared=True, background=True, epoch=0.005)
    open_db(shared=True, background=True, epoch=0.02)
    leader[b"k"] = b"v"
    abandon(leader)
    eventually(lambda: files(path, "table") and not files(path, "log"))
