"""Files as people save them."""

import gzip
import io
import json
from pathlib import Path

import pytest

import lsm
from lsm.cli.transfer import cells, json_stream, source
from tests.lsm.cli.conftest import stored

CSV = 'id,name,note\n007,Zoë,"a, ""b""\nc"\n8,José,\n'
ROWS = {
    b"007": {"id": "007", "name": "Zoë", "note": 'a, "b"\nc'},
    b"8": {"id": "8", "name": "José", "note": ""},
}
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS.values())


def delimited(by):
    return CSV.replace(",", by).replace(f"a{by} ", "a, ")


SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "empty lines": lambda text: f"\n \n{text}\n\n",
    "ctrl-z": lambda text: text + "\x1a",
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_however_the_text_is_saved(load, text, form):
    result = load(SAVED_AS[form](text))
    assert stored() == ROWS
    assert result.stdout == "imported 2 rows\n"
    assert ("Windows-1252: if 'Zoë'" in result.stderr) == (form == "cp1252")


@pytest.mark.parametrize("size", range(8, 24))
def test_chunks_may_end_anywhere(load, monkeypatch, size):
    monkeypatch.setattr(source, "CHUNK", size)
    monkeypatch.setattr(source, "HEAD_LINES", 1)
    load(CSV.replace("\n", "\r\n") + "\x1a")
    assert stored() == ROWS


LAID_OUT = {
    "semicolons": delimited(";"),
    "tabs": delimited("\t"),
    "bars": delimited("|"),
    "spaces after commas": delimited(", "),
    "sep line": "sep=:\n" + delimited(":"),
    "title": "Staff, by id\n\n" + CSV,
    "padded title": "Staff;;\n;;\n" + delimited(";"),
    "title that is the key": "ID\n" + CSV,
    "title with a quote": '"Staff\n' + CSV,
    "comment": "# a, b, c, d\n" + CSV,
    "empty rows": CSV.replace("8,", ",,\n\n8,") + ",,\n",
    "empty columns": 'id,,name,note,,\n007,,Zoë,"a, ""b""\nc",,\n8,,José,,,\n',
    "spaced header": CSV.replace("id,name", " id ,name "),
    "joined files": CSV.replace("8,", "\ufeffid,name,note\n8,"),
}


@pytest.mark.parametrize("layout", LAID_OUT)
def test_however_the_table_is_laid_out(load, layout):
    load(LAID_OUT[layout])
    assert stored() == ROWS


@pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])
def test_standard_input_and_a_key_in_another_case(run, text):
    run("import", "s", "-", "--key", "ID", input=gzip.compress(text.encode()))
    assert stored() == ROWS


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("id\n1\nid\n", {b"1": {"id": "1"}, b"id": {"id": "id"}}),
        ("id,a\n", {}),
        ("ID,id\n1,2\n", {b"2": {"ID": "1", "id": "2"}}),
        (",id,100%s\n0,a,b\n", {b"a": {"column 1": "0", "id": "a", "100%s": "b"}}),
        ('id,100%s\n1,5" disk\n', {b"1": {"id": "1", "100%s": '5" disk'}}),
        ("id;a,b\n1;2,5\n", {b"1": {"id": "1", "a,b": "2,5"}}),
        (f"id,a\n1,{'x' * 3_000_000}\n", {b"1": {"id": "1", "a": "x" * 3_000_000}}),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_unusual_tables(load, text, rows):
    load(text)
    assert stored() == rows


def test_doubtful_rows_are_imported_with_a_warning(load):
    warnings = load("id,a\n 1,2\nTotal,2\n,\n").stderr
    assert "spaces around 1 key" in warnings and "'Total', looks like a sum" in warnings
    assert list(stored()) == [b" 1", b"Total"]


def test_an_empty_json_file_is_refused(load):
    assert "is empty" in load("\n", name="a.jsonl", status=2).stderr


def test_json_numbers_keep_their_digits(load, run):
    line = '{"id": 1.10, "price": 0.10000000000000000001}'
    load(line)
    assert run("get", "s", "1.10").stdout == line


@pytest.mark.parametrize(
    ("content", "option", "row"),
    [
        ("id,a\n1,Москва\n".encode("cp1251"), "--encoding cp1251", {"a": "Москва"}),
        ("id,a\n1,Wałęsa\n".encode("cp1250"), "--encoding cp1250", {"a": "Wałęsa"}),
        ("id,a\n1,Işık\n".encode("cp1254"), "--encoding cp1254", {"a": "Işık"}),  # noqa: RUF001
        ("id,a\n1,東京\n".encode("shift_jis"), "--encoding shift_jis", {"a": "東京"}),
        ("Staff,2025\nid,a\n1,x\n", "--header-line 2", {"a": "x"}),
        ("id,a\n1\n", "--pad", {"a": ""}),
        ("id:a\n1:x\n", "--delimiter :", {"a": "x"}),
        ("id,a;id\n1,x;2\n", "--delimiter ,", {"a;id": "x;2"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(load, content, option, row):
    assert option.split()[0] in load(content, status=2).stderr
    load(content, *option.split())
    assert stored() == {b"1": {"id": "1", **row}}


BAD = {
    "line 5: the row has 4 cells": CSV + "9,a,b,c\n",
    "line 5: the row has 2 cells": CSV + "9,a\n",
    "line 5: the key column 'id' is empty": CSV + ",a,b\n",
    "line 5: a quote": CSV + '9,"a,b\n10,c,d\n',
    "line 5: a key of 70,000 bytes": CSV + "9" * 70_000 + ",a,b\n",
    "line 5: byte 0xe9": CSV.encode() + b"9,caf\xe9,b\n",
    "line 300002: byte 0xc3": b"id,a\n" + b"1,caf\xe9\n" * 300_000 + "2,café\n".encode(),
    "line 1: this looks like the header": "code,kind\n1,x\n2,id\n3,y\n",
    "no column 'id'; it has 'code', 'kind'": "code;kind\n1;x\n",
    "line 3: not valid JSON": JSONL + '{"id": "9"\n',
    "line 3: not a JSON object": JSONL + "9\n",
    "line 3: no field 'id'": JSONL + '{"code": 9}\n',
    "line 3: the key 'id' is null": JSONL + '{"id": null}\n',
    "line 3: the key 'id' is NaN": JSONL + '{"id": NaN}\n',
    "cut short": gzip.compress(CSV.encode())[:-6],
    "workbook": b"PK\x03\x04\x14\x00",
    "is empty": "",
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_named_and_leaves_no_store(load, cause):
    assert cause in load(BAD[cause], status=2).stderr
    assert not Path("s").exists()


def test_a_bad_row_leaves_a_store_as_it_was(load, run):
    load(CSV)
    bad = "id,a\n" + "".join(f"{number},x\n" for number in range(500)) + "oops\n"
    for options in ([], ["--keyspace", "new"]):
        assert "line 502" in load(bad, *options, status=2).stderr
    assert stored() == ROWS
    assert run("keyspaces", "s").stdout == ""


def test_duplicates_are_counted_within_the_file(load):
    load("id,a\n1,earlier\n")
    result = load("id,a\n1,x\n2,y\n1,y\n1,z\n", "--json")
    assert json.loads(result.stdout) == {"rows": 4, "keys": 2, "duplicates": 2}
    assert stored()[b"1"]["a"] == "z"


def test_into_a_typed_keyspace(load):
    load(CSV, "--keyspace", "n", "--key-codec", "int", "--value-codec", "json")
    assert "line 2: the key 'x' is not an integer" in load("id\nx\n", "-k", "n", status=2).stderr
    with lsm.open("s") as db:
        assert dict(db.keyspace("n")) == {7: ROWS[b"007"], 8: ROWS[b"8"]}


def test_rows_need_a_key(run):
    for text in (CSV, JSONL):
        assert "--key" in run("import", "s", "-", input=text, status=2).stderr


@pytest.mark.parametrize(
    "word", ["Škoda", "«\xa0été\xa0»", "Borgarfjörður", "Þýðing á", "jäääär", "€€€€", "“café…”"]
)
def test_western_text(load, word):
    assert "Windows-1252" in load(f"id;a\n1;café\n2;{word}\n".encode("cp1252")).stderr
    assert stored()[b"2"]["a"] == word


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Αθήνα", "cp1253"), ("北京", "gbk"), ("서울", "cp949"), ("cafés", "mac_roman")],
)
def test_other_text_is_blamed_where_it_is(load, word, encoding):
    content = b"id;a\n1;caf\xe9\n2;%s\n" % word.encode(encoding)
    assert "line 3: byte" in load(content, status=2).stderr


@pytest.mark.parametrize(
    ("start", "filler", "line"),
    [
        ("id,a\n1,", "x", 2),
        ('id,a\n1,2\n2,"', "a few words in a line of their own\n", 3),
        ('{"id":1}\n{"id":2,"a":"', "é", 2),
        ('[{"id":1},\n{"id":2,"a":[', '{"b":"]}\\" and some more"},', 2),
    ],
    ids=["line", "quote", "string", "object"],
)
def test_a_row_past_the_limit_is_refused_without_reading_on(run, monkeypatch, start, filler, line):
    for module in (source, cells, json_stream):
        monkeypatch.setattr(module, "LONGEST_ROW", 4 << 20)
    data = io.BytesIO((start + filler * ((16 << 20) // len(filler))).encode())
    result = run("import", "s", "-", "--key", "id", input=data, status=2)
    assert f"line {line}: the row is over the limit" in result.stderr
    assert data.tell() < 8 << 20


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id," * (1 << 20), "line 1: a table cannot start"),
        ("id,a\n" + "1," * (1 << 21), "line 2: the row has over"),
        ('id,a\n"1",' + "," * (1 << 20), "line 2: the row has over"),
    ],
    ids=["header", "plain", "quoted"],
)
def test_a_row_of_countless_cells(load, text, cause):
    assert cause in load(text, status=2).stderr
