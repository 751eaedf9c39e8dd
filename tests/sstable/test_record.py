import pickle

import pytest

from sstable.record import Record, replace


class Base(Record):
    name: str
    unit: str = "B"


class Sample(Base, kw_only=True):
    size: int


def test_fields_keep_their_order_and_their_defaults():
    sample = Sample("a", size=1)
    assert list(vars(sample).items()) == [("name", "a"), ("unit", "B"), ("size", 1)]
    assert repr(sample) == "Sample(name='a', unit='B', size=1)"


def test_records_compare_by_class_and_fields():
    sample = Sample("a", size=1)
    others = [pickle.loads(pickle.dumps(sample)), replace(sample, size=2), Base("a")]
    assert [sample == each for each in others] == [True, False, False]
    assert len({sample, *others}) == 3


@pytest.mark.parametrize(
    ("values", "named"),
    [
        (["a"], {}),
        (["a", "B", 1], {}),
        (["a"], {"name": "b", "size": 1}),
        (["a"], {"size": 1, "colour": "red"}),
    ],
)
def test_each_field_is_given_once(values, named):
    with pytest.raises(TypeError):
        Sample(*values, **named)


def test_a_record_cannot_be_changed():
    with pytest.raises(AttributeError):
        Base("a").name = "b"
