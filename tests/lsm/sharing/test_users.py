"""Several users on one store. Each runs in a forked child, so these need root."""

import os
import stat
import tempfile
import traceback
from pathlib import Path

import pytest

import lsm
from lsm.bulk.stage import staging
from lsm.disk import fs
from tests.durability.workload import abandon

SERVICE, COLLEAGUE, TEAM = 61001, 61002, 61000

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="it needs root")


@pytest.fixture
def home():
    """A directory of the service's, which other users can reach."""
    with tempfile.TemporaryDirectory() as folder:
        lsm.open(f"{folder}/first", shared=True).close()  # a child may be unable to import
        os.chmod(folder, 0o755)
        (home := Path(folder) / "store").mkdir()
        os.chown(home, SERVICE, TEAM)
        yield home


def as_user(user, umask, work):
    if (pid := os.fork()) == 0:
        try:
            os.setgroups([TEAM])
            os.setgid(user)
            os.setuid(user)
            os.umask(umask)
            work()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


def write_and_die(home, name, **options):
    def work():
        db = lsm.open(home, background=False, **options)
        db[name] = os.urandom(50_000)
        db.compact()
        db.put(name + b" too", b"", sync=True)

    return work


def owners(home):
    found = (each.stat() for each in home.rglob("*"))
    return {(each.st_uid, each.st_gid, stat.S_IMODE(each.st_mode)) for each in found}


@pytest.mark.parametrize("shared", [False, True])
def test_what_root_makes_is_the_services(home, shared):
    as_user(SERVICE, 0o027, write_and_die(home, b"first", shared=shared))
    as_user(0, 0o077, write_and_die(home, b"root", shared=shared))
    assert owners(home) == {(SERVICE, SERVICE, 0o640)}
    as_user(SERVICE, 0o027, write_and_die(home, b"last", shared=shared))
    with lsm.open(home) as db:
        assert len(db) == 6


def test_a_store_that_root_begins_in_the_services_directory_is_the_services(home):
    as_user(0, 0o022, write_and_die(home, b"root"))
    assert owners(home) == {(SERVICE, TEAM, 0o644)}
    as_user(SERVICE, 0o022, write_and_die(home, b"service", shared=True))


def test_roots_bulk_load_leaves_nothing_of_roots(home):
    as_user(SERVICE, 0o022, write_and_die(home, b"first"))
    with lsm.open(home) as db, staging(db._backend, db._lens) as stage:
        stage.sort(1, [(b"k", b"v")])
        assert {owner[0] for owner in owners(home)} == {SERVICE}


def test_members_of_a_group_go_on_whatever_their_umask(home):
    home.chmod(0o775)
    as_user(SERVICE, 0o002, lambda: lsm.open(home).close())
    for file in home.iterdir():
        os.chown(file, -1, TEAM)
    for user in COLLEAGUE, SERVICE, COLLEAGUE:
        as_user(user, 0o077, write_and_die(home, b"%d" % user, shared=True))
        assert {owner[1:] for owner in owners(home)} == {(TEAM, 0o664)}


@pytest.mark.parametrize("stays_open", [False, True])
def test_root_is_killed_before_it_gives_a_segment_away(home, stays_open):
    as_user(SERVICE, 0o022, lambda: lsm.open(home).close())
    keeper = lsm.open(home, shared=True, background=False)
    (home / "000001.log").touch(0o600)
    if not stays_open:
        abandon(keeper)
    as_user(SERVICE, 0o022, lambda: lsm.open(home, read_only=True).close())
    as_user(SERVICE, 0o022, write_and_die(home, b"service", shared=True))
    keeper.close()
    assert {owner[0] for owner in owners(home)} == {SERVICE}


def test_roots_checkpoint_is_as_private_as_the_store_and_a_group_can_take_it_over(home):
    as_user(SERVICE, 0o077, write_and_die(home, b"first"))
    copy = home.parent / "copy"
    with lsm.open(home, read_only=True) as db:
        db.checkpoint(copy)
    assert owners(copy) == {(SERVICE, SERVICE, 0o600)}
    for each in copy, *copy.iterdir():
        os.chown(each, -1, TEAM)
        each.chmod(0o770 if each is copy else 0o660)
    for user in COLLEAGUE, SERVICE:
        as_user(user, 0o077, write_and_die(copy, b"%d" % user, shared=True))


def test_root_is_killed_before_it_gives_the_lock_away(home):
    def die_at_it():
        fs.FileSystem.set_owner = lambda *_: os._exit(0)
        lsm.open(home)
        os._exit(1)

    as_user(0, 0o022, die_at_it)
    as_user(SERVICE, 0o022, write_and_die(home, b"service"))
    assert {owner[0] for owner in owners(home)} == {SERVICE}


def test_snapshots_go_on_after_privileges_are_dropped(home):
    def work():
        db = lsm.open(home.parent / "roots", shared=True, background=False)
        os.setuid(SERVICE)
        assert len([db.snapshot() for _ in range(50)]) == 50

    as_user(0, 0o022, work)
