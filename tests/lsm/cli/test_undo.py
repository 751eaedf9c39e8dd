import json
import subprocess

import pytest

import lsm


@pytest.fixture
def spoiled(run):
    with lsm.open("s") as db:
        db.update({b"same": b"1", b"changed": b"2", b"removed": b"\xff"})
        db.keyspace("docs", keys="int", values="json")[7] = None
        db.put(b"brief", b"v", ttl=600)
        db.create_snapshot("good")
        db.update({b"changed": b"bad", b"added": b"bad"})
        db.delete(b"removed")
        db.drop_keyspace("docs")


def test_diff(run, spoiled):
    assert run("diff", "s", "good").stdout.splitlines()[::3] == [
        "added\t-\tadded\tbad",
        "removed\tdocs\t7\tnull",
    ]
    assert list(map(json.loads, run("diff", "s", 6, "good", "--json").stdout.splitlines()))[1:] == [
        {"kind": "changed", "keyspace": None, "key": "changed", "old": "bad", "new": "2"},
        {"kind": "added", "keyspace": None, "key": "removed", "new_base64": "/w=="},
        {"kind": "added", "keyspace": "docs", "key": 7, "new": None},
    ]
    assert run("diff", "s", "good", "--prefix", "c").stdout == "changed\t-\tchanged\t2\tbad\n"
    assert run("diff", "s", "good", "-k", "docs", "--start", 8).stdout == ""
    assert "no keyspace 'nope'" in run("diff", "s", "good", "-k", "nope", status=2).stderr
    assert "--keep-history" in run("diff", "s", 1, status=2).stderr


def test_revert(run, spoiled):
    differences = run("diff", "s", "good").stdout
    counts = "2 added, 1 changed, 1 removed, 0 expired since; keyspaces brought back: 1"
    assert run("revert", "s", "good", "--dry-run").stdout == f"would revert to commit 3: {counts}\n"
    for flags in [], ["--dry-run"]:
        assert "exists" in run("revert", "s", "good", "--save-as", "good", *flags, status=2).stderr
    assert run("diff", "s", "good").stdout == differences
    done = run("revert", "s", "good", "--save-as", "undo").stdout
    assert done.startswith(f"commit 7 reverts to commit 3: {counts}; snapshot 'undo'")
    assert run("diff", "s", "good").stdout == ""
    assert run("revert", "s", "good").stdout.startswith("no key differs")
    assert json.loads(run("revert", "s", "undo", "-k", "docs", "--json").stdout)["removed"] == 1
    assert run("get", "s", "changed").stdout == "2"


def test_revert_counts_what_has_expired(run, clock):
    with lsm.open("s", clock=clock) as db:  # long ago
        db.put(b"brief", b"v", ttl=600)
        db.create_snapshot("good")
    assert json.loads(run("revert", "s", "good", "--json").stdout)["expired"] == 1


def test_changes_follows_into_a_pipe(run, environment):
    with lsm.open("s", keep_history=600) as db:
        db[b"k"] = b"v"
        command = ["lsm", "changes", "s", "--follow", "--timeout", "60"]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as follower:
            assert follower.stdout.readline() == b"1\tput\t-\tk\tv\n"
            db.keyspace("later", keys="int", values="json")[1] = [2]
            assert follower.stdout.readline() == b"2\tput\tlater\t1\t[2]\n"
            follower.terminate()
    assert "--follow" in run("changes", "s", "--timeout", 1, status=2).stderr
    assert "--follow" in run("changes", "s", "--follow", "--at", 1, status=2).stderr
