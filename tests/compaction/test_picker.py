from itertools import count

from compaction.garbage import pick_dead, pick_ripe
from compaction.horizon import Horizon
from compaction.picker import Shape, descend, level_limits, pick_due
from compaction.tables import Debt, Garbage, TableInfo, Tree

SHAPE = Shape(memtable_size=100, table_size=100, compress=True)
NUMBERS = count(1)


def table(keys, size=100, expires=None, **garbage):
    return TableInfo(
        number=next(NUMBERS),
        smallest=keys[0].encode(),
        largest=keys[-1].encode(),
        size=size,
        data_bytes=size,
        checksum=0,
        min_seq=1,
        max_seq=5,
        keys=1,
        entries=1,
        has_appends=False,
        expires=expires,
        packed=True,
        garbage=Garbage(**garbage),
    )


def tree(*fresh, l4=(), l5=(), l6=()):
    return Tree((*((each,) for each in fresh), (), (), (), tuple(l4), tuple(l5), tuple(l6)))


def test_level_0_waits_for_four_runs():
    fresh = [table("az") for _ in range(4)]
    assert pick_due(tree(*fresh[:3]), SHAPE) is None
    job = pick_due(tree(*fresh), SHAPE)
    assert (job.action, job.tables, job.target) == ("merge", tuple(fresh), -1)


def test_data_settles_where_nothing_lies_beneath_it():
    levels = tree(l5=[table("ac"), table("xz")], l6=[table("bd")])
    assert not descend(levels, b"a", b"c", -2, -2).settles(levels)
    assert descend(levels, b"a", b"c", -2).settles(levels)
    assert descend(levels, b"x", b"z", -2, -2).settles(levels)


def test_tables_that_share_no_key_are_moved():
    job = pick_due(tree(table("gh"), table("ef"), table("cd"), table("ab")), SHAPE)
    assert job.action == "move"


def test_tiny_runs_merge_with_each_other_and_leave_the_big_level_alone():
    fresh = [table("az", size=1) for _ in range(4)]
    job = pick_due(tree(*fresh, l6=[table("az", size=300)]), SHAPE)
    assert (job.tables, job.target) == (tuple(fresh), -7)


def test_level_sizes_derive_from_the_bottom():
    assert level_limits(tree(l6=[table("az", size=400)]), SHAPE) == {}
    assert level_limits(tree(l6=[table("az", size=30_000)]), SHAPE) == {-2: 3000, -3: 400}


def test_a_full_level_gives_up_the_table_that_overlaps_least():
    dear, cheap, below = table("ac", 300), table("xz", 300), table("yz", 100)
    job = pick_due(tree(l5=[dear, cheap], l6=[table("ad", 2000), below]), SHAPE)
    assert (job.tables, job.target) == ((cheap, below), -1)


def test_a_range_widens_on_its_way_down():
    top, middle, reached = table("cd"), table("dm"), table("kl")
    job = descend(
        tree(l4=[top], l5=[middle], l6=[table("ab"), reached, table("xz")]), b"c", b"c", -3
    )
    assert job.tables == (top, middle, reached)


def test_a_debt_ripens_when_its_last_reader_goes():
    indebted = table("ab", debts=(Debt(2, 5, 40),))
    levels = tree(l6=[indebted, table("cd")])
    assert pick_ripe(levels, Horizon(4), 0) is None
    assert pick_ripe(levels, Horizon(9, (4,)), 0) is None
    assert pick_ripe(levels, Horizon(9, (1, 5)), 0.5) is None
    assert pick_ripe(levels, Horizon(9, (1, 5)), 0.4).tables == (indebted,)


def test_an_expired_table_is_not_dropped_from_over_older_values():
    expired, horizon = table("ab", expires=10.0), Horizon(9, clock=10)
    assert pick_dead(tree(l5=[expired], l6=[table("bc")]), horizon, False) is None
    assert pick_dead(tree(l5=[expired], l6=[table("cd")]), horizon, True) is None
    assert pick_dead(tree(l5=[expired], l6=[table("cd")]), horizon, False).tables == (expired,)
