"""Opens the log's segments, and tells a torn tail from damage.

The log ends at its first bad frame, or with the first segment that is missing or was never ended.
That is a torn tail, and all after it is ignored, unless a later frame or the manifest says that
more had been synced. A segment whose name had been synced cannot be missing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.fs import clear_of_stdio
from lsm.errors import CorruptionError, FormatError
from wal.reader import NewerLogError, SegmentReader, read_copy
from wal.segment import Segment


@contextmanager
def open_segments(directory: Directory, numbers: list[int]) -> Iterator[dict[int, int]]:
    """Descriptors by segment number, so that a writer cannot delete one before it is read."""
    with ExitStack() as stack:
        yield {number: stack.enter_context(directory.read_log(number)) for number in numbers}


def appending_reader(
    directory: Directory, number: int, salt: int, expected: int, *, new: bool
) -> SegmentReader:
    """A reader of a segment that this handle may append to as well."""
    fd = directory.create_log(number) if new else directory.open_log(number)
    segment = Segment(directory, number, fd, salt, expected)
    try:
        segment.start() if new else segment.join()
        file = Descriptor(clear_of_stdio(os.dup(segment.fd)))
    except BaseException:
        segment.close()
        raise
    return SegmentReader(number, directory, file, salt, segment)


class LogFiles:
    """The open segments of one manifest's log."""

    def __init__(
        self, directory: Directory, store_id: int | None, segments: dict[int, int]
    ) -> None:
        self._directory = directory
        self._store_id = store_id
        self.segments = segments

    def path(self, number: int) -> str:
        return self._directory.name(number, "log")

    def read(self, number: int) -> SegmentReader:
        content = self._directory.read_all(self.segments[number])
        try:
            return read_copy(content, self._store_id, number)
        except NewerLogError as error:
            raise FormatError(f"{self.path(number)} has a newer {error}") from None

    def walk(
        self, first: int, noted: int, consume: Callable[[SegmentReader], object]
    ) -> tuple[int, int]:
        """Have `consume` read each segment. Returns the segment and offset where the log ends."""
        for number in range(first, noted + 1):
            if number not in self.segments:
                raise CorruptionError("the file is missing", self.path(number))
        number = first
        while number in self.segments:
            reader = self.read(number)
            consume(reader)
            if not reader.ended:
                self._check_tail(number, reader)
                return number, reader.offset
            number += 1
        self._check_tail(number, None)
        return number, 0

    def check_reached(self, seq: int, synced_seq: int, number: int, offset: int) -> None:
        if seq < synced_seq:
            reason = f"the log ends with commit {seq}, but {synced_seq} was synced"
            raise CorruptionError(reason, self.path(number), offset)

    def _check_tail(self, number: int, reader: SegmentReader | None) -> None:
        offset = reader.offset if reader else 0
        later = (self.read(other) for other in self.segments if other > number)
        if not (reader and reader.synced_beyond(offset)) and not any(
            each.synced_beyond(0) for each in later
        ):
            return
        if reader is None:
            raise CorruptionError("the file is missing", self.path(number))
        # A live writer may have been filling that frame while we copied it.
        again = self.read(number)
        again.skip_records()
        if again.offset <= offset:
            raise CorruptionError("a synced record is damaged", self.path(number), offset)
