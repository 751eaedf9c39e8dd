"""The compiled key codecs against the first release's, and against odd objects and odd bytes."""

import enum
import math
import random
from collections import namedtuple
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsm.codecs import KEY_CODECS
from tests.lsm import released_codecs
from tests.lsm.test_codecs import BYTES, INTEGERS, TEXT, nested

NOON = datetime(2030, 1, 31, 12, tzinfo=UTC)
RELEASED_TUPLES = st.recursive(
    st.none() | st.booleans() | INTEGERS | st.floats() | TEXT | st.text() | BYTES | st.just([]),
    lambda inner: st.lists(inner, max_size=6).map(tuple),
    max_leaves=12,
).map(lambda key: key if type(key) is tuple else (key,))


def outcome(function, argument):
    try:
        return function(argument)
    except (TypeError, ValueError) as error:
        return type(error)


def check_as_released(codec, key):
    new, old = KEY_CODECS[codec], released_codecs.KEY_CODECS[codec]
    stored = outcome(old.dumps, key)
    assert outcome(new.dumps, key) == stored
    if type(stored) is bytes:
        assert repr(new.loads(stored)) == repr(old.loads(stored))


@given(RELEASED_TUPLES, st.text(st.characters(), max_size=40))
def test_tuples_and_strings_keep_their_bytes(elements, text):
    check_as_released("tuple", elements)
    check_as_released("str", text)


def test_integers_keep_their_bytes():
    for bits in [*range(140), *range(1000, 1032), 2040, 2048]:
        for number in range(2**bits - 2, 2**bits + 2):
            check_as_released("int", number)
            check_as_released("tuple", (-number, number))


class Colour(enum.IntEnum):
    RED = 300


class Name(str, enum.Enum):  # noqa: UP042, as str() of this kind is not its value
    ADA = "a\0é"


class Proxy:
    """Passes for a string, as lazy translations do."""

    __class__ = str

    def encode(self):
        return b"text"


def test_subclasses_and_limits_are_as_released():
    point = namedtuple("Point", "x y")(1, 2.5)
    children = [type("Child", (type(each),), {})(each) for each in (b"\0b", -1.5, 7, "s", (1,))]
    for odd in (Colour.RED, Name.ADA, Proxy(), point, *children, bytearray(1), "\ud800", True):
        for codec in "str", "int", "tuple":
            check_as_released(codec, odd)
        check_as_released("tuple", (odd, (odd,)))
    for depth in 100, 101:
        assert outcome(KEY_CODECS["tuple"].dumps, nested(depth)) == outcome(
            released_codecs.KEY_CODECS["tuple"].dumps, nested(depth)
        )
    assert KEY_CODECS["tuple"].loads(KEY_CODECS["tuple"].dumps(nested(100))) == nested(100)


GOLDEN = [
    ("str", "é", "c3a9"),
    ("int", -257, "7dfeff"),
    ("float", -1.5, "4007ffffffffffff"),
    ("date", date(1970, 1, 1), "000af93a"),
    ("datetime", datetime(1970, 1, 1, tzinfo=UTC), "00dcbffeff2bc000"),
    ("uuid", UUID(int=258), "00" * 14 + "0102"),
    ("tuple", ("user", 123), "0375736572000105817b"),
    ("tuple", (None, b"\0", (True, False), 1.0), "01 0200ff0001 04080700 06bff0000000000000"),
    (
        "tuple",
        (date(1, 1, 2), datetime(1, 1, 1, 0, 0, 0, 2, UTC), UUID(int=3)),
        "0900000001 0a0000000000000002 0b" + "00" * 15 + "03",
    ),
]


@pytest.mark.parametrize(("codec", "key", "stored"), GOLDEN)
def test_stored_bytes(codec, key, stored):
    assert KEY_CODECS[codec].dumps(key) == bytes.fromhex(stored)
    assert repr(KEY_CODECS[codec].loads(bytes.fromhex(stored))) == repr(key)


@pytest.mark.parametrize(("codec", "key", "stored"), GOLDEN)
def test_damaged_bytes_are_refused_or_are_another_key(codec, key, stored):
    dumps, loads = KEY_CODECS[codec]
    whole, generator = bytes.fromhex(stored), random.Random(1)
    damaged = [whole[:size] for size in range(len(whole))] + [b"\4" * 60_000, b"\xff" * 8]
    for _ in range(3000):
        data, at = bytearray(whole), generator.randrange(len(whole) + 1)
        data[at : at + generator.randrange(3)] = generator.choices(
            [*range(13), 0x7F, 0x80, 0x81, 0x88, 0xFF], k=generator.randrange(3)
        )
        damaged.append(bytes(data))
    for data in damaged:
        found = outcome(loads, data)
        assert found in (ValueError, UnicodeDecodeError) or dumps(found) == data


def test_numpy_scalars_are_the_keys_that_they_equal():
    np = pytest.importorskip("numpy")
    dumps = KEY_CODECS["tuple"].dumps
    scalars = np.int8(-3), np.uint64(2**63), np.float16(0.5), np.float32(0.1), np.float64(-0.0)
    scalars += np.True_, np.str_("é"), np.bytes_(b"b"), np.datetime64("2030-01-31")
    assert dumps(scalars) == dumps(tuple(each.item() for each in scalars))
    for number in np.float32(1.5), np.longdouble(1.5), np.int64(3), 3:
        assert KEY_CODECS["float"].dumps(number) == KEY_CODECS["float"].dumps(float(number))
    assert KEY_CODECS["date"].dumps(scalars[-1]) == KEY_CODECS["date"].dumps(NOON.date())
    refused = [np.datetime64(1, "ns"), np.datetime64("NaT", "D"), np.datetime64("12000-01-01")]
    refused += [np.float32("nan"), np.complex64(1), np.timedelta64(1, "s"), np.zeros(2)]
    if np.longdouble(1) / 3 != 1 / 3:
        refused.append(np.longdouble(1) / 3)
    for bad in refused:
        assert outcome(dumps, (bad,)) in (TypeError, ValueError)
    for bad in np.int64(2**53 + 1), np.True_:
        assert outcome(KEY_CODECS["float"].dumps, bad) in (TypeError, ValueError)


class Autumn(tzinfo):
    """Every hour happens twice, and finding the offset encodes a key of its own."""

    def utcoffset(self, moment):
        KEY_CODECS["tuple"].dumps(("another", "key"))
        return timedelta(hours=1 - moment.fold)


def test_an_instant_is_one_key_and_comes_back_in_utc(db):
    space = db.keyspace("space", keys="tuple")
    space["at", NOON.astimezone(timezone(timedelta(hours=-5)))] = b"replaced"
    for fold in 0, 1:
        space["at", NOON.replace(tzinfo=Autumn(), fold=fold)] = b"%d" % fold
    assert repr(list(space.items())) == repr(
        [(("at", NOON - timedelta(hours=1)), b"0"), (("at", NOON), b"1")]
    )


def test_a_refusal_says_what_to_do():
    class Timestamp(datetime):
        nanosecond = 1

    with pytest.raises(ValueError, match=r"replace\(tzinfo=UTC\)"):
        KEY_CODECS["datetime"].dumps(datetime(2030, 1, 31))
    with pytest.raises(ValueError, match="nanoseconds"):
        KEY_CODECS["datetime"].dumps(Timestamp(2030, 1, 31, tzinfo=UTC))
    with pytest.raises(TypeError, match=r"call \.date\(\)"):
        KEY_CODECS["date"].dumps(NOON)


def test_a_tuple_that_shares_its_parts_is_refused_before_it_fills_memory():
    key = ()
    for _ in range(90):
        key = key, key
    with pytest.raises(ValueError, match="over the limit"):
        KEY_CODECS["tuple"].dumps(key)


@pytest.mark.parametrize(
    ("codec", "key"),
    {"int": 1, "float": math.pi, "datetime": NOON, "date": date.max, "uuid": UUID(int=1)}.items(),
)
def test_scalar_keys_last_and_have_no_prefixes(open_db, codec, key):
    with open_db() as db:
        db.keyspace("space", keys=codec)[key] = b"v"
    space = open_db().keyspace("space")
    assert list(space.scan(key)) == [(key, b"v")]
    with pytest.raises(TypeError, match=f"{codec} keys have no prefixes"):
        space.scan(prefix=key)


def test_the_bounds_of_a_prefix(db):
    assert db._lens.prefix_bounds(b"\xff") == (b"\0\xff", b"\1")
    assert db.keyspace("one", keys="str")._lens.prefix_bounds("") == (b"\1", b"\2")
    assert db.keyspace("two", keys="tuple")._lens.prefix_bounds((None,)) == (b"\2\1", b"\2\2")


def test_a_scan_tells_apart_more_strings_than_are_remembered(db):
    keys = sorted((f"{n}", f"é{n}", "a" * (n % 40), n) for n in range(3000))
    space = db.keyspace("space", keys="tuple")
    space.update(dict.fromkeys(keys, b""))
    assert list(space) == keys
    db.compact()
    assert list(reversed(space)) == keys[::-1]
