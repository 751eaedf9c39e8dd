"""Makes the files of values for a `Separator`: it writes new ones, or takes over a log segment.

    file of values   "snaplsmV", version (4), CRC-32C of both (4), then pieces

Nothing else is in it: the references say where each piece lies, and hold its checksum. So a
segment of the log, with its values where the commits put them, serves just as well.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable
from typing import Any

from compaction.tables import ValueFile, Written, head_of
from compaction.value_files import TOLERATED_WASTE, WORTH_COMPRESSING, Separation
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.listing import Numbered
from lsm.errors import CorruptionError
from lsm.memtable.arena import Memtable
from sstable.compression import compress_many
from wal.frame import crc32c

_START = b"snaplsmV" + struct.pack("<I", 1)
HEADER = _START + struct.pack("<I", crc32c(_START))
LARGEST_FILE = 1 << 30  # offsets are 32 bits, and a file ends only between two values
SPAN_SIZE = 16
TRIAL_STEP = 7  # of so many pieces, one shows whether the rest are worth compressing
TRIAL_VALUES = 64


def unknown_file(directory: Directory, number: int) -> Exception:
    reason = "a value refers to this file, which the manifest does not list"
    return CorruptionError(reason, directory.name(number, "values"))


class ValueWriter:
    """It adds each file that it makes to `begun`. A `Separator` may refer to those in `known`."""

    def __init__(
        self,
        directory: Directory,
        next_number: Callable[[], int],
        separation: Separation,
        file_size: int,
        begun: list[Numbered],
        on_write: Callable[[int], object],
    ) -> None:
        self._directory = directory
        self._next_number = next_number
        self._compress = separation.compress
        self._begun = begun
        self._on_write = on_write
        self.least = separation.least
        self.medium = separation.medium
        self.file_size = min(file_size, LARGEST_FILE)
        self.known: dict[int, ValueFile] = {}
        self.stuck: dict[int, str] = {}  # the files that a damaged piece could not leave, and why
        self._file = Descriptor(-1)
        self._number = self._offset = 0
        self._logged: dict[tuple[int, bytes], tuple[int, int]] = {}
        self._logged_heads = 0, head_of(b"\xff" * 8)
        self._sizes: dict[int, int] = {}  # of the files written, until their tables are known
        self._segment = self._adopted = 0
        self._values_only: int | None = None  # their bytes, if the segment has no other data
        self._sync_log: Callable[[], object] = lambda: None

    def offer_log(self, memtable: Memtable, sync_log: Callable[[], object], cached: bool) -> None:
        """Leave a frozen memtable's large values in its segment, if they make up most of it.

        Unless the store can be `cached` whole, medium ones that do not compress count as large.
        """
        if not (noted := memtable.large_bytes(0)):
            return
        self._segment = memtable.next_log - 1
        size = self._directory.size(self._directory.name(self._segment, "log"))
        most_of_it = (1 - TOLERATED_WASTE) * size
        if min(noted, memtable.data_bytes) < most_of_it:
            return
        large = memtable.large_bytes(self.least)
        if large < most_of_it:
            if cached or self._would_compress(memtable):
                return
            self.least, large = self.medium, noted
        self._logged, self._sync_log = memtable.large_values(self.least), sync_log
        if large == noted and memtable.has_only_large_values():
            heads = [head_of(key) for _, key in self._logged]
            self._values_only, self._logged_heads = large, (min(heads), max(heads))

    def _would_compress(self, memtable: Memtable) -> bool:
        """Judged by the starts of some values, side by side as they would lie in a table."""
        if not self._compress:
            return False
        directory, places = self._directory, memtable.large_values(0, TRIAL_VALUES).values()
        with directory.opened(directory.name(self._segment, "log")) as fd:
            sample = b"".join([directory.read_at(fd, min(n, 4096), at) for at, n in places])
        return self.compressed(sample, struct.pack("QQ", 0, len(sample))) != [None]

    def find_logged(self, seq: int, key: bytes, size: int) -> tuple[int, int] | None:
        """The file and offset of a value that needs no writing."""
        offset, logged_size = self._logged.get((seq, key), (0, -1))
        if logged_size != size or not (self._adopted or self._adopt()):
            return None
        return self._adopted, offset

    def _adopt(self) -> bool:
        """By a second name: the segment is the log's until a manifest says otherwise."""
        directory, number = self._directory, self._next_number()
        self._begun.append((number, "values"))
        place = directory.name(number, "values")
        try:
            directory.link(directory.name(self._segment, "log"), place)
        except OSError:  # a file system without links
            self._logged = {}
            return False
        with directory.opened(place) as fd:
            directory.system.start_writing(fd, 0, 0)  # all of it, while we take the checksums
        self._adopted = number
        return True

    def _sync_adopted(self) -> None:
        directory, number = self._directory, self._adopted
        self._sync_log()  # through the log, which alone can tell whether an earlier sync failed
        with directory.opened(directory.name(number, "values"), os.O_RDWR) as fd:
            size = directory.system.stat_file(fd).st_size
            directory.sync_file(fd)  # for its size, with the room that was reserved
        slack = 0 if self._values_only is None else size - self._values_only
        self.known[number] = ValueFile(number, size, slack, *self._logged_heads)

    def compressed(self, data: Any, spans: bytes) -> list[Any]:
        """For each span of `data` a frame, or None if that would save too little."""

        def frames_for(spans: bytes) -> list[Any]:
            frames, sizes = compress_many(data, spans, 0, None), memoryview(spans).cast("Q")[1::2]
            pairs = zip((frames[at] for at in range(len(sizes))), sizes, strict=True)
            return [each if len(each) <= WORTH_COMPRESSING * size else None for each, size in pairs]

        if self._compress and spans:
            starts = range(0, len(spans), TRIAL_STEP * SPAN_SIZE)
            trial = frames_for(b"".join([spans[at : at + SPAN_SIZE] for at in starts]))
            if trial.count(None) < len(trial):
                return frames_for(spans)
        return [None] * (len(spans) // SPAN_SIZE)

    def begin(self) -> tuple[int, int]:
        """Start another file. Returns its number, and where its first piece goes."""
        self._end_file()
        number = self._next_number()
        self._begun.append((number, "values"))
        self._file = Descriptor(self._directory.create(self._directory.name(number, "values")))
        self._number, self._offset = number, 0
        self.write(HEADER)
        return number, self._offset

    def write(self, data: Any) -> None:
        size = self._directory.write_all(self._file.fileno(), data, self._offset)
        self._directory.system.start_writing(self._file.fileno(), self._offset, size)
        self._offset += size
        self._on_write(size)

    def finish(self) -> None:
        """Put every value on the device. The names of the files are the caller's to sync."""
        self._end_file()
        if self._adopted:
            self._sync_adopted()

    def _end_file(self) -> None:
        if self._number:
            self._directory.sync_file(self._file.fileno())
            self._sizes[self._number] = self._offset
        self.close()

    def close(self) -> None:
        self._number = 0
        self._file.close()

    def with_files(self, tables: list[Written]) -> list[Written]:
        while self._sizes:
            number, size = self._sizes.popitem()
            if users := [t.summary for t in tables if number in dict(t.holdings.held)]:
                heads = head_of(users[0].smallest), head_of(users[-1].largest)
                self.known[number] = ValueFile(number, size, len(HEADER), *heads)
        return list(map(self._with_its_files, tables))

    def _with_its_files(self, table: Written) -> Written:
        for number, _ in table.holdings.held:
            if number not in self.known:
                raise unknown_file(self._directory, number)
        return table._replace(files=tuple(self.known[n] for n, _ in table.holdings.held))
