"""The log, through a store: records are opaque to it, but only the store can append them."""

import errno
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import lsm
from lsm.disk import fs
from lsm.disk.manifest import read_manifest
from tests.helpers import files, key
from wal.reader import read_copy


class Unmapped(fs.FileSystem):
    def reserves_blocks(self, path):
        return False


def reader(db, content=None):
    directory = db._store.directory
    store_id = read_manifest(directory, str(files(db.path, "manifest")[-1])).store_id
    return read_copy(content or files(db.path, "log")[0].read_bytes(), store_id, 1)


def killed_copy(db, target, edit):
    shutil.copytree(db.path, target)
    [log] = files(target, "log")
    log.write_bytes(edit(bytearray(log.read_bytes())))
    return target


def flip(marker):
    def edit(content):
        content[content.index(marker)] ^= 1
        return content

    return edit


def test_both_writers_write_the_same_bytes(open_db, tmp_path, clock, monkeypatch):
    open_db().close()
    shutil.copytree(tmp_path / "store", tmp_path / "twin")
    logs = []
    for name, system in (("store", fs.FileSystem()), ("twin", Unmapped())):
        monkeypatch.setattr(fs, "system", system)
        db = open_db(tmp_path / name, clock=clock)
        for size in (0, 10, 100_000, 10):
            db.put(b"k", b"v" * size, sync=size == 0)
        logs.append(files(db.path, "log")[0].read_bytes().rstrip(b"\0"))
    assert logs[0] == logs[1]


def test_a_copy_of_the_log_inside_a_record_is_not_taken_for_frames(db):
    for n in range(5):
        db.put(key(n), b"v", sync=True)
    db.put(b"copy", files(db.path, "log")[0].read_bytes().rstrip(b"\0"))
    torn = reader(db, bytes(flip(b"copy")(bytearray(files(db.path, "log")[0].read_bytes()))))
    assert len(list(torn)) == 5
    assert not torn.resume()


def test_a_torn_tail_takes_every_later_commit_with_it(db, open_db, tmp_path):
    db.put(b"synced", b"1", sync=True)
    db.put(b"torn", b"2")
    db.put(b"whole", b"3")
    recovered = open_db(killed_copy(db, tmp_path / "copy", flip(b"torn")))
    assert dict(recovered) == {b"synced": b"1"}
    assert recovered.put(b"next", b"4") == 2


@pytest.mark.parametrize("victim", [b"first", b"last"])
def test_damage_below_the_synced_point_is_reported(db, tmp_path, victim):
    db.put(b"first", b"1")
    db.put(b"last", b"2")
    db.sync()
    with pytest.raises(lsm.CorruptionError, match=r"000001\.log, offset \d+"):
        lsm.open(killed_copy(db, tmp_path / "copy", flip(victim)))


def test_threads_share_syncs(open_db, monkeypatch):
    class Slow(fs.FileSystem):
        def sync(self, fd):
            time.sleep(0.005)

    monkeypatch.setattr(fs, "system", Slow())
    db = open_db(sync=True)

    def write(name):
        for n in range(20):
            db.put(name + key(n), b"v")

    threads = [threading.Thread(target=write, args=(key(n),)) for n in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(db) == 160
    assert 20 <= db.stats().syncs <= 80


def test_a_sync_returns_only_after_a_round_that_covers_its_commit(open_db, monkeypatch):
    covered, tip = [0], None

    class Watched(fs.FileSystem):
        def sync(self, fd):
            seq = tip.seq if tip else 0
            time.sleep(0.0005)
            covered[0] = max(covered[0], seq)

    monkeypatch.setattr(fs, "system", Watched())
    db = open_db(sync=True)
    tip = db._store.tip

    def write(name):
        return all(db.put(name + key(n), b"v") <= covered[0] for n in range(100))

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(write, map(key, range(8))))


class SlowPager(fs.FileSystem):
    """Holds the pager in its first reservation until it is told to go on."""

    def __init__(self):
        self.entered, self.go_on, self.left = (threading.Event() for _ in range(3))

    def reserves_blocks(self, path):
        return True

    def reserve(self, fd, offset, size):
        if threading.current_thread().name == "lsm-pages" and not self.entered.is_set():
            inode = os.fstat(fd).st_ino
            self.entered.set()
            self.go_on.wait(60)
            try:
                self.same_file = os.fstat(fd).st_ino == inode
            finally:
                self.left.set()
        os.ftruncate(fd, max(os.fstat(fd).st_size, offset + size))


def test_a_segment_stays_open_for_the_pager_and_no_longer(open_db, monkeypatch):
    monkeypatch.setattr(fs, "system", system := SlowPager())
    db = open_db(background=True, memtable_size=8 << 20)
    db.put(b"k", bytes(1 << 20))
    segment = db._store.tip.segment
    db._backend.scheduler.expect_writes()
    db.put(b"k", bytes(1 << 14))
    assert system.entered.wait(60)
    db.flush()
    system.go_on.set()
    assert system.left.wait(60) and system.same_file
    db.close()
    assert segment.fd == -1


def test_a_pager_that_cannot_reserve_fails_no_write(open_db, monkeypatch):
    class NoRoomAhead(fs.FileSystem):
        def reserve(self, fd, offset, size):
            if threading.current_thread().name == "lsm-pages":
                raise OSError(errno.EIO, "no")
            super().reserve(fd, offset, size)

    monkeypatch.setattr(fs, "system", NoRoomAhead())
    pairs = {key(n): key(n) * 100 for n in range(20_000)}
    with open_db(background=True) as db:
        for pair in pairs.items():
            db.put(*pair)
    assert dict(open_db().items()) == pairs


def test_a_pager_on_a_full_disk_does_not_keep_the_writer_from_its_error(open_db, monkeypatch):
    refused = []

    class Full(fs.FileSystem):
        def reserves_blocks(self, path):
            return True

        def reserve(self, fd, offset, size):
            if offset + size > 4 << 20 and len(refused) < 100:  # then there is room, not a hang
                if threading.current_thread().name == "lsm-pages":
                    refused.append(size)
                    time.sleep(0.05)
                raise OSError(errno.ENOSPC, "full")
            os.ftruncate(fd, max(os.fstat(fd).st_size, offset + size))

    monkeypatch.setattr(fs, "system", Full())
    db = open_db(background=True, epoch=1000)
    with pytest.raises(OSError, match="full"):
        for n in range(5000):
            db.put(key(n), bytes(1000))
    assert len(db) == n > 3000
    assert len(refused) < 10
