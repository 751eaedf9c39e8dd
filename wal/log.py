"""The live segments of a log, oldest first, and the syncs that make them durable.

Compiled, though it is not hot: no signal handler and no other thread runs between two
statements here unless one of them waits.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import cython
from cython import bint, size_t

from wal.frame import salt

if TYPE_CHECKING:
    from wal.segment import Files, Segment


class Log:
    def __init__(self, files: Files, log_id: int, next_number: int) -> None:
        self.files = files
        self.log_id = log_id
        self.next_number = next_number
        self.segments: list[Segment] = []
        self.adopted: set[int] = set()
        self.syncs: size_t = 0
        self.witness: Callable[[], object] | None = None  # where appends must take turns

    def start_segment(self, capacity: size_t) -> Segment:
        """The segment before it must have ended."""
        number = self.next_number
        key = salt(self.log_id, number)
        segment: Segment = Segment(self.files, number, self.files.create_log(number), key, capacity)
        try:
            segment.start()
        except BaseException:
            segment.close()
            raise
        self.segments.append(segment)
        self.next_number = number + 1
        return segment

    def adopt(self, number: int, size: size_t) -> None:
        """Take in a recovered segment: the process that wrote it may not have synced it."""
        segment: Segment = Segment(self.files, number, self.files.open_log(number), 0, 0)
        segment.size = segment.last_record = size
        segment.ended = True
        self.segments.append(segment)
        self.adopted.add(number)

    def sync(self, witnessed: bint = True) -> None:
        """Put all that is appended so far on the device. One thread at a time may call this."""
        segment: Segment
        for segment in self.segments[:]:
            if segment.synced < segment.last_record and not segment.closing:
                segment.users += 1
                try:
                    self.sync_segment(segment, witnessed)
                finally:
                    segment.leave()
        self.files.check_owned()

    def sync_segment(self, segment: Segment, witnessed: bint) -> cython.int:
        size: size_t = segment.size
        if segment.number in self.adopted:
            # If a sync of its writer's failed, the kernel takes its pages for written.
            self.files.rewrite(segment.fd, size)
        self.files.sync_file(segment.fd)
        if not segment.named:
            self.files.name_log(segment.number)
            segment.named = True
        segment.synced = max(segment.synced, size)
        self.syncs += 1
        if witnessed:
            with contextlib.suppress(OSError):  # the records are safe without it
                segment.witness() if self.witness is None else self.witness()
        return 0

    def retire(self, below: int) -> None:
        """Close the segments before number `below`, whose records are safe elsewhere."""
        while self.segments and self.segments[0].number < below:
            self.segments.pop(0).close()

    def abandon(self) -> None:
        """Close every descriptor without waiting for anyone: for the child of a fork."""
        while self.segments:
            self.segments.pop().abandon()
