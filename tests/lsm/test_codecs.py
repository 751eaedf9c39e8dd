import json
import math
import pickle
from datetime import UTC, date, datetime, timedelta, timezone
from itertools import pairwise
from uuid import UUID

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from lsm.codecs import KEY_CODECS

INTEGERS = st.integers() | st.builds(
    lambda sign, size, nudge: sign * 256**size + nudge,
    st.sampled_from([-1, 1]),
    st.sampled_from([0, 1, 2, 8, 125, 126, 127, 128, 255, 256]),
    st.integers(-2, 2),
)
# The ends of each length of UTF-8, and the bytes that escaping uses.
LETTERS = "\0\1a\x7f\x80\xff\u07ff\u0800\ud7ff\ue000\uffff\U00010000\U0010ffff"
TEXT = st.lists(st.sampled_from(LETTERS), max_size=3).map("".join)
BYTES = st.lists(st.sampled_from([0, 1, 2, 254, 255]), max_size=3).map(bytes)
FLOATS = st.floats(allow_nan=False)
ZONES = st.just(UTC) | st.integers(-1439, 1439).map(lambda n: timezone(timedelta(minutes=n)))
MOMENTS = st.datetimes(datetime(1, 1, 2), datetime(9999, 12, 30), timezones=ZONES)
SCALARS = {"float": FLOATS, "datetime": MOMENTS, "date": st.dates(), "uuid": st.uuids()}
ELEMENTS = st.recursive(
    st.one_of(st.none(), st.booleans(), INTEGERS, TEXT, BYTES, *SCALARS.values()),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=5,
)
TUPLES = st.lists(ELEMENTS, max_size=3).map(tuple)
TYPES_IN_ORDER = [type(None), bytes, str, tuple, int, float, bool, date, datetime, UUID]


def documented_order(element):
    inner = tuple(map(documented_order, element)) if type(element) is tuple else element
    return TYPES_IN_ORDER.index(type(element)), inner


def check_order(codec, keys):
    dumps, loads = KEY_CODECS[codec]
    for each in keys:
        assert documented_order(loads(dumps(each))) == documented_order(each)
    for a, b in pairwise(sorted(keys, key=documented_order)):
        assert (
            dumps(a) == dumps(b)
            if documented_order(a) == documented_order(b)
            else dumps(a) < dumps(b)
        )


@given(st.lists(INTEGERS, min_size=8))
def test_integers_keep_their_order(keys):
    check_order("int", keys)


@given(st.lists(TEXT, min_size=8))
def test_strings_keep_their_order(keys):
    check_order("str", keys)


@pytest.mark.parametrize("codec", SCALARS)
@given(data=st.data())
def test_scalars_keep_their_order(codec, data):
    check_order(codec, data.draw(st.lists(SCALARS[codec], min_size=8)))


def test_the_ends_of_each_scalar_are_keys():
    check_order("float", [-math.inf, -5e-324, -0.0, 0.0, 5e-324, math.inf])
    check_order("date", [date.min, date.max])
    check_order("datetime", [end.replace(tzinfo=UTC) for end in (datetime.min, datetime.max)])
    check_order("uuid", [UUID(int=0), UUID(int=2**128 - 1)])


@given(st.lists(TUPLES, min_size=6, max_size=12))
@example([(n,) for n in (-math.inf, -1.5, -5e-324, -0.0, 0.0, 5e-324, math.inf)])
@example([(), ((),), ((), ()), ((None,),), (((),),), (b"",), (b"\0",), (b"", b""), (b"\0\1",)])
def test_tuples_keep_their_order(keys):
    check_order("tuple", keys)


@given(TUPLES, TUPLES, TUPLES)
@example(("a",), (), ("ab",))
@example(("a",), (), ("a\0",))
@example(((1,),), (), ((1, 2),))
def test_a_tuple_is_a_prefix_of_just_those_that_start_with_it(prefix, rest, other):
    dumps = KEY_CODECS["tuple"].dumps
    assert dumps(prefix + rest).startswith(dumps(prefix))
    starts_with = documented_order(other[: len(prefix)]) == documented_order(prefix)
    assert dumps(other).startswith(dumps(prefix)) == starts_with


def nested(depth):
    return () if depth == 0 else (nested(depth - 1),)


BAD_KEYS = {
    "bytes": ["text", 1, None, bytes(65_536)],
    "str": [b"bytes", 1, None, "\ud800", "é" * 40_000],
    "int": ["1", 1.0, True, None, 256**65_535],
    "tuple": [[1], "a", None, ([],), (math.nan,), ({},), nested(200), (datetime.now(),)],
    "float": ["1.0", True, None, math.nan, 2**53 + 1, 10**400, 1j],
    "datetime": [
        0,
        date.today(),
        datetime.now(),
        datetime.min.replace(tzinfo=timezone(timedelta(hours=1))),
        datetime.max.replace(tzinfo=timezone(timedelta(hours=-1))),
    ],
    "date": ["2030-01-31", None, datetime.now(), datetime.now(UTC)],
    "uuid": [str(UUID(int=1)), bytes(16), 1],
}


@pytest.mark.parametrize("codec", BAD_KEYS)
def test_a_bad_key_writes_nothing(db, codec):
    space = db.keyspace("space", keys=codec)
    for bad in BAD_KEYS[codec]:
        for use in (space.put, space.append, space.get, lambda *pair: space.ingest([pair])):
            with pytest.raises((TypeError, ValueError)):
                use(bad, b"v")
    assert db.seq == 0


@pytest.mark.parametrize(
    ("codec", "bad"),
    [("str", b"x"), ("json", {1}), ("json", math.nan), ("json", b"x"), (pickle, (x for x in ()))],
)
def test_a_value_that_cannot_be_encoded_writes_nothing(db, codec, bad):
    space = db.keyspace("space", values=codec)
    with pytest.raises((TypeError, ValueError)):
        space[b"k"] = bad
    with pytest.raises((TypeError, ValueError)):
        space.update({b"good": "text", b"k": bad})
    assert db.seq == 0


@pytest.mark.parametrize("codec", ["json", json, pickle])
def test_values_come_back(db, codec):
    values = [None, False, 0, "", "é\0", -1.5, 2**80, [[]], {"a": {"b": None}}]
    space = db.keyspace("space", keys="int", values=codec)
    space.update(enumerate(values))
    assert list(space.values()) == [space[i] for i in range(len(values))] == values
    assert space.get(0, "default") is None


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_stored_bytes_never_choose_pickle(open_db):
    pickled = pickle.dumps(Tripwire())
    with open_db() as db:
        db.create_snapshot("start")
        db.keyspace("objects", values=pickle)[b"k"] = Tripwire()
    for read_only in (True, False):
        db = open_db(read_only=read_only)
        space = db.keyspace("objects")
        assert space.codecs == ("bytes", "custom")
        assert space[b"k"] == db.snapshot().keyspace("objects")[b"k"] == pickled
        assert space.history(b"k")[0].value == next(db.changes(0)).value == pickled
        assert list(space.values()) == [pickled]
    for name in ("pickle", "custom"):
        with pytest.raises(ValueError, match="values must be"):
            db.keyspace("objects", values=name)
    with pytest.raises(pytest.fail.Exception):
        db.keyspace("objects", values=pickle).get(b"k")
