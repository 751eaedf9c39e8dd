"""Tables made from plain rows, with no store around them."""

from contextlib import nullcontext
from random import Random
from unittest.mock import patch

from compaction.horizon import KEEP_ALL
from compaction.merge import merge
from compaction.output import Output
from compaction.rule import Rule
from compaction.surroundings import Surroundings
from sstable import training
from sstable.builder import TableBuilder
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.salvage import RowStream
from sstable.table import Table


def prose(count):
    """Pairs whose values share their words, as a dictionary likes."""
    random = Random(1)
    words = [random.randbytes(random.randint(2, 6)).hex().encode() for _ in range(500)]
    return {b"%06d" % number: b" ".join(random.choices(words, k=30)) for number in range(count)}


def eager_training(wanted=True):
    """Within this, a settled table of a few blocks gets a dictionary."""
    eager = {"ENOUGH": 0, "WORTHWHILE": 9, "STORED_BLOCK": 0, "SMALLEST_BLOCK": 400}
    return patch.multiple(training, **eager) if wanted else nullcontext()


class Files:
    def __init__(self, directory, *options):
        self.directory = directory
        self.options = options
        self.count = 0

    def begin(self):
        self.count += 1
        self.content = bytearray()
        return TableBuilder(self.content.extend, *self.options)

    def end(self):
        (self.directory / str(self.count)).write_bytes(self.content)
        return self.count


def write(
    directory,
    *sources,
    horizon=KEEP_ALL,
    around=None,
    table_size=1 << 30,
    compress=True,
    threads=0,
    settled=False,
):
    """Merge lists of rows into tables. Returns what was written, and the tables."""
    around = around or Surroundings()
    output = Output(Files(directory, compress, threads, settled), horizon, 1000, table_size, [])
    merge([RowStream(rows) for rows in sources], around, [Rule(horizon, around, output)])
    output.finish()
    cache = BlockCache(1 << 20)
    files = [TableFile(str(directory / str(each.number))) for each in output.written]
    tables = [Table(f, w.summary, cache) for f, w in zip(files, output.written, strict=True)]
    return output.written, tables
