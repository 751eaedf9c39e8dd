"""The mapping protocol, on everything that offers it."""

import shelve
from collections.abc import Mapping, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime
from math import inf
from uuid import UUID

import pytest

from tests.helpers import key

START = {b"": b"", b"a": b"1", b"b": b"2"}


@pytest.fixture(params=["store", "keyspace", "transaction", "keyspace in a transaction"])
def mapping(request, db):
    view = db.transaction() if "transaction" in request.param else db
    view = view.keyspace("space") if "keyspace" in request.param else view
    view.update(START)
    return view


def test_reading(mapping):
    assert isinstance(mapping, MutableMapping)
    assert (mapping == START, mapping != {}, len(mapping), bool(mapping)) == (True, True, 3, True)
    assert list(mapping) == list(mapping.keys()) == list(reversed(mapping))[::-1] == list(START)
    assert list(mapping.items()) == list(START.items())
    assert list(mapping.values()) == list(START.values())
    assert (b"" in mapping, b"z" in mapping, bytearray(b"a") in mapping) == (True, False, True)
    assert (b"a", b"1") in mapping.items()
    assert (b"2" in mapping.values(), b"3" in mapping.values()) == (True, False)
    assert mapping.keys() & {b"a", b"z"} == {b"a"}
    assert (mapping.get(b"z"), mapping.get(b"z", 5), mapping.get(b"", 5)) == (None, 5, b"")


def test_writing(mapping):
    assert (mapping.setdefault(b"a", b"x"), mapping.setdefault(b"c", b"3")) == (b"1", b"3")
    assert (mapping.pop(b"a"), mapping.pop(b"a", None)) == (b"1", None)
    assert mapping.popitem() == (b"", b"")
    del mapping[b"b"]
    mapping.update([(b"d", memoryview(b"4"))])
    assert dict(mapping) == {b"c": b"3", b"d": b"4"}
    mapping.clear()
    assert not mapping


def test_missing_keys(mapping):
    for use in (mapping.__getitem__, mapping.__delitem__, mapping.pop):
        with pytest.raises(KeyError) as caught:
            use(b"z")
        assert caught.value.args == (b"z",)
    mapping.clear()
    with pytest.raises(KeyError):
        mapping.popitem()


def test_text_gets_a_hint(mapping):
    for use in (
        mapping.get,
        mapping.pop,
        mapping.__contains__,
        lambda text: mapping.put(b"", text),
    ):
        with pytest.raises(TypeError, match=r"\.encode\(\).*keyspace"):
            use("text")
    assert mapping == START


def test_iteration_sees_one_state(mapping):
    seen = []
    for pair in mapping.items():
        mapping.clear()
        seen.append(pair)
    assert seen == list(START.items())


def test_a_snapshot_is_a_read_only_mapping(db):
    db.update(START)
    snapshot = db.snapshot()
    db.clear()
    assert isinstance(snapshot, Mapping)
    assert not isinstance(snapshot, MutableMapping)
    assert snapshot == START


def test_update_and_clear_are_one_commit_each(db):
    db.keyspace("words", keys="str").update({"a": b"1"}, b=b"2")
    db.update(START)
    db.clear()
    with pytest.raises(TypeError):
        db.update({b"good": b"v", b"bad": None})
    assert (db.seq, dict(db), list(db.keyspace("words"))) == (3, {}, ["a", "b"])


def test_threads_never_pop_the_same_item(db):
    db.update({key(i): b"" for i in range(300)})
    with ThreadPoolExecutor(4) as pool:
        popped = [each for each, _ in pool.map(lambda _: db.popitem(), range(300))]
    assert sorted(popped) == [key(i) for i in range(300)]


@pytest.mark.parametrize("keyspace", [None, "shelf"])
def test_shelve(open_db, keyspace):
    def shelf(**options):
        db = open_db(**options)
        return db, shelve.Shelf(db.keyspace(keyspace) if keyspace else db, writeback=not options)

    db, objects = shelf()
    with db, objects:
        objects["é"], objects["gone"] = [1], None
        objects["é"].append({2})
        del objects["gone"]
    db, objects = shelf(read_only=True)
    with db, objects:
        assert (dict(objects), len(objects), "gone" in objects) == ({"é": [1, {2}]}, 1, False)


def test_views_can_be_reversed_as_a_dict_s_can(db):
    db.update(pairs := {b"a": b"1", b"b": b"2"})
    for name in "keys", "items", "values":
        assert list(reversed(getattr(db, name)())) == list(reversed(getattr(pairs, name)()))
    assert (b"2" in db.values(), b"b" in db.values()) == (True, False)


@pytest.mark.parametrize(
    ("codec", "prefix", "inside", "outside"),
    [
        ("bytes", b"\xff", [b"\xff", b"\xff\xff"], [b"", b"\xfe"]),
        ("str", "é", ["é", "éa"], ["e", "ê"]),
        ("tuple", ("a",), [("a",), ("a", 1), ("a", "b")], [(), ("a\0",), ("ab",)]),
    ],
)
def test_delete_prefix_is_one_range_delete(db, codec, prefix, inside, outside):
    space = db.keyspace("typed", keys=codec)
    db.keyspace("next")[b""] = b"kept"
    space.update(dict.fromkeys(inside + outside, b""))
    assert space.count(prefix=prefix) == len(inside)
    with db.snapshot() as before:
        assert space.delete_prefix(prefix) == before.seq + 1
        assert [change.kind for change in db.changes(before.seq)] == ["delete_range"]
    assert (list(space), len(db.keyspace("next"))) == (outside, 1)


def test_delete_prefix_refuses_what_is_no_prefix(db):
    db[b"k"] = b"v"
    with pytest.raises(TypeError):
        db.delete_prefix(None)
    with pytest.raises(TypeError, match="no prefixes"):
        db.keyspace("numbers", keys="int").delete_prefix(1)
    assert db.seq == 1


def test_the_feed_gives_a_delete_prefix_bounds_that_repeat_it(db):
    first_moment, last_moment = (each.replace(tzinfo=UTC) for each in (datetime.min, datetime.max))
    elements = [None, b"", b"\0", "", "\0", (), (None,), -1, 0, 255, 256, -inf, -5e-324, 0.0]
    elements += [5e-324, inf, False, True, date.min, date(1, 1, 2), date.max, first_moment]
    elements += [last_moment, UUID(int=0), UUID(int=1), UUID(int=2**128 - 1)]
    letters = ["", "\0", "\x7f", "\x80", "¿", "À", "\ud7ff", "\ue000", "\U0010ffff"]
    tuples = [(), *((each,) for each in elements), *((0, each) for each in elements), (1,)]
    for codec, keys in ("tuple", tuples), ("str", {a + b for a in letters for b in letters}):
        space = db.keyspace(codec, keys=codec)
        for prefix in keys:
            with db.batch() as batch:
                for each in keys:
                    batch.keyspace(codec).put(each, b"")
            with db.snapshot() as before:
                space.delete_prefix(prefix)
                (change,) = db.changes(before.seq)
                covered = list(before.keyspace(codec).scan_keys(change.key, change.stop))
                assert covered == list(before.keyspace(codec).scan_keys(prefix=prefix))
