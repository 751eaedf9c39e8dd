"""The newer codecs through a store's whole life, and msgpack with and without its library."""

import math
from datetime import UTC, date, datetime
from uuid import UUID

import pytest

import lsm
from tests.helpers import output_of

msgspec = pytest.importorskip("msgspec")

KEYS = {
    "float": lambda n: n / 3 - 2,
    "date": lambda n: date(2030, 1, 1 + n),
    "datetime": lambda n: datetime(2030, 1, 1, n, tzinfo=UTC),
    "uuid": lambda n: UUID(int=n << 120),
    "tuple": lambda n: (date(2030, 1, 1), UUID(int=n), datetime(2030, 1, 1, tzinfo=UTC)),
}


@pytest.mark.parametrize("codec", KEYS)
def test_with_the_other_features(open_db, clock, path, tmp_path, codec):
    key = KEYS[codec]
    db = open_db(clock=clock, keep_history=3600)
    space = db.keyspace("space", keys=codec, values="msgpack")
    pairs = [(key(n), {n: b"%d" % n}) for n in range(10)]
    loaded = space.ingest(reversed(pairs))
    db.create_snapshot("loaded")
    with db.transaction() as tx:
        tx.keyspace("space").delete_range(key(2), key(8))
        assert list(tx.keyspace("space").items()) == pairs[:2] + pairs[8:]
    space.put(key(0), None, ttl=1)
    assert [(each.key, each.value) for each in db.changes(loaded)] == [
        (key(2), key(8)),
        (key(0), None),
    ]
    clock.advance(2)
    db.compact()
    db.checkpoint(tmp_path / "copy")
    db.close()
    lsm.repair(path, into=tmp_path / "repaired")
    for where in path, tmp_path / "copy", tmp_path / "repaired":
        db = open_db(where, clock=clock)
        assert list(db.keyspace("space").scan(key(0), key(9))) == [pairs[1], pairs[8]]
        assert list(db.open_snapshot("loaded").keyspace("space").items()) == pairs


def test_msgpack_values_come_back(db):
    space = db.keyspace("space", keys="int", values="msgpack")
    values = [None, True, -(2**63), 2**64 - 1, math.inf, "é\0", b"\xff", {1: [{}]}]
    values.append(datetime(2030, 1, 31, tzinfo=UTC))
    space.update(enumerate(values))
    assert repr(list(space.values())) == repr(values)


def test_a_value_that_msgpack_cannot_hold_writes_nothing(db):
    space = db.keyspace("space", values="msgpack")
    cycle = []
    cycle.append(cycle)
    for bad in object(), 2**64, "\ud800", cycle:
        with pytest.raises((TypeError, ValueError, OverflowError, RecursionError)):
            space[b"k"] = bad
    with pytest.raises(TypeError):
        space.append(b"k", [1])
    assert db.seq == 0


@pytest.fixture
def packed(open_db, path):
    with open_db() as db:
        db[b"plain"] = b"value"
        db.keyspace("packed", keys="int", values="msgpack").update({1: [1], 2: [2]})
    return path


def test_a_store_opens_without_msgspec(open_db, packed):
    program = """
        sys.modules["msgspec"] = None
        with lsm.open(sys.argv[1]) as db:
            space = db.keyspace("packed")
            for refused in (
                lambda: space[1],
                lambda: space.put(3, [3]),
                lambda: space.pop(1),
                lambda: db.keyspace("new", values="msgpack"),
            ):
                try:
                    refused()
                except ImportError as error:
                    print("snaplsm[msgpack]" in str(error))
            del space[2]
            db.compact()
            db.verify()
            print(db[b"plain"], db.keyspaces(), list(space), len(space), 1 in space)
        lsm.repair(sys.argv[1], into=sys.argv[1] + "-repaired")
    """
    assert output_of(program, packed) == "True\n" * 4 + "b'value' ['packed'] [1] 1 True"
    assert dict(open_db().keyspace("packed")) == {1: [1]}


def test_open_loads_msgspec_for_a_store_that_needs_it(packed):
    program = """
        db = lsm.open(sys.argv[1])
        sys.meta_path.clear()
        print(db.keyspace("packed")[1])
    """
    assert output_of(program, packed) == "[1]"
