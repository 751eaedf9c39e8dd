"""A file system is trusted only with what it is known to do."""

import errno
import fcntl
import os
from pathlib import Path

import pytest

import lsm
from lsm.disk import fs, mounts
from tests.durability.disk import Intercepted, failure, using

TABLE = [
    "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n",
    "2 1 0:30 /@home /home rw shared:1 - btrfs /dev/sda2 rw\n",
    "3 2 0:31 / /home/my\\040share rw - cifs //server/share rw\n",
    "4 2 0:32 / /home/my\\040share rw - nfs4 server:/ rw\n",
]


@pytest.mark.parametrize(
    ("device", "where", "kind"),
    [
        ((8, 1), "/home/bound", "ext4"),
        ((0, 99), "/home/me/store", "btrfs"),
        ((0, 99), "/home", "btrfs"),
        ((0, 99), "/homely", "ext4"),
        ((0, 99), "/home/my share/store", "nfs4"),
    ],
)
def test_the_type_is_found_by_device_or_else_by_path(device, where, kind):
    assert mounts.type_in(TABLE, os.makedev(*device), where) == kind


def is_mapped_for_writing(path, suffix=""):
    lines = Path("/proc/self/maps").read_text().splitlines()
    return any(f" {path}/" in each and " rw-s " in each and each.endswith(suffix) for each in lines)


@pytest.mark.parametrize("kind", ["ext4", "xfs", "tmpfs", "overlay", "btrfs", "zfs", "f2fs"])
def test_local_ones_are_shared(open_db, path, monkeypatch, kind):
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: kind)
    monkeypatch.setattr(fs.FileSystem, "room", lambda self, fd: (1 << 40, 1 << 40))
    with open_db() as db:
        db[b"k"] = b"v"
        assert is_mapped_for_writing(path) == (kind not in ("btrfs", "zfs", "f2fs"))
    open_db(shared=True)[b"k"] = b"shared"
    assert open_db(shared=True)[b"k"] == b"shared"


@pytest.mark.parametrize("kind", ["fakeowner", "fuseblk", "cifs", "nfs4", "unknown"])
def test_any_other_has_one_writer_and_no_mapping(open_db, path, monkeypatch, kind):
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: kind)
    with pytest.raises(lsm.Error, match=f"type {kind}"):
        open_db(shared=True)
    db = open_db()
    reader = open_db(read_only=True, shared=True)
    db[b"k"] = b"v"
    assert reader[b"k"] == b"v"
    assert not is_mapped_for_writing(path)


def test_a_writer_reads_a_locked_file_only_through_its_lock_as_smb_demands(open_db, path):
    class Mandatory(fs.FileSystem):
        def try_lock(self, fd, *, exclusive):
            if os.readlink(f"/proc/self/fd/{fd}").endswith("LOCK"):
                self.holder = fd
            return super().try_lock(fd, exclusive=exclusive)

        def read_at(self, fd, size, offset):
            if os.readlink(f"/proc/self/fd/{fd}").endswith("LOCK") and fd != self.holder:
                raise failure(errno.EACCES)
            return os.pread(fd, size, offset)

    with using(Mandatory()):
        with open_db() as db:
            db.put(b"k", b"v", sync=True)
            assert db._store.directory.noted_log() == 1
        with open_db() as db:
            assert open_db(read_only=True)[b"k"] == db[b"k"] == b"v"
            db.verify()


@pytest.mark.parametrize(
    ("module", "call", "code", "options", "named"),
    [
        (fcntl, "flock", errno.ENOSYS, {}, "flock"),
        (fcntl, "flock", errno.ENOLCK, {"read_only": True}, "flock"),
        (fcntl, "fcntl", errno.EINVAL, {"shared": True}, "F_OFD_SETLK"),
        (os, "fsync", errno.EINVAL, {}, "fsync of a directory"),
    ],
)
def test_a_missing_call_is_named_at_open(open_db, path, module, call, code, options, named):
    def refuse(*arguments):
        raise failure(code)

    open_db().close()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(lsm.Error, match=named) as caught:
        patch.setattr(fs, "_file_system_type", lambda *where: "ext4" if options else "lustre")
        patch.setattr(module, call, refuse)
        open_db(**options)
    assert (caught.value.errno, caught.value.filename) == (code, str(path))


class Xfs(Intercepted):
    free = 1 << 40

    def type_at(self, place):
        return "xfs"

    def room(self, fd):
        return self.free, 1 << 40


@pytest.mark.parametrize("shared", [False, True])
def test_on_xfs_the_log_is_mapped_only_while_there_is_room(open_db, path, clock, shared):
    calls = []
    with using(Xfs(lambda name, *arguments: calls.append(name))) as system:
        db = open_db(clock=clock, shared=shared)
    reader = open_db(read_only=True, shared=True)

    def is_log_mapped():
        db[b"k"] = b"first"
        calls.clear()
        db[b"k"] = value = b"%d" % db.seq
        assert reader[b"k"] == value
        return "write_at" not in calls

    assert is_log_mapped()
    with db.snapshot():
        system.free = 1 << 20
        clock.advance(2)
        assert not is_log_mapped()
    assert is_mapped_for_writing(path, "LOCK") == shared
    db.flush()
    assert not is_log_mapped()
    system.free = 1 << 40
    db.flush()
    clock.advance(2)
    assert is_log_mapped()


def test_no_commit_is_made_while_readers_cannot_be_told_that_the_board_is_left(open_db, clock):
    class Full(Xfs):
        def write_in_place(self, *arguments):
            if not self.free:
                raise failure(errno.ENOSPC)
            super().write_in_place(*arguments)

    with using(Full()) as system:
        db = open_db(clock=clock)
    reader = open_db(read_only=True, shared=True)
    db[b"k"] = b"old"
    assert reader[b"k"] == b"old"
    system.free = 0
    clock.advance(2)
    for write in lambda: db.put(b"k", b"new"), lambda: db.ingest({b"k": b"new"}):
        with pytest.raises(OSError, match="No space"):
            write()
    system.free = 1 << 40
    db[b"k"] = b"new"
    assert reader[b"k"] == b"new"
