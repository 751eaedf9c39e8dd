"""Tables whose header, quoting or end is not the usual, and the keys made of their columns."""

import re

import pytest

import lsm
from tests.lsm.cli.conftest import stored


def column(name):
    return [row[name] for row in stored().values()]


@pytest.mark.parametrize(
    "cells",
    [
        ['"Big Al" Smith', "Bob"],
        ["plain", '"never closed', "end"],
        ['"valid"', *["x"] * 200, '"a" b'],
    ],
)
def test_tsv_that_is_invalid_with_quoting_is_plain(run, cells):
    text = "id\ta\n" + "".join(f"{at:03}\t{cell}\n" for at, cell in enumerate(cells))
    result = run("import", "s", "-", "--key", "id", input=text)
    assert column("a") == cells and "kept as text" in result.stderr
    run("import", "s", "-", "--key", "id", "--quoting", input=text, status=2)


def test_tsv_whose_quotes_would_join_cells_is_plain(load):
    load('id\t"a" b\tc\n1\t"x\ty"\n')
    assert stored() == {b"1": {"id": "1", '"a" b': '"x', "c": 'y"'}}
    load('id\ta\tb\n1\t"x\ty"\n')
    assert stored() == {b"1": {"id": "1", "a": '"x', "b": 'y"'}}


def test_tsv_that_is_valid_with_quoting_warns_only_if_lines_join(load):
    assert load('id\ta\n1\t"x\t""y"""\n').stderr == ""
    assert column("a") == ['x\t"y"']
    text = 'id\ta\n1\t"Hello\n2\tplain\n3\t12"\n4\tend\n'
    assert re.search("line 2 spans lines.*--no-quoting", load(text).stderr)
    assert column("a") == ["Hello\n2\tplain\n3\t12", "end"]
    assert load(text, "--no-quoting").stderr == ""
    assert column("a") == ['"Hello', "plain", '12"', "end"]


def test_tsv_that_quotes_its_whole_header_is_never_plain(load):
    assert "line 2: a quote" in load('"id"\t"a"\n"1"\t"x" y\n', status=2).stderr


ANN = {"id": "1", "name": "Ann"}


@pytest.mark.parametrize(
    ("text", "key", "option", "row"),
    [
        ("1;Ann\n", "column 1", "--no-header", {"column 1": "1", "column 2": "Ann"}),
        ("name\tage\n1\tAnn\t9\n", "name", "--unnamed last", None),
        ("id,name\n1,Ann,CR\n", "id", "--unnamed last", ANN | {"column 3": "CR"}),
        ("id,name\n0,1,Ann\n", "id", "--unnamed first", {"column 1": "0"} | ANN),
        ("name\n1,Ann\n", "column 1", "--unnamed first", {"column 1": "1", "name": "Ann"}),
        ("id,name\n1,Ann\n\nSource: us\n\nSee, too, this\n", "id", "--skip-footer 2", ANN),
        ("id\tname\n1\tAnn\n(1 row)\n", "id", "--skip-footer 1", ANN),
        ("id,name\n1,Ann\n,1\n", "id", "--skip-footer 1", ANN),
        ("sorted by,id,ascending\nid,name\n1,Ann\n", "id", "--header-line 2", ANN),
        ('id,name\n1,"Ann" B\n', "id", "--no-quoting", ANN | {"name": '"Ann" B'}),
    ],
)
def test_a_refusal_names_the_option_that_cures_it(load, text, key, option, row):
    assert option in load(text, key=key, status=2).stderr
    load(text, *option.split(), key=key)
    assert stored() == {b"1": row or {"name": "1", "age": "Ann", "column 3": "9"}}


@pytest.mark.parametrize(
    ("text", "key", "option"),
    [
        ("sorted by,id\n\nid,name\n1,Ann\n", "id", "--header-line 3"),
        ("id,name\n1,Ann\n\nSource,\n", "id", "--skip-footer"),
        ("1,Ann\n2,Bob\n", "1", "--no-header"),
        ("1,Ann\n2,Bob\n", None, "--no-header"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(load, text, key, option):
    assert option in load(text, *["--row-number"] * (not key), key=key).stderr


def test_without_a_header_no_row_is_lost(load):
    load("\n1,Ann,\n2,,x\n", "--no-header", key="1")
    assert column("column 2") == ["Ann", ""] and column("column 3") == ["", "x"]


@pytest.mark.parametrize("title", ["", "Staff,\n\n", "# by name, by age\n"])
def test_an_unnamed_first_column_is_the_key(load, title):
    load(title + ",name\n0,Ann\n1,Bob\n", key="column 1")
    assert stored()[b"0"] == {"column 1": "0", "name": "Ann"} and len(stored()) == 2


def test_an_unnamed_last_column(load):
    load("id,a,\n1,5,\n2,6,CR\n3,7\n")
    assert [row.get("column 3") for row in stored().values()] == [None, "CR", None]


@pytest.mark.parametrize(("key", "found"), [("id", b"1"), ("a", b"x"), ("a 3", b"z")])
def test_columns_of_one_name(load, key, found):
    assert "'a 3'" in load("id,a,a 2,a\n1,x,y,z\nid,a,a 2,a\n", key=key).stderr
    assert stored() == {found: {"id": "1", "a": "x", "a 2": "y", "a 3": "z"}}


def test_compound_keys_cannot_collide(load, run):
    text = 'id,b\n"x,y",z\nx,"y,z"\n"x"",""y",\n,x\n'
    keys = [("", "x"), ("x", "y,z"), ('x","y', ""), ("x,y", "z")]
    assert load(text, "--key", "b").stdout == "imported 4 rows\n"
    assert run("get", "s", '["x","y,z"]').stdout == '{"id":"x","b":"y,z"}'
    load(text, "--key", "b", "-k", "new")
    run("put", "s", "k", "v", "-k", "old")
    load(text, "--key", "b", "-k", "old")
    with lsm.open("s") as db:
        assert list(db.keyspace("new")) == keys
        assert len(db.keyspace("old")) == 5
    assert "no column 'c'" in load(text, "--key", "c", status=2).stderr


@pytest.mark.parametrize("text", ["Title\n\nid,b\n" + "x,y\n\n" * 11, '{"id":"x"}' * 11])
def test_the_rows_number_is_a_key_or_ends_one(load, text):
    load(text, "--row-number", key=None)
    load(text, "--row-number", "-k", "numbered", key=None)
    load(text, "--row-number", "-k", "grouped")
    numbers = range(1, 12)
    with lsm.open("s") as db:
        assert set(db) == {b"%d" % number for number in numbers}
        assert list(db.keyspace("numbered")) == list(numbers)
        assert list(db.keyspace("grouped")) == [("x", number) for number in numbers]


def test_an_empty_key_means_the_column_without_a_name(load):
    load(",a\n0,x\n1,y\n", "--key", "", key=None)
    assert list(stored()) == [b"0", b"1"]


@pytest.mark.parametrize("header", ["#id,n", "# id,n"])
def test_a_header_that_is_taken_for_a_comment_can_be_chosen(load, header):
    text = f"{header}\nann,a\nbob,b\n"
    assert "--header-line" in load(text, "--row-number", key=None).stderr
    load(text, "--row-number", "--header-line", "1", key=None)
    assert column("n") == ["a", "b"]
