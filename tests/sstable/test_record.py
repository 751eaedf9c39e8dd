"""A record does what the frozen dataclass with the same fields does."""

import copy
import dataclasses
import pickle

import pytest

from sstable.record import Record, field, replace
from tests.helpers import output_of


class Base(Record):
    name: str
    pid: int = field(default=0, kw_only=True)


class Sample(Base):
    size: int
    unit: str = "B"


@dataclasses.dataclass(frozen=True)
class RealBase:
    name: str
    pid: int = dataclasses.field(default=0, kw_only=True)


@dataclasses.dataclass(frozen=True)
class RealSample(RealBase):
    size: int
    unit: str = "B"


def matched(kind):
    match kind("a", 1, pid=2):
        case kind(name, size, unit):
            return name, size, unit


def described(kind):
    return [(f.name, f.type, f.default, f.kw_only) for f in dataclasses.fields(kind)]


def extended(kind):
    longer = dataclasses.make_dataclass("Longer", [("more", int, 5)], bases=(kind,), frozen=True)
    return dataclasses.astuple(longer("a", 1))


USES = [
    matched,
    described,
    extended,
    lambda kind: list(vars(kind("a", unit="KiB", size=1)).items()),
    lambda kind: repr(kind("a", 1)).removeprefix("Real"),
    lambda kind: dataclasses.asdict(kind([kind("a", 1)], 2)),
    lambda kind: vars(dataclasses.replace(kind("a", 1), pid=7)),
    lambda kind: [kind("a", 1) == each for each in (kind("a", 1), kind("a", 2), Base("a"), None)],
    lambda kind: len({kind("a", 1), kind("a", 1), kind("a", 1, pid=3)}),
    lambda kind: vars(pickle.loads(pickle.dumps(copy.deepcopy(kind("a", 1))))),
]


@pytest.mark.parametrize("use", USES)
def test_it_gives_what_a_dataclass_gives(use):
    assert use(Sample) == use(RealSample)


@pytest.mark.parametrize("kind", [Sample, RealSample])
@pytest.mark.parametrize(
    ("misuse", "error"),
    [
        (lambda kind: kind("a"), TypeError),
        (lambda kind: kind("a", 1, "B", 2), TypeError),
        (lambda kind: kind("a", 1, size=1), TypeError),
        (lambda kind: kind("a", 1, colour="red"), TypeError),
        (lambda kind: setattr(kind("a", 1), "size", 2), dataclasses.FrozenInstanceError),
        (lambda kind: delattr(kind("a", 1), "size"), dataclasses.FrozenInstanceError),
    ],
)
def test_it_refuses_what_a_dataclass_refuses(kind, misuse, error):
    with pytest.raises(error):
        misuse(kind)


def test_replace_leaves_the_original():
    original = Sample("a", 1, pid=2)
    assert (replace(original, size=3), original.size) == (Sample("a", 3, pid=2), 1)


def test_dataclasses_may_be_imported_after_the_store_is_open(path):
    program = """
        stats = lsm.open(sys.argv[1]).stats()
        assert not hasattr(stats, "__dataclass_fields__")
        from dataclasses import asdict

        print(asdict(stats)["seq"])
    """
    assert output_of(program, path) == "0"
