"""The rule, case by case. One key's versions are written newest first:

9         a put at 9                    9x        a delete
9=ab      a put of "ab"                 9=ab@20   that expires at time 20
9+c@15    an append at time 15          5..7      the marker for dropped versions 5 to 7
"""

import re
import struct

import pytest

from compaction.horizon import Horizon, RangeDelete
from compaction.surroundings import Surroundings
from compaction.tables import Debt
from lsm.state.kinds import APPEND, DELETE, EXPIRED, EXPIRING, PUT, TOO_OLD
from sstable.stream import TableStream
from tests.sstable.rows import write

CASES = """
# the readers
9 7 5 4 2 1         | W=3 snapshots=3,8        | 9 7 5 4 2
9 7 5 4 2 1         | W=9 snapshots=3,8        | 9 7 2
9 7 5 4 2 1         | W=9                      | 9
9 7 5               | W=7                      | 9 7
9 7 5               | W=2 snapshots=2          | 9 7 5
9 7 5               | W=9 snapshots=5,6,7      | 9 7 5
9 7 5               | W=9 snapshots=4          | 9

# deletes
9x 7                | W=9                      |
9x 7                | W=9 older                | 9x
9x 7                | W=9 snapshots=8          | 9x 7
9x                  | W=8                      | 9x
9x 7x 5             | W=9 snapshots=5,7        | 7x 5
9x 8 7x 5           | W=9 snapshots=5,7        | 7x 5
9 7x 5              | W=9 snapshots=7          | 9
9 7x 5              | W=9 snapshots=7 older    | 9 7x
9x 8x 7x            | W=7                      | 9x 8x

# range deletes
5 3                 | W=9 ranges=7             |
5 3                 | W=9 ranges=7 older       |
5 3                 | W=6 ranges=7             | 5
5 3                 | W=9 ranges=4 snapshots=4 | 5
5 3                 | W=9 ranges=4 snapshots=3 | 5 3
5 3                 | W=9 ranges=5             | 5
5+b@0 3=a           | W=9 ranges=4 older       | 5=b

# appends
9+c@0 7+b@0 5=a     | W=9                      | 9=abc
9+c@0 7+b@0 5=a     | W=7                      | 9+c@0 7=ab
9+c@0 7+b@0 5=a     | W=9 snapshots=5          | 9+bc@0 5=a
9+c@0 7+b@0 5=a     | W=9 snapshots=7          | 9+c@0 7=ab
9+c@0 7+b@0         | W=9                      | 9=bc
9+c@0 7+b@0         | W=9 older                | 9+c@0 7+b@0
9+c@0 7x 5=a        | W=9 older                | 9=c
9+c@0               | W=8                      | 9+c@0
9=d 7+b@0 5=a       | W=9                      | 9=d

# expiry
5=a@20              | W=9 clock=19             | 5=a@20
5=a@20              | W=9 clock=20             |
5=a@20 3            | W=9 clock=20 older       | 5x
5=a@20 3            | W=9 clock=20 snapshots=3 | 5x 3
5=a@20              | W=4 clock=20             | 5=a@20
7+b@19 5=a@20       | W=9 clock=19             | 7=ab@20
7+b@19 5=a@20       | W=9 clock=20             |
9+c@21 7+b@19 5=a@20| W=9 clock=21             | 9=c
7+b@20 5=a@20       | W=9 snapshots=5 clock=1  | 7=b 5=a@20
5=a@20              | W=9 clock=20 deltas      | 5~9@20
7+b@25 5=a@20       | W=6 clock=20             | 7+b@25 5~9@20

# placeholders, each with the last commit whose append may go with it
5~8@20              | W=9 clock=1              |
5~8@20              | W=9 clock=1 deltas       | 5~8@20
7+b@19 5~8@20       | W=9 clock=1              |
7+b@19 5~8@20       | W=9 clock=1 deltas       | 7~8@20
9+c@1 7+b@19 5~8@20 | W=9 clock=1              | 9=c
7+b@19 5~8@20       | W=5 clock=1 cap=1        | 7~8@20

# the cap
9 7 5 4 2           | W=2 cap=2                | 9 7 2..5
9 7 5 4 2           | W=9 snapshots=4 cap=1    | 9 4..4
9 7                 | W=2 cap=2                | 9 7
9 7 4..5 2          | W=2 cap=1                | 9 2..7
9 7 4..5            | W=7 cap=2                | 9 7
9 4..5              | W=9 snapshots=6 cap=3    | 9 4..5
9+c@0 7+b@0 5=a     | W=5 cap=2                | 9+c@0 7=ab 5..5
9+c@0 7+b@0         | W=5 cap=1 older          | 9+c@0 7+b@0
"""


def parse(text):
    rows = []
    for word in text.split():
        seq, mark, data, time = re.fullmatch(r"(\d+)(x|=|~|\+|\.\.)?(\w*)@?(\d*)", word).groups()
        kind = {"x": DELETE, "+": APPEND, "..": TOO_OLD, "~": EXPIRED}.get(
            mark, EXPIRING if time else PUT
        )
        stamp = struct.pack("<d", float(time)) if time else b""
        value = stamp + (struct.pack("<Q", int(data)) if mark in ("..", "~") else data.encode())
        rows.append((b"k", int(seq), kind, value))
    return rows


def merged(directory, versions, setting):
    options = dict(word.partition("=")[::2] for word in setting.split())

    def numbers(name):
        return tuple(int(each) for each in options.get(name, "").split(",") if each)

    cap = int(options["cap"]) if "cap" in options else None
    horizon = Horizon(int(options["W"]), numbers("snapshots"), float(options.get("clock", 0)), cap)
    around = Surroundings(
        [RangeDelete(b"a", b"z", seq) for seq in numbers("ranges")],
        older=[(b"a", b"k")] if "older" in options else [(b"a", b"j"), (b"k\0", b"z")],
        newer_deltas=[(b"k", b"k")] if "deltas" in options else [],
        last_delta=9,
    )
    rows = parse(versions)
    return write(directory, rows[::2], rows[1::2], horizon=horizon, around=around)


@pytest.mark.parametrize("case", [line for line in CASES.splitlines() if "|" in line])
def test_case(tmp_path, case):
    versions, setting, expected = case.split("|")
    _, tables = merged(tmp_path, versions, setting)
    assert list(TableStream(tables)) == parse(expected)


def test_a_table_records_what_each_snapshot_costs_it(tmp_path):
    [written], _ = merged(tmp_path, "9=a 7=bb 2=cccc", "W=9 snapshots=3,8")
    assert written.garbage.debts == (Debt(2, 7, 5), Debt(7, 9, 3))


def test_a_table_records_the_range_deletes_that_hide_what_it_keeps(tmp_path):
    [written], _ = merged(tmp_path, "8 3", "W=9 snapshots=3 ranges=2,5,6")
    assert written.garbage.hiders == (5,)
