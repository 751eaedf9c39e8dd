"""The live segments of a log, oldest first, and the syncs that make them durable.

Compiled, though it is not hot: no signal handler and no other thread runs between two
statements here unless one of them waits.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cython
from cython import size_t

if TYPE_CHECKING:
    from wal.segment import Files, Segment


class Log:
    """The GIL guards its fields. Whoever waits works on a copy of `segments`."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.segments: list[Segment] = []
        self.adopted: set[int] = set()
        self.syncs: size_t = 0

    def adopt(self, number: int, size: size_t) -> None:
        """Take in a recovered segment: the process that wrote it may not have synced it."""
        segment: Segment = Segment(self.files, number, self.files.open_log(number), 0, 0)
        segment.size = segment.last_record = size
        segment.ended = True
        self.segments.append(segment)
        self.adopted.add(number)

    def sync(self, witness: Callable[[], object] | None) -> None:
        """Put all that is appended so far on the device. One thread at a time may call this.

        `witness` is then to append one: see `Segment.witness`.
        """
        segment: Segment
        for segment in self.segments[:]:
            if segment.synced < segment.last_record and not segment.closing:
                segment.users += 1
                try:
                    self.sync_segment(segment, witness)
                finally:
                    segment.leave()
        self.files.check_owned()

    def sync_segment(self, segment: Segment, witness: Any) -> cython.int:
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
        if witness is not None:
            with contextlib.suppress(OSError):  # the records are safe without it
                witness()
        return 0

    def retire(self, below: int) -> None:
        """Close the segments before number `below`, whose records are safe elsewhere."""
        while self.segments and self.segments[0].number < below:
            self.segments.pop(0).close()

    def abandon(self) -> None:
        """Close every descriptor without waiting for anyone: for the child of a fork."""
        while self.segments:
            self.segments.pop().abandon()
