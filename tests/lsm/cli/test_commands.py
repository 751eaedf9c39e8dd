"""The commands other than import and export. `db` is a writer that stays open beside them."""

import json
import os
import pickle
import time
from datetime import UTC, datetime

import pytest

import lsm


def records(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("the command unpickled a value",)


def test_a_value_of_any_bytes_comes_back_exactly(run):
    run("put", "s", "k", "-", input=bytes(range(256)))
    assert run("get", "s", "k").stdout_bytes == bytes(range(256))
    assert run("get", "s", "6b", "--hex").stdout == bytes(range(256)).hex() + "\n"


def test_not_found_differs_from_an_error_and_from_an_empty_value(run, db):
    db[b"empty"] = b""
    db.keyspace("j", values="json")[b"null"] = None
    assert run("get", db.path, "empty").stdout == ""
    assert run("get", db.path, "null", "-k", "j").stdout == "null"
    assert run("get", db.path, "absent", status=1).stdout == ""
    run("history", db.path, "absent", status=1)
    assert "no keyspace 'x'; the store has 'j'" in run("get", db.path, "k", "-kx", status=2).stderr
    assert "not hex" in run("get", db.path, "zz", "--hex", status=2).stderr
    assert "'soon' is not" in run("get", db.path, "k", "--at", "soon", status=2).stderr
    assert "Missing argument" in run("get", db.path, status=2).stderr


READS = ["get S k", "scan S", "export S", "keyspaces S", "history S k", "changes S", "stats S"]
READS += ["space S", "verify S", "backup S copy", "snapshot list S"]
WRITES = ["delete S k", "compact S", "vacuum S", "snapshot create S n", "snapshot drop S n"]
WRITES += ["delete S --prefix k", "drop-keyspace S n"]


@pytest.mark.parametrize("command", [*READS, *WRITES, "repair S copy", "put S zz v --hex"])
def test_no_store_is_made_by_mistake(run, tmp_path, command):
    run(*command.split(), status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", READS)
def test_reads_work_beside_a_writer(run, open_db, command):
    open_db(keep_history=3600)[b"k"] = b"v"
    assert run(*command.replace("S", "store").split()).stderr == ""


@pytest.mark.parametrize("command", [*WRITES, "put S k v"])
def test_writes_name_the_lock(run, db, command):
    assert "another writer" in run(*command.replace("S", "store").split(), status=2).stderr


def test_a_failed_put_leaves_other_files_and_no_keyspace(run, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes").write_text("keep")
    run("put", "mine", "k", "v", status=2)
    assert [file.name for file in (tmp_path / "mine").iterdir()] == ["notes"]
    run("put", "s", "k", "v")
    run("put", "s", "x", "v", "-k", "n", "--key-codec", "int", status=2)
    assert run("keyspaces", "s").stdout == ""
    assert run("scan", "s").stdout == "k\tv\n"


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ("", "a ba bb c"),
        ("--prefix b", "ba bb"),
        ("--start ba --stop c", "ba bb"),
        ("--reverse --limit 3", "c bb ba"),
        ("--limit 0", ""),
    ],
)
def test_scan_bounds(run, db, options, keys):
    db.update(dict.fromkeys([b"a", b"ba", b"bb", b"c"], b""))
    assert run("scan", db.path, "--keys-only", *options.split()).stdout.split() == keys.split()


def test_listings_escape_and_json_is_exact(run, db):
    db[b"\xff\t"] = "\x1b[31m\x9bé".encode()
    assert run("scan", db.path).stdout == "\\xff\\t\t\\x1b[31m\\u009bé\n"
    result = run("scan", db.path, "--json")
    assert result.stdout.strip().isprintable()
    assert records(result) == [{"key_base64": "/wk=", "value": "\x1b[31m\x9bé"}]


def test_keyspaces_use_their_codecs(run):
    for key in ("10", "-3", "9"):
        run("put", "s", "-k", "n", "--key-codec", "int", "--value-codec", "json", "--", key, "[1]")
    assert run("scan", "s", "-k", "n", "--keys-only").stdout == "-3\n9\n10\n"
    assert "not JSON" in run("put", "s", "1", "NaN", "-k", "n", status=2).stderr
    run("delete", "s", "--start", "0", "--stop", "10", "-k", "n")
    with lsm.open("s") as db:
        assert dict(db.keyspace("n")) == {-3: [1], 10: [1]}


def test_a_custom_codec_is_never_run(run, db):
    db.keyspace("p", values=pickle)[b"k"] = Explosive()
    stored = pickle.dumps(Explosive())
    assert run("get", db.path, "k", "-k", "p").stdout_bytes == stored
    assert stored.hex() in run("history", db.path, "6b", "-k", "p", "--hex").stdout


def test_delete_needs_keys_or_a_range(run):
    run("put", "s", "k", "v")
    run("delete", "s", status=2)
    run("delete", "s", "k", "--start", "a", status=2)
    assert run("get", "s", "k").stdout == "v"


def test_put_with_a_ttl(run):
    run("put", "s", "k", "v", "--ttl", "2h")
    for later, value in ((7100, b"v"), (7300, None)):
        with lsm.open("s", read_only=True, clock=lambda later=later: time.time() + later) as db:
            assert db.get(b"k") == value
    assert "15m" in run("put", "s", "k", "v", "--ttl", "soon", status=2).stderr


def test_at_takes_a_name_a_number_or_a_time(run, open_db, path):
    now = time.time() - 3000
    with open_db(keep_history=86400, clock=lambda: now) as db:
        for value in (b"one", b"two", b"three"):
            db[b"k"] = value
            for _ in range(2):
                now += 400
                db.put(b"tick", b"")
        db.create_snapshot("first", at=1)
    between = datetime.fromtimestamp(now - 900, UTC).isoformat()
    for at, value in (("first", "one"), ("4", "two"), (between, "two"), ("1s ago", "three")):
        assert run("get", path, "k", "--at", at).stdout == value
    assert run("history", path, "k", "--at", "first").stdout == "1\tput\tone\n"
    assert run("export", path, "--at", "first").stdout == '{"key":"k","value":"one"}\n'
    assert "future" in run("scan", path, "--at", "99", status=2).stderr
    assert "--keep-history" in run("scan", path, "--at", "2001-01-01", status=2).stderr


def test_named_snapshots(run):
    run("put", "s", "k", "old")
    run("snapshot", "create", "s", "a")
    run("put", "s", "k", "new")
    run("snapshot", "create", "s", "b", "--at", "a")
    assert "--replace" in run("snapshot", "create", "s", "a", status=2).stderr
    run("snapshot", "create", "s", "a", "--replace")
    listed = records(run("snapshot", "list", "s", "--json"))
    assert [(each["name"], each["seq"]) for each in listed] == [("b", 1), ("a", 2)]
    run("snapshot", "drop", "s", "b")
    run("snapshot", "drop", "s", "b", status=1)
    assert [line.split()[0] for line in run("snapshot", "list", "s").stdout.splitlines()[1:]] == [
        "a"
    ]


def test_changes_follow_a_keyspace_through_a_drop(run, open_db):
    db = open_db(keep_history=3600)
    db.keyspace("n", keys="int", values="json")[1] = None
    db.drop_keyspace("n")
    db.keyspace("n").append(b"\xff", b"x")
    db.delete_range(b"a", None)
    feed = records(run("changes", db.path, "--json"))
    assert feed[2].pop("time") == pytest.approx(time.time(), abs=600)
    ranged = {"kind": "delete_range", "stop": None}
    assert feed == [
        {"seq": 1, "kind": "put", "keyspace": "n", "key": 1, "value": None},
        {"seq": 2, **ranged, "keyspace": "n", "key": None, "dropped": True},
        {"seq": 3, "kind": "append", "keyspace": "n", "key_base64": "/w==", "value": "x"},
        {"seq": 4, **ranged, "keyspace": None, "key": "a", "dropped": False},
    ]
    text = run("changes", db.path, "--since", "1", "--at", "3", "-k", "n").stdout
    assert text == "2\tdelete_range\tn\t(open)\t(open)\tkeyspace dropped\n3\tappend\tn\t\\xff\tx\n"


def test_configure_changes_only_what_is_given(run):
    run("configure", "s", "--keep-history", "2h", "--max-versions", "5")
    run("configure", "s", "--gc", "interval", "--max-versions", "0")
    (stats,) = records(run("stats", "s", "--json"))
    assert (stats["gc"], stats["keep_history"], stats["max_versions"]) == ("interval", 7200, None)


@pytest.mark.parametrize("command", ["compact", "vacuum"])
def test_space_finds_the_snapshot_and_upkeep_frees_it(run, db, path, command):
    db.ingest((b"%04d" % number, b"o" * 96) for number in range(1000))
    db.create_snapshot("nightly")
    db.ingest((b"%04d" % number, b"n" * 46) for number in range(1000))
    db.compact()
    db.close()
    (space,) = records(run("space", path, "--json"))
    assert (space["live_bytes"], space["pinned_bytes"]) == (50_000, 100_000)
    assert [each["pinned_bytes"] for each in space["snapshots"]] == [100_000]
    (row,) = (line for line in run("space", path).stdout.splitlines() if "nightly" in line)
    assert "97.7 KiB" in row and "█" in row
    assert "2,000" in run("stats", path).stdout
    run("snapshot", "drop", path, "nightly")
    run(command, path)
    (space,) = records(run("space", path, "--json"))
    assert (space["live_bytes"], space["pinned_bytes"], space["garbage_bytes"]) == (50_000, 0, 0)


def test_a_backup_is_whole_and_independent(run, db):
    db[b"flushed"] = b"1"
    db.create_snapshot("then")
    db.flush()
    db[b"logged"] = b"2"
    run("backup", db.path, "copy")
    db[b"later"] = b"3"
    run("backup", db.path, "copy", status=2)
    assert run("scan", "copy").stdout == "flushed\t1\nlogged\t2\n"
    assert run("scan", "copy", "--at", "then").stdout == "flushed\t1\n"


def test_verify_names_the_damage_and_repair_saves_the_rest(run, open_db, path):
    with open_db(compression=None) as db:
        db.ingest((b"%05d" % number, b"v" * 100) for number in range(5000))
    (table,) = path.glob("*.table")
    with table.open("r+b") as file:
        file.seek(100_000)
        file.write(b"damage")
    assert table.name in run("verify", path, status=2).stderr
    (report,) = records(run("repair", path, "saved", "--json"))
    assert not report["complete"] and table.name in report["damage"][0]
    run("verify", "saved")
    assert 4000 < int(run("scan", "saved", "--count").stdout) < 5000


@pytest.mark.parametrize(
    ("codec", "prefix", "gone", "kept"),
    [
        ("bytes", "61ff", [b"a\xff", b"a\xff\xff"], [b"a", b"b"]),
        ("bytes", "ff", [b"\xff", b"\xff\x00"], [b"\xfe"]),
        ("bytes", "62", [], [b"a", b"c"]),
        ("str", "a\x7f", ["a\x7f", "a\x7f\U0010ffff"], ["a", "a\x80"]),
        ("tuple", '["a"]', [("a",), ("a", 1)], [("",), ("ab",)]),
    ],
)
def test_delete_a_prefix(run, codec, prefix, gone, kept):
    with lsm.open("s", keep_history=3600) as db:
        db.keyspace("n", keys=codec).update(dict.fromkeys(gone + kept, b""))
        db.keyspace("next")[b""] = b""
    run("delete", "s", "--prefix", prefix, "-k", "n", "--hex")
    with lsm.open("s") as db:
        assert list(db.keyspace("n")) == kept and list(db.keyspace("next")) == [b""]
        assert not gone or [change.kind for change in db.changes(2)] == ["delete_range"]


def test_a_prefix_is_not_empty_and_stands_alone(run):
    run("put", "s", "k", "v")
    assert "every key" in run("delete", "s", "--prefix", "", status=2).stderr
    run("delete", "s", "--prefix", "k", "--stop", "z", status=2)
    assert run("get", "s", "k").stdout == "v"


def test_drop_a_keyspace(run):
    for name in "ab":
        run("put", "s", "k", name, "-k", name)
    run("snapshot", "create", "s", "before")
    run("drop-keyspace", "s", "a")
    assert "the store has 'b'" in run("drop-keyspace", "s", "a", status=1).stderr
    assert run("get", "s", "k", "-k", "a", "--at", "before").stdout == "a"


def test_changes_since_before_the_store_began(run):
    run("configure", "whole", "--keep-history", "1d")
    for store in ("whole", "none", "late"):
        run("put", store, "k", "1")
    assert run("changes", "whole", "--since", "1h ago").stdout == "1\tput\t-\tk\t1\n"
    assert "keeps no history" in run("changes", "none").stderr
    assert "keeps no history" in run("changes", "none", "--since", "1h ago", status=2).stderr
    run("configure", "late", "--keep-history", "1d")
    run("put", "late", "k", "2")
    assert "--since 1 lists" in run("changes", "late", "--since", "1h ago", status=2).stderr


@pytest.mark.parametrize("shared", [False, True])
def test_space_names_the_snapshots_of_a_running_program(run, open_db, shared):
    db = open_db("s", shared=shared)
    db[b"k"] = b"old"
    with db.snapshot():
        db[b"k"] = b"new"
        report = json.loads(run("space", "s", "--json").stdout)
        assert f"process {os.getpid()}" in run("space", "s").stdout
    [held] = report["snapshots"]
    assert (report["garbage_bytes"], held["pinned_bytes"], held["pid"]) == (0, 4, os.getpid())
    assert held["origin"].startswith(f"{__file__}:")


def test_commands_write_beside_a_shared_program(run, open_db):
    db = open_db("s", shared=True)
    run("put", "s", "k", "v")
    run("snapshot", "create", "s", "first")
    run("compact", "s")
    assert (db[b"k"], db.snapshots()[0].name) == (b"v", "first")


def test_the_version_needs_no_installed_package(run):
    assert run("--version").stdout == f"snaplsm {lsm.__version__}\n"
