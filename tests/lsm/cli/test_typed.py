"""The command with keys that JSON lacks, and with MessagePack values."""

import math
from datetime import UTC, date, datetime
from uuid import UUID

import pytest

import lsm
from lsm.cli import main
from lsm.codecs import KEY_CODECS, VALUE_CODECS

NOON = datetime(2030, 1, 31, 12, 0, 0, 5, UTC)
ID = UUID(int=255)


def test_the_options_offer_every_codec():
    options = {each.name: each for each in main.commands["put"].params}
    assert set(options["key_codec"].type.choices) == set(KEY_CODECS)
    assert set(options["value_codec"].type.choices) == set(VALUE_CODECS)


@pytest.mark.parametrize(
    ("codec", "typed", "key", "shown", "bad"),
    [
        ("float", "2", 2.0, "2.0", "nan"),
        ("float", "inf", math.inf, "inf", "1e999"),
        ("datetime", "2030-01-31T13:00:00.000005+01:00", NOON, NOON.isoformat(), "2030-01-31"),
        ("date", "2030-01-31", NOON.date(), "2030-01-31", NOON.isoformat()),
        ("uuid", ID.hex.upper(), ID, str(ID), "255"),
        (
            "tuple",
            '[{"date":"0001-01-01"}]',
            (date.min,),
            '[{"date":"0001-01-01"}]',
            '[{"date":1}]',
        ),
    ],
)
def test_a_key_is_parsed_and_shown(run, codec, typed, key, shown, bad):
    run("put", "store", typed, "v", "-k", "space", "--key-codec", codec)
    assert run("scan", "store", "-k", "space").stdout == f"{shown}\tv\n"
    assert run("get", "store", shown, "-k", "space").stdout == "v"
    assert f"the key {bad!r} is not" in run("get", "store", bad, "-k", "space", status=2).stderr
    with lsm.open("store") as db:
        assert list(db.keyspace("space")) == [key]


def test_an_export_restores_every_type(run):
    msgpack = pytest.importorskip("msgspec.msgpack")
    keys = {
        "float": [-math.inf, 1e-7, 2.0],
        "datetime": [NOON],
        "date": [date.min, date.max],
        "uuid": [ID],
        "tuple": [(NOON, (NOON.date(), ID), str(ID))],
    }
    values = [None, {"base64": "AA=="}, [1.0, 2**64 - 1], b"\xff", {1: 2, (3,): [NOON]}, math.nan]
    values.append(msgpack.Ext(1, b"x"))
    with lsm.open("store") as db:
        for codec, some in keys.items():
            db.keyspace(codec, keys=codec).update(dict.fromkeys(some, b""))
        db.keyspace("packed", keys="int", values="msgpack").update(enumerate(values))
    run("export", "store", "all.jsonl")
    run("import", "copy", "all.jsonl")
    with lsm.open("copy") as db:
        assert repr({codec: list(db.keyspace(codec)) for codec in keys}) == repr(keys)
        assert msgpack.encode(list(db.keyspace("packed").values())) == msgpack.encode(values)
    assert run("scan", "copy", "-k", "packed", "--start", 3).stdout.splitlines() == [
        '3\t{"base64":"/w=="}',
        f'4\t{{"map":[[1,2],[[3],[{{"datetime":"{NOON.isoformat()}"}}]]]}}',
        '5\t{"float":"nan"}',
        '6\t{"ext":[1,{"base64":"eA=="}]}',
    ]


def test_msgpack_values_are_given_as_json(run):
    pytest.importorskip("msgspec")
    run("put", "store", "k", '{"a": [1]}', "-k", "space", "--value-codec", "msgpack")
    assert run("get", "store", "k", "-k", "space").stdout == '{"a":[1]}'
    assert "ints" in run("put", "store", "k", 2**64, "-k", "space", status=2).stderr


def test_json_with_a_lone_surrogate_comes_back(run):
    text, files = '{"path":"caf\\udce9"}', ("--keyspace", "files")
    run("put", "s", "k", text, *files, "--value-codec", "json")
    assert run("get", "s", "k", *files).stdout == text
    run("export", "s", "all.jsonl")
    run("import", "copy", "all.jsonl")
    with lsm.open("copy") as db:
        assert db.keyspace("files")[b"k"] == {"path": "caf\udce9"}
