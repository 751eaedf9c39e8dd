"""Tables made from plain rows, with no store around them."""

from compaction.horizon import Horizon
from compaction.merge import merge
from compaction.output import Output
from compaction.rule import Rule
from compaction.surroundings import Surroundings
from sstable.builder import TableBuilder
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.salvage import RowStream
from sstable.table import Table

KEEP_ALL = Horizon(watermark=0)


class Files:
    def __init__(self, directory, compress, threads):
        self.directory = directory
        self.compress = compress
        self.threads = threads
        self.count = 0

    def begin(self):
        self.count += 1
        self.content = bytearray()
        return TableBuilder(self.content.extend, self.compress, self.threads)

    def end(self):
        (self.directory / str(self.count)).write_bytes(self.content)
        return self.count


def write(
    directory, *sources, horizon=KEEP_ALL, around=None, table_size=1 << 30, compress=True, threads=0
):
    """Merge lists of rows into tables. Returns what was written, and the tables."""
    around = around or Surroundings()
    output = Output(Files(directory, compress, threads), horizon, 1000, table_size, [])
    merge([RowStream(rows) for rows in sources], around, [Rule(horizon, around, output)])
    output.finish()
    cache = BlockCache(1 << 20)
    files = [TableFile(str(directory / str(each.number))) for each in output.written]
    tables = [Table(f, w.summary, cache) for f, w in zip(files, output.written, strict=True)]
    return output.written, tables
