"""Results must pass for frozen dataclasses, whoever asks."""

import copy
import dataclasses
import inspect
import pickle
import pprint

import msgspec
import pytest

import lsm


@pytest.fixture(params=["Change", "Difference", "Stats", "Level", "Space", "SnapshotSpace"])
def result(request, tmp_path):
    with lsm.open(tmp_path / "store", keep_history=60) as db:
        db[b"k"] = b"old"
        with db.snapshot() as before:
            db[b"k"] = b"new"
            db.compact()
            found = [next(iter(db.changes(0))), next(iter(db.diff(before)))]
            found += [db.stats(), db.stats().levels[0], db.space(), db.space().snapshots[0]]
    return next(each for each in found if type(each).__name__ == request.param)


def test_the_functions_of_dataclasses_take_it(result):
    first, *_ = names = [field.name for field in dataclasses.fields(result)]
    assert dataclasses.is_dataclass(result)
    assert list(dataclasses.asdict(result)) == names
    assert dataclasses.replace(result) == result
    other = dataclasses.replace(result, **{first: "other"})
    assert (getattr(other, first), other == result) == ("other", False)
    assert list(inspect.signature(type(result)).parameters).count(first) == 1


def test_it_is_frozen(result):
    name = dataclasses.fields(result)[0].name
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(result, name, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        delattr(result, name)


def test_it_is_copied_pickled_printed_and_encoded(result):
    names = [field.name for field in dataclasses.fields(result)]
    assert pickle.loads(pickle.dumps(result)) == result == copy.deepcopy(result)
    assert pprint.pformat(result, width=10).count("\n") >= len(names) - 1
    assert sorted(msgspec.to_builtins(result)) == sorted(names)


def test_its_class_refuses_missing_surplus_and_doubled_fields(result):
    given = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    for values, named in [((), {}), ((), given | {"surplus": 1}), ((1,), given)]:
        with pytest.raises(TypeError):
            type(result)(*values, **named)


def test_a_users_dataclass_may_extend_one():
    @dataclasses.dataclass(frozen=True)
    class Noted(lsm.Difference):
        note: str = dataclasses.field(default="none", kw_only=True)

    names = [field.name for field in dataclasses.fields(lsm.Difference)]
    assert [field.name for field in dataclasses.fields(Noted)] == [*names, "note"]
    assert Noted(**dict.fromkeys(names)).note == "none"


def test_a_plain_subclass_may_have_attributes_of_its_own():
    class Noted(lsm.Change):
        pass

    change = Noted(1, None, "delete", b"k", None)
    change.note = "mine"
    assert change.note == "mine"
    with pytest.raises(dataclasses.FrozenInstanceError):
        change.seq = 2
