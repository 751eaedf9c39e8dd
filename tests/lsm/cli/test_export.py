"""Exports, and reading them back."""

import codecs
import csv
import errno
import io
import json
import math
import pickle
import re
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsm
from lsm.cli.transfer import restoring


def contents(path, **options):
    """In repr, which tells 1 from 1.0 and from True."""
    with lsm.open(path, read_only=True, **options) as db:
        spaces = map(db.keyspace, db.keyspaces())
        return repr([list(db.scan()), [(k.name, k.codecs, list(k.scan())) for k in spaces]])


scalars = st.none() | st.booleans() | st.integers() | st.text()
elements = scalars | st.binary() | st.floats(allow_nan=False)
tuples = st.lists(st.recursive(elements, lambda inner: st.tuples(inner, inner), max_leaves=3))
documents = st.recursive(
    scalars | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)


@settings(max_examples=8)
@given(
    plain=st.dictionaries(st.binary(), st.binary()),
    texts=st.dictionaries(st.text(), st.text()),
    typed=st.dictionaries(tuples.map(tuple), documents, max_size=5),
)
def test_any_data_round_trips(run, plain, texts, typed):
    with tempfile.TemporaryDirectory() as work:
        with lsm.open(f"{work}/a") as db:
            db.update(plain)
            db.keyspace("texts", keys="str", values="str").update(texts)
            db.keyspace("typed", keys="tuple", values="json").update(typed)
        run("import", f"{work}/b", "-", input=run("export", f"{work}/a").stdout_bytes)
        assert contents(f"{work}/b") == contents(f"{work}/a")


@pytest.mark.parametrize("file", ["out.jsonl", "out.gz"])
def test_awkward_data_round_trips(run, db, file):
    db.update({b"": b"", b"\xff": bytes(range(256)), b"lines": "\r\n\u2028\x85\x1a".encode()})
    db.update((b"%05d" % number, b"x" * 500) for number in range(3000))
    db.keyspace("empty", keys="str")
    db.keyspace("pickled", keys="int", values=pickle)[-(10**5000)] = {1, 2}
    db.keyspace("typed", keys="tuple", values="json")[math.inf, b"\xff", (None, 1.0)] = None
    run("export", db.path, file)
    run("import", "copy", file)
    assert contents("copy") == contents(db.path)
    with lsm.open("copy") as copy:
        assert list(copy.keyspace("pickled", values=pickle).values()) == [{1, 2}]


def test_an_empty_store_round_trips(run, db):
    run("import", "copy", "-", input=run("export", db.path).stdout_bytes)
    assert contents("copy") == contents(db.path)


def test_expiry_round_trips(run, open_db):
    now = time.time() - 100
    db = open_db(clock=lambda: now)
    db.put(b"appended", b"a", ttl=1100)
    db.append(b"appended", b"b")
    db.put(b"reborn", b"old", ttl=1)
    now += 50
    db.append(b"reborn", b"new")
    db.keyspace("n", keys="int").put(1, b"v", ttl=1050)
    db.close()
    run("import", "copy", "-", input=run("export", db.path).stdout_bytes)
    seen = [contents("copy", clock=lambda later=later: now + later) for later in (1049, 1051)]
    assert "b'ab'" in seen[0] and "(1, b'v')" in seen[0]
    assert seen[1] == repr([[(b"reborn", b"new")], [("n", ("int", "bytes"), [])]])


def test_what_has_expired_since_is_left_out(run):
    result = run("import", "s", "-", input='{"key":"k","value":"v","expires":1}')
    assert "1 key that expired" in result.stderr
    run("get", "s", "k", status=1)


def test_one_keyspace_under_another_name(run, db):
    db[b"other"] = b""
    db.keyspace("a", keys="int")[1] = b"x"
    run("import", "s", "-", "-k", "b", input=run("export", db.path, "-k", "a").stdout)
    assert contents("s") == repr([[], [("b", ("int", "bytes"), [(1, b"x")])]])
    whole = run("export", db.path).stdout
    assert "several keyspaces" in run("import", "s", "-", "-kb", input=whole, status=2).stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"key":"k"}', 'line 2: expected either "value"'),
        ('{"key":1,"value":""}', "line 2: the key 1 is not"),
        ('{"key":"k","value_base64":"!"}', 'line 2: "!" is not base64'),
        ('{"key":"k","value":"","expires":"soon"}', 'line 2: "expires"'),
        ('{"key":"k","value":"","expires":NaN}', 'line 2: "expires"'),
        ('{"keyspace":"x","key":"k","value":""}', "line 2: no earlier line"),
        ('{"keyspace":"x","codecs":{"keys":"decimal","values":"str"}}', "line 2: unknown codecs"),
        ('{"keyspace":"n","codecs":{"keys":"str","values":"str"}}', "has int keys"),
    ],
)
def test_a_bad_line_restores_nothing(run, line, cause):
    run("put", "s", "1", "v", "-k", "n", "--key-codec", "int")
    before = contents("s")
    text = '{"key":"a","value":"b"}\n' + line
    assert cause in run("import", "s", "-", input=text, status=2).stderr
    assert contents("s") == before


def test_csv_keeps_formulas_from_running(run, db):
    formulas = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", " =1"]
    harmless = ["-5", "a=b", 'x,"y"\nz']
    db.update((cell.encode(), cell.encode()) for cell in formulas + harmless)
    text = run("export", db.path, "--format", "csv").stdout_bytes.decode()
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["key", "value"]
    assert sorted(rows) == sorted([c, c] for c in ["'" + f for f in formulas] + harmless)


def test_a_failed_export_leaves_the_old_file(run, db):
    db[b"k"] = b"\xff"
    Path("out.csv").write_text("old")
    assert "--hex" in run("export", db.path, "out.csv", status=2).stderr
    assert sorted(file.name for file in Path().iterdir()) == ["out.csv", "store"]
    assert Path("out.csv").read_text() == "old"
    run("export", db.path, "out.csv", "--hex")
    assert Path("out.csv").read_text() == "key,value\n6b,ff\n"


def test_a_restore_is_one_commit(run, db):
    db[b"k"] = b"v"
    for name in "cab":
        db.keyspace(name)[b"k"] = name.encode()
    db.keyspace("a").put(b"brief", b"v", ttl=1e10)
    run("put", "copy", "k", "old", "-k", "b")  # so the keyspaces are in another order there
    run("import", "copy", "-", input=run("export", db.path).stdout)
    assert contents("copy") == contents(db.path)
    assert "up to commit 2" in run("verify", "copy").stdout


def test_a_restore_that_fails_at_its_end_commits_nothing(run, db, monkeypatch):
    for name in "ab":
        db.keyspace(name)[b"k"] = b"new"
    run("put", "copy", "k", "old", "-k", "a")
    before, rows = contents("copy"), restoring._Load.rows

    def until_the_last_keyspace(load, prefix, now):
        yield from rows(load, prefix, now)
        if prefix == b"\x02":
            raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(restoring._Load, "rows", until_the_last_keyspace)
    run("import", "copy", "-", input=run("export", db.path).stdout, status=2)
    assert contents("copy") == before


def test_an_edited_export_may_be_in_any_order(run):
    lines = [("b", "z", None), ("a", "1", 9e9), ("b", "a", 9e9), ("a", "2", None)]
    text = "".join(json.dumps({"key": k, "value": v, "expires": e}) for k, v, e in lines)
    assert "4 rows; 2 duplicate" in run("import", "s", "-", input=text).stdout
    assert run("export", "s").stdout.split() == [
        '{"key":"a","value":"2"}',
        '{"key":"b","value":"a","expires":9000000000.0}',
    ]


def test_restored_keys_are_collected_when_they_expire(run, open_db):
    lines = (json.dumps({"key": f"{n}", "value": "v" * 99, "expires": 9e9}) for n in range(500))
    run("import", "s", "-", input="".join(lines) + '{"key":"z","value":""}')
    later = open_db("s", clock=lambda: 1e10)
    assert later.vacuum() > 0 and list(later) == [b"z"]


def columns(run, *options):
    result = run("export", "s", "--columns", *options)
    assert result.stdout_bytes.startswith(codecs.BOM_UTF8)
    text = result.stdout_bytes.decode("utf-8-sig")
    return list(csv.reader(io.StringIO(text, newline=""))), result.stderr


@pytest.mark.parametrize("where", [[], ["-k", "n"]])
@pytest.mark.parametrize("key", ["--key id", "--key id --key city"])
def test_a_table_comes_back_as_its_columns(run, key, where):
    table = 'id,city,note\r\n007,Zürich,"a, ""b""\nc"\r\n8,Oslo,\r\n'
    run("import", "s", "-", *key.split(), *where, input=table)
    run("export", "s", "out.csv", "--columns", *where)
    assert Path("out.csv").read_bytes() == table.encode("utf-8-sig")


def test_columns_of_uneven_objects_and_a_key_that_none_holds(run):
    run("put", "s", "x", '{"key": -1.10E3, "b": null}')
    run("put", "s", "y", '{"c": [true, {"d": 0.10000000000000000001}]}')
    assert columns(run)[0] == [
        ["_key", "key", "b", "c"],
        ["x", "-1.10E3", "", ""],
        ["y", "", "", '[true,{"d":0.10000000000000000001}]'],
    ]
    run("put", "s", "z", "plain")
    assert "'z' is not a JSON object" in run("export", "s", "--columns", status=2).stderr


@pytest.mark.parametrize("keys", [["1", "2"], ["[1,5]", "[2,5]"]])
def test_a_key_that_no_one_field_holds_gets_a_column(run, keys):
    run("put", "s", keys[0], '{"count": 1, "price": 5}')
    run("put", "s", keys[1], '{"count": 5, "price": 2}')
    assert [row[0] for row in columns(run)[0]] == ["key", *keys]


def test_a_column_keeps_its_place_though_the_first_row_lacks_it(run):
    run("import", "s", "-", "--key", "a", input=",a,b\n,x,1\n1,y,2\n")
    assert columns(run)[0] == [["column 1", "a", "b"], ["", "x", "1"], ["1", "y", "2"]]


def test_text_stays_text_in_a_spreadsheet(run):
    run("import", "s", "-", "--key", "id", input='id,=a,b\n007,"=""x""",Ann\n')
    rows, notes = columns(run)
    assert rows == [["id", "'=a", "b"], ["007", '\'="x"', "Ann"]]
    assert "--as-text" in notes and "apostrophe" in notes
    rows, notes = columns(run, "--as-text")
    assert (rows[1], notes) == (['="007"', '="=""x"""', "Ann"], "")


@pytest.mark.parametrize(
    ("arguments", "holds"),
    [
        ("a.xlsx", "JSON Lines"),
        ("a.csv.zst", "JSON Lines"),
        ("a.JSON.gz", "JSON Lines"),
        ("a.tsv --format csv", "CSV"),
        ("a.jsonl.gz", None),
        ("a.txt --format tsv", None),
    ],
)
def test_a_suffix_that_promises_another_format(run, db, arguments, holds):
    warning = re.search("holds (.*), which", run("export", db.path, *arguments.split()).stderr)
    assert (warning and warning[1]) == holds
