"""When to empty a file of values, judged by the tables' recorded figures alone.

The rule drops a large value by dropping its version, and a file goes, unread, with the last
reference to it. A file that is only partly dead is vacated: the tables that refer to it are
rewritten, and its live pieces move to a new file.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence

from compaction.picker import Job
from compaction.tables import Debt, TableInfo, Tables, Tree, data_bytes, overlapping
from sstable.record import NamedTuple, replace

# The share of a file that may be waste before an idle store vacates it: a fifth more than it holds.
TOLERATED_WASTE = 1 / 6
WORTH_COMPRESSING = 7 / 8
MANY_SMALL_FILES = 8
SMALL_FILE = 1 << 20
FILES_TO_A_JOB = 4  # in full files' worth of pieces, which is the most extra disk that it takes


class Separation(NamedTuple):
    """Which values are set apart, and how."""

    least: int = 1 << 62  # bytes
    compress: bool = False
    # From this size on, a value gains from a table only by being compressed or cached with its
    # block. Where it would be neither, it is set apart too, and merges no longer copy it.
    medium: int = 1 << 62


class Vacating(Job):
    files: frozenset[int]


def is_incompressible(tables: Tables, compress: bool) -> bool:
    """Whether most of their data has proved so, or is not to be compressed at all."""
    dense = (t for t in tables if t.packed and t.size > WORTH_COMPRESSING * t.data_bytes)
    return not compress or 2 * data_bytes(dense) > data_bytes(tables)


def wasteful(tree: Tree, share: float) -> dict[int, float]:
    """The files with something dead in them, and at least `share` of waste. With their shares."""
    found = {}
    for number, file in tree.value_files.items():
        waste = file.size - tree.held_in[number]
        if waste > file.slack and waste >= share * file.size:
            found[number] = waste / file.size
    return found


def pick_vacating(
    tree: Tree,
    share: float,
    file_size: int,
    among: Collection[int] | None = None,
    stuck: Collection[tuple[int, int]] = (),
) -> Vacating | None:
    """Rewrite one table, if that frees `share` of the table's own size too.

    `stuck` has each table and file whose pieces are damaged, and so cannot move.
    """
    shares = {n: s for n, s in wasteful(tree, share).items() if among is None or n in among}
    best, most = None, 0.0
    for place, table in tree.located() if shares else ():
        files, moved, freed = [], 0, 0.0
        held = [
            e for e in table.holdings.held if e[0] in shares and (table.number, e[0]) not in stuck
        ]
        for number, size in sorted(held, key=lambda each: -shares[each[0]]):
            if moved < FILES_TO_A_JOB * file_size:
                files.append(number)
                moved += size
                freed += size * shares[number] / (1 - shares[number])
        if freed > most and freed >= share * table.data_bytes:
            best, most = Vacating("merge", ((table,),), place, frozenset(files)), freed
    return best


def vacated_by(job: Job, file_size: int) -> frozenset[int]:
    """Any merge also gathers small files, once there are many, as small flushes leave them."""
    limit = min(SMALL_FILE, file_size // 4)
    small = {file.number for table in job.tables for file in table.files if file.size < limit}
    chosen = job.files if isinstance(job, Vacating) else frozenset()
    return chosen | small if len(small) >= MANY_SMALL_FILES else chosen


def bytes_moved(job: Job) -> int:
    files = job.files if isinstance(job, Vacating) else ()
    return sum(size for table in job.tables for n, size in table.holdings.held if n in files)


def with_heavy_shadow(
    table: TableInfo, older: Sequence[Tables], may_contain: Callable[[TableInfo, bytes], bool]
) -> TableInfo:
    """A sample of a new table's keys misses a few large values among many small ones. So also look
    up, in the new table's filter, the older tables' samples of their large values.
    """

    def hits() -> Iterator[tuple[TableInfo, int]]:
        for run in older:
            for other in overlapping(run, table.smallest, table.largest):
                for key, size in other.holdings.samples:
                    if table.smallest <= key <= table.largest and may_contain(table, key):
                        yield other, size

    found, shadow = list(hits()), table.garbage.shadow
    size = sum(size for _, size in found)
    if size <= (shadow.size if shadow else 0):
        return table
    seq = min(max(other.max_seq for other, _ in found), table.min_seq - 1)
    heavier = shadow._replace(size=size) if shadow else Debt(seq, table.min_seq, size)
    return replace(table, garbage=replace(table.garbage, shadow=heavier))
