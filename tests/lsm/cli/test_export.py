"""Exports, and reading them back."""

import csv
import io
import math
import pickle
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsm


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
