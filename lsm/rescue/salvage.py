"""Reads whatever a damaged store's tables and log still prove by checksum, and notes the rest."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from compaction.horizon import RangeDelete
from compaction.tables import TableInfo
from lsm.disk.directory import Directory
from lsm.errors import CorruptionError, FormatError
from lsm.memtable.records import MalformedRecordError, operations
from lsm.rescue.losses import Gap, LostCommits
from lsm.state.kinds import APART, DELETE_RANGE, DROP_KEYSPACE, EXPIRED, EXPIRING, split_time
from sstable.file import TableFile
from sstable.salvage import Row, Wreck
from wal.reader import NewerLogError, read_copy

LAST_SEQ = 1 << 59  # the most that a manifest takes
EVERY_KEY = (b"", b"\xff" * 6)

# How file systems report a bad sector or a failed checksum of their own.
_UNREADABLE = {errno.EIO, errno.EBADMSG, errno.EISDIR, getattr(errno, "EUCLEAN", errno.EIO)}


def table_order(row: Row) -> tuple[bytes, int]:
    return row[0], -row[1]


class Damage:
    def __init__(self) -> None:
        self.faults: dict[str, None] = {}  # in the order met, each once

    def note(self, error: Exception) -> None:
        self.faults[str(error)] = None

    @contextmanager
    def noted(self, path: str) -> Iterator[None]:
        """Leave the block at damage. Errors that say nothing about the file still raise."""
        try:
            yield
        except CorruptionError as error:
            self.note(error)
        except FileNotFoundError:
            self.note(CorruptionError("the file is missing", path))
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
            self.note(CorruptionError(f"it cannot be read: {error.strerror}", path))


class TableSalvage:
    def __init__(self, directory: Directory, damage: Damage) -> None:
        self._directory = directory
        self._damage = damage
        self.gaps: list[Gap] = []  # each is noted before any row that follows it is handed out

    def rows(
        self,
        number: int,
        info: TableInfo | None,
        has_older: Callable[[bytes, bytes], bool],
        on_read: Callable[[int], object],
    ) -> Iterator[Row]:
        """A gap runs between the good keys around it, since a damaged index may lie."""
        path = self._directory.name(number, "table")
        smallest, largest = (info.smallest, info.largest) if info else EVERY_KEY

        def lose(first: bytes, last: bytes) -> None:
            self.gaps.append(Gap(first, last, has_older(first, last), os.path.basename(path)))

        previous = smallest, -LAST_SEQ
        in_gap = False
        for rows in self._blocks(path, info, on_read):
            if rows and not (
                previous < table_order(rows[0])
                and rows[-1][0] <= largest
                and all(_is_plausible(row, info) for row in rows)
            ):
                self._damage.note(CorruptionError("a block does not belong here", path))
                rows = []
            if rows:
                if in_gap:
                    lose(previous[0], rows[0][0])
                previous = table_order(rows[-1])
                yield from _tagged(rows, *info.untagged) if info and info.untagged else rows
            in_gap = not rows
        if in_gap:
            lose(previous[0], largest)

    def _blocks(
        self, path: str, info: TableInfo | None, on_read: Callable[[int], object]
    ) -> Iterator[list[Row]]:
        """An empty list stands for what is lost."""
        wreck, size, done = None, info.size if info else 0, 0
        with self._damage.noted(path):
            found = self._directory.size(path)
            size = size or found
            wreck = self._open(path, found, info)
        if wreck is None:
            yield []
        else:
            while not wreck.ended:
                rows: list[Row] | None = []
                with self._damage.noted(path):
                    rows = wreck.next_rows()
                reached = min(wreck.offset, size)
                on_read(reached - done)
                done = reached
                if rows is not None:
                    yield rows
            for fault in wreck.faults:
                self._damage.note(fault)
        on_read(size - done)

    def _open(self, path: str, size: int, info: TableInfo | None) -> Wreck:
        if info and size != info.size:
            reason = f"the file has {size:,} bytes and should have {info.size:,}"
            self._damage.note(CorruptionError(reason, path, min(size, info.size)))
        wreck = Wreck(TableFile(path, self._directory), size, info.stamp if info else 0)
        with self._damage.noted(path):
            wreck.read_index(info.size if info else size)
        if info and wreck.checksum not in (None, info.checksum):
            raise CorruptionError("this is not the table that was written here", path)
        with self._damage.noted(path):
            wreck.read_preamble()
        return wreck


def _tagged(rows: list[Row], time: float, last_seq: int) -> Iterator[Row]:
    """See `Summary.untagged`."""
    for key, seq, kind, value in rows:
        if kind == EXPIRING and seq <= last_seq:
            expires, content = split_time(value)
            kind = EXPIRED if expires <= time and not content else kind
        yield key, seq, kind, value


def _is_plausible(row: Row, info: TableInfo | None) -> bool:
    return info.min_seq <= row[1] <= info.max_seq if info else bool(row[0]) and row[1] < LAST_SEQ


class LogSalvage:
    """Every whole commit after `seq`, those beyond damage too."""

    def __init__(self, directory: Directory, damage: Damage, seq: int) -> None:
        self._directory = directory
        self._damage = damage
        self._broken = False  # since the last commit
        self.seq = seq
        self.rows: list[Row] = []
        self.range_deletes: list[RangeDelete] = []
        self.drops: dict[bytes, int] = {}  # by keyspace prefix
        self.lost: list[LostCommits] = []

    def read(self, store_id: int | None, first: int, numbers: list[int], synced_seq: int) -> None:
        expected = first
        for number in numbers:
            if number != expected:
                self._break("the file is missing", expected)
            self._read_segment(store_id, number, is_last=number == numbers[-1])
            expected = number + 1
        if expected <= self._directory.noted_log():
            self._break("the file is missing", expected)
        self.rows.sort(key=table_order)
        if self.seq < synced_seq and not self._broken:
            self._break(f"the log ends before commit {synced_seq}", max(first, expected - 1))
        if self._broken:
            self.lost.append(LostCommits(self.seq + 1, None))
        self.seq = max(self.seq, synced_seq)

    def _break(self, reason: str, number: int, offset: int = 0) -> None:
        self._broken = True
        self._damage.note(CorruptionError(reason, self._directory.name(number, "log"), offset))

    def _read_segment(self, store_id: int | None, number: int, *, is_last: bool) -> None:
        path = self._directory.name(number, "log")
        content = None
        with self._damage.noted(path), self._directory.opened(path) as fd:
            content = self._directory.read_all(fd)
        if content is None:
            self._broken = True
            return
        try:
            reader = read_copy(content, store_id, number)
        except NewerLogError as error:
            raise FormatError(f"{path} has a newer {error}") from None
        while True:
            for record in reader:
                if not self._take(record):
                    self._break("the record is malformed", number, reader.start)
            offset = reader.offset
            if not reader.resume():
                break
            self._break("a record is damaged", number, offset)
        # Only zeros, the room that was reserved, may follow the last record of a whole log.
        whole = is_last and content.count(0, offset) == len(content) - offset
        emptied = offset == 0 and number <= self._directory.noted_log()
        if not reader.ended and (emptied or not whole):
            self._break("the log is torn or damaged", number, offset)

    def _take(self, record: bytes) -> bool:
        seq = int.from_bytes(record[:8], "little")
        if seq == 0:  # an epoch
            return True
        with suppress(MalformedRecordError):
            if self.seq < seq < LAST_SEQ:
                self._apply(seq, operations(record))
                return True
        return False

    def _apply(self, seq: int, ops: list[tuple[bytes, int, bytes]]) -> None:
        if seq > self.seq + 1:
            self.lost.append(LostCommits(self.seq + 1, seq - 1))
        self.seq, self._broken = seq, False
        writes = {}
        for key, kind, value in ops:
            if kind < DELETE_RANGE or kind >= APART:
                writes[key] = key, seq, kind, value
            else:
                self.range_deletes.append(RangeDelete(key, value, seq))
                if kind == DROP_KEYSPACE:
                    self.drops[key] = seq
        self.rows += writes.values()
