"""JSON in any layout, and keys made of its fields."""

import json
import re

import pytest

import lsm
from lsm.cli.transfer import json_rows, json_stream, source
from tests.lsm.cli.conftest import stored

ROWS = [
    {"id": "a", "text": 'é \\ "}]" \\', "more": [{"x": None}, True, -1.5e-7, float("-inf")]},
    {"id": "b", "text": "\U0001f600  two\nlines"},
]
BY_ID = {row["id"].encode(): row for row in ROWS}
LAYOUTS = {
    "one line": json.dumps(ROWS),
    "indented": json.dumps(ROWS, indent="\t", ensure_ascii=False),
    "commas first": "\n [ " + "\n, ".join(map(json.dumps, ROWS)) + "\n]\n",
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "joined arrays": "[]\n" + "\ufeff".join(json.dumps([row]) for row in ROWS),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout(load, run, layout, encoding):
    load(LAYOUTS[layout].encode(encoding))
    assert stored() == BY_ID
    assert "\n" not in run("get", "s", "a").stdout


@pytest.mark.parametrize("gathers", [False, True])
@pytest.mark.parametrize("size", [4, 5, 7])
def test_pieces_may_end_anywhere(load, monkeypatch, size, gathers):
    monkeypatch.setattr(source, "CHUNK", size)
    monkeypatch.setattr(source, "HEAD_SIZE", 1)
    monkeypatch.setattr(json_stream, "CHUNK", size if gathers else 1 << 20)
    for shift in range(size):
        load(" " * shift + json.dumps(ROWS, indent=1), name="a.json")
        assert stored() == BY_ID
    cause = load('[\n{"id":1},\n{"id":2, "a":1 "b":2}]', name="a.json", status=2).stderr
    assert "line 3: not valid JSON: Expecting ',' delimiter at column 16" in cause


def test_an_empty_array_has_no_rows(load):
    assert load("[ ]").stdout == "imported 0 rows\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"id":1},\n{"id":2}', "line 2: not valid JSON: .* the end of the file"),
        ('[{"id":1},\n{"id":"2', "line 2: not valid JSON: Unterminated"),
        ('[{"id":1}\n{"id":2}]', "line 2: not valid JSON: Expecting ','"),
        ('[{"id":1},\n]', "line 2: not valid JSON: .* after a comma"),
        ('[{"id":1},\n[2]]', "line 2: not a JSON object"),
        ('{"id":1}\n// two', "line 2: not valid JSON: .* '// two'"),
        ('{"id":1,"a":' + "[" * 100_000, "line 1: .*(recursion|overflow|not valid)"),
        ('{"data":[{"id":1}]}', "no field 'id'.* jq"),
        ('{"id":{"$oid":"a"}}', r"--key 'id\.\$oid'"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_json_is_named(load, text, cause):
    assert re.search(cause, load(text, status=2).stderr)


def test_a_json_keyspace_keeps_every_digit(load, run):
    line = '{"id":"a","n":[12345678901234567.89,1e999,1e-999,NaN,-Infinity,0.5],"m":' + "9" * 30
    line += "}"
    load(line, "-k", "n", "--value-codec", "json")
    run("import", "copy", "-", input=run("export", "s").stdout)
    run("put", "copy", "b", "0.10000000000000000001", "-k", "n")
    assert run("scan", "copy", "-k", "n").stdout == f"a\t{line}\nb\t0.10000000000000000001\n"
    with lsm.open("copy") as db:
        assert repr(db.keyspace("n")[b"a"]) == repr(json.loads(line))


def test_msgpack_warns_that_it_rounds(load):
    pytest.importorskip("msgspec")
    options = "-k", "n", "--value-codec", "msgpack"
    assert load('{"id":1,"n":1.10}', *options).stderr == ""
    assert "were rounded" in load('{"id":1,"n":0.10000000000000000001}', *options).stderr


@pytest.mark.parametrize(
    ("key", "found"), [("a.b", b"dotted"), ("a.c.d", b"7"), ("A.list.1", b"y"), ("a.e.f", b"in")]
)
@pytest.mark.parametrize("long_row", [1, 1000])
def test_a_nested_key(load, monkeypatch, key, found, long_row):
    monkeypatch.setattr(json_rows, "LONG_ROW", long_row)
    load('{"a.b":"dotted","a":{"b":"no","c":{"d":7},"list":["x","y"],"e.f":"in"}}', key=key)
    assert list(stored()) == [found]


def test_a_compound_key_tells_numbers_from_text(load):
    rows = '{"id":"a","n":1}{"id":"a","n":"1"}'
    load(rows, "--key", "n")
    assert list(stored()) == [b'["a","1"]', b'["a",1]']
    too_long = '{"id":"a","n":0.10000000000000000001}'
    assert "more digits" in load(too_long, "--key", "n", "-k", "n", status=2).stderr
