"""The live segments of a log, oldest first, and the syncs that make them durable.

Compiled, though it is not hot: no signal handler and no other thread runs between two
statements here unless one of them waits.
"""

from __future__ import annotations

import contextlib
import threading
from typing import TYPE_CHECKING, Any

import cython
from cython import size_t

from wal.frame import salt

if TYPE_CHECKING:
    from wal.segment import Segment

PATIENCE = 0.1  # seconds: the thread ahead in the queue may be stuck in a signal handler


class Log:
    """`files` creates, opens, reserves, writes, rewrites and syncs the segments' files."""

    def __init__(self, files: Any, log_id: int, next_number: int) -> None:
        self.files = files
        self.log_id = log_id
        self.next_number = next_number
        self.segments: list[Segment] = []
        self.adopted: set[int] = set()
        self.io_lock = threading.RLock()  # keeps a segment open while it is being synced
        self.queue: list[Any] = []  # a lock for each thread that waits in `sync`
        self.leader: object = 0  # the thread that is syncing for all
        self.rounds_begun: size_t = 0
        self.rounds_done: size_t = 0
        self.syncs: size_t = 0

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

    def sync(self) -> None:
        """Return once all that is appended so far is on the device.

        Any round that begins after this call will do. Callers queue, and each wakes the next as it
        leaves. So all that a round has served can commit again before the next round begins, and
        they do not all fight for the GIL at once.
        """
        wanted: size_t = self.rounds_begun + 1
        thread = threading.get_ident()
        try:
            self.wait_turn(thread)
            while self.rounds_done < wanted:
                if self.leader in (0, thread):
                    self.lead_round(thread)
                else:
                    self.wait_turn(thread)
        finally:
            if self.queue and not self.leader and self.queue[0].locked():
                self.queue[0].release()

    def wait_turn(self, thread: object) -> cython.int:
        turn = threading.Lock()
        turn.acquire()
        if self.leader != thread and (self.leader or self.queue):
            self.queue.append(turn)
            try:
                turn.acquire(timeout=PATIENCE)
            finally:
                self.queue.remove(turn)
        return 0

    def lead_round(self, thread: object) -> cython.int:
        interrupted, self.leader = self.leader, thread  # a signal handler may sync too
        self.rounds_begun += 1
        number: size_t = self.rounds_begun
        try:
            self.sync_segments()
            self.rounds_done = max(self.rounds_done, number)
        finally:
            self.leader = interrupted
        return 0

    def sync_segments(self) -> cython.int:
        segment: Segment
        with self.io_lock:
            for segment in self.segments[:]:
                if segment.synced < segment.last_record:
                    size: size_t = segment.size
                    if segment.number in self.adopted:
                        # If a sync of its writer's failed, the kernel takes its pages for written.
                        self.files.rewrite(segment.fd, size)
                    self.files.sync_file(segment.fd)
                    if not segment.named:
                        self.files.sync_directory()
                        segment.named = True
                    segment.synced = size
                    self.syncs += 1
                    with contextlib.suppress(OSError):  # the records are safe without it
                        segment.witness()
        return 0

    def retire(self, below: int) -> None:
        """Close the segments before number `below`, whose records are safe elsewhere."""
        with self.io_lock:
            retired = [segment for segment in self.segments if segment.number < below]
            del self.segments[: len(retired)]
        for segment in retired:
            segment.close()

    def abandon(self) -> None:
        """Close every descriptor without waiting for anyone: for the child of a fork."""
        while self.segments:
            self.segments.pop().abandon()
