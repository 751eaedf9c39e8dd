"""What verify, backup and repair say of a damaged store."""

import json
import os
import shutil
from pathlib import Path
from random import Random

import pytest
from click.testing import CliRunner

from lsm.cli import main
from lsm.engine import checkpoint


@pytest.fixture
def tables(open_db, path):
    with open_db(compression=None, table_size=56_000) as db:
        db.ingest((b"%04d" % number, b"v" * 100) for number in range(2000))
    return sorted(path.glob("*.table"))


def spoil(file, offset=20_000):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(b"damage")


def damaged(store):
    """The names that verify gives, which must be the same with and without --json."""
    plain, exact = (CliRunner().invoke(main, ["verify", str(store), *o]) for o in ([], ["--json"]))
    assert plain.exit_code == exact.exit_code == 2
    report = json.loads(exact.stdout)
    names = [Path(each["file"]).name for each in report["damage"]]
    assert report["ok"] is False
    lines = [line for line in plain.stderr.splitlines() if "was not closed" not in line]
    assert all(name in line for name, line in zip(names, lines, strict=True))
    return set(names)


def test_verify_names_every_damaged_table(tables, path):
    spoil(tables[0])
    spoil(tables[3])
    assert damaged(path) == {tables[0].name, tables[3].name}
    os.truncate(tables[1], 100)  # after which the store does not open
    tables[3].unlink()
    assert damaged(path) == {tables[0].name, tables[1].name, tables[3].name}


def test_verify_goes_on_without_a_manifest(tables, path):
    (manifest,) = path.glob("*.manifest")
    spoil(tables[2])
    spoil(manifest, 40)
    assert damaged(path) == {manifest.name, tables[2].name}
    manifest.unlink()
    assert damaged(path) == {"*.manifest", tables[2].name}


def test_verify_names_a_damaged_log_beside_a_table(tables, open_db, path, tmp_path):
    db = open_db()
    for number in range(5):
        db.put(b"%d" % number, b"logged" * 20, sync=True)
    crashed = shutil.copytree(path, tmp_path / "crashed")
    log = max(crashed.glob("*.log"), key=lambda file: file.read_bytes().count(b"logged"))
    spoil(crashed / tables[0].name)
    assert damaged(crashed) == {tables[0].name}
    spoil(log, log.read_bytes().index(b"logged"))
    assert damaged(crashed) == {tables[0].name, log.name}


def test_backup_says_when_it_links(run, tables, path):
    assert "4 hard links" in run("backup", path, "linked").stderr
    copied = run("backup", path, "copied", "--copy", "--json")
    assert (copied.stderr, json.loads(copied.stdout)["hard_links"]) == ("", 0)
    spoil(tables[0])
    run("verify", "linked", status=2)
    run("verify", "copied")


@pytest.mark.parametrize("options", [[], ["--copy"]])
def test_a_damaged_store_leaves_no_backup(run, tables, path, options):
    spoil(tables[2])
    assert str(tables[2]) in run("backup", path, "copy", *options, status=2).stderr
    assert not Path("copy").exists()


@pytest.mark.parametrize("options", [[], ["--copy"]])
def test_backup_takes_and_checks_large_values(run, open_db, path, options):
    value = Random(1).randbytes(100_000)
    with open_db() as db:
        db[b"key"] = value
    assert "large values" in run("stats", path).stdout
    run("backup", path, "copy", *options)
    assert open_db("copy")[b"key"] == value
    [file] = path.glob("*.values")
    spoil(file)
    assert str(file) in run("backup", path, "second", *options, status=2).stderr
    assert not Path("second").exists()


def test_backup_checks_the_copy_and_not_only_the_original(run, tables, path, monkeypatch):
    copy = checkpoint._copy

    def bad_copy(file, size, source, target):
        copy(file, size, source, target)
        spoil(Path(target.name(*file)))

    monkeypatch.setattr(checkpoint, "_copy", bad_copy)
    assert "/copy/" in run("backup", path, "copy", "--copy", status=2).stderr


def test_repair_warns_of_a_loss_and_strict_fails(run, tables, path):
    assert run("repair", path, "whole", "--strict").stderr == ""
    spoil(tables[1])
    assert "data was lost" in run("repair", path, "lax").stderr
    strict = run("repair", path, "strict", "--strict", "--json", status=3)
    assert "data was lost" in strict.stderr and not json.loads(strict.stdout)["complete"]
    assert 1900 < int(run("scan", "strict", "--count").stdout) < 2000
