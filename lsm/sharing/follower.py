"""Loads a store, and finds the files to keep it up to date. Every handle has one follower.

A writer learns of its own manifests and segments in the same way as of another handle's: it makes
the file, tells the board, and catches up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress

from lsm.base.options import Options
from lsm.base.threads import monotonic, pause
from lsm.base.waiting import before_wait
from lsm.disk.directory import Directory
from lsm.disk.leases import MOST_SEGMENTS, Lease, Leases
from lsm.disk.log_files import LogFiles, appending_reader
from lsm.errors import CorruptionError, Error
from lsm.memtable.records import MalformedRecordError, SkippedCommitError
from lsm.sharing.guides import ByBoard, ByFiles
from lsm.sharing.replayer import Replayer
from lsm.state.clock import Clock
from lsm.state.loaded import Boards, LoadedStore
from lsm.state.tip import Upkeep
from lsm.state.view import View
from wal.frame import salt
from wal.reader import SegmentReader

PATIENCE = 60.0  # seconds, against a writer that replaces every manifest before we have it
BEYOND_THE_LOG = (1 << 64) - 1  # as a position

Tails = dict[int, SegmentReader]  # by their segments' numbers


class _Overtaken(Exception):
    """A writer moved on while we were looking."""


class Follower:
    """Its `store` has the newest manifest. `catch_up` or `recover` then reads the log.

    It needs no lock: threads may all look for files, and the replayer takes what is new.
    """

    def __init__(
        self,
        directory: Directory,
        options: Options,
        guide: ByBoard | ByFiles,
        boards: Boards,
        upkeep: Upkeep,
        clock: Clock,
    ) -> None:
        self._directory = directory
        self._guide = guide
        self._leases = leases = Leases(directory, options)
        self._examined: object = None  # where the log was last found to end without damage
        try:
            for _ in self._attempts():
                with suppress(_Overtaken):
                    lease = self._lease(guide.newest_manifest())
                    break
            link = Replayer(lease.number, leases.read(lease), boards, options, self.catch_up)
            self.store = LoadedStore(directory, options, leases, lease, boards, link, upkeep, clock)
        except BaseException:
            leases.end()  # or a traceback would keep the files
            raise
        self.replayer = link

    def recover(self) -> int:
        """For the first writer: read all the log that is whole, and go by the board from then on.

        Returns the number of the next segment. Nothing is ever appended to an earlier one.
        """
        store, board = self.store, self.store.peers.board
        listing = self._directory.listing()
        tails = self._advance(BEYOND_THE_LOG)
        for number, tail in sorted(tails.items()):
            if tail.offset:
                store.tip.log.adopt(number, tail.offset)
        if tails:
            self.replayer.skip_to(store.tip, max(tails) + 1)
        if len(listing.numbers["manifest"]) > 1:
            self._directory.sync_directory()  # the last writer may have died before it did
        board.raise_next_file(max(store.manifest.next_file, listing.highest + 1))
        board.announce_manifest(self.replayer.manifest_number)
        self._guide = ByBoard(board)
        return max(tails, default=0) + 1

    def catch_up(self) -> None:
        """Take in every commit and manifest that was there when this began."""
        before_wait()
        board, head, news = self._guide.listen()
        for _ in self._attempts():
            with suppress(_Overtaken):
                goal = self._end_of_log(head)
                break
        for _ in self._attempts():
            with suppress(_Overtaken):
                self._advance(goal)
                break
        self.replayer.note_heard(board, head, news)
        self._tidy()

    def stop(self, refusal: Callable[[], Exception]) -> None:
        self.store.shut(refusal)
        self.replayer.stop()

    def _attempts(self) -> Iterable[None]:
        deadline = monotonic() + PATIENCE
        while monotonic() < deadline:
            yield
            pause(0.0002)
        raise Error(f"the manifest of {self._directory.path} stayed locked for {PATIENCE:.0f} s")

    def _end_of_log(self, head: int) -> int:
        if isinstance(self._guide, ByBoard):
            return head
        tail = self.replayer.tail
        newest = min(max(self._guide.newest_segments(), default=0), 2 * MOST_SEGMENTS - 1)
        if newest > tail.number:
            try:
                tail = self._open_tail(newest)
            except FileNotFoundError:  # it is in tables by now
                return newest << 32
        return int(tail.end())

    def _advance(self, goal: int) -> Tails:
        """Takes hold of the files first and reads them after, so as to outrun the writers."""
        store, guide, replayer = self.store, self._guide, self.replayer
        by_files = isinstance(guide, ByFiles)
        if code := store.peers.board.failure:
            self._directory.hear_of_failure(code)
        number = guide.newest_manifest()
        lease = self._lease(number) if number > replayer.manifest_number else None
        noted = self._directory.noted_log() if by_files else 0
        tails = self._open_tails()
        try:
            found = None if lease is None else self._find(lease)
            try:
                reached = replayer.advance(store, found, tails, goal)
            except (MalformedRecordError, SkippedCommitError) as error:
                raise self._bad_record(error) from None
            if not reached or (by_files and self._is_suspect(tails, noted)):
                self._examine(tails, noted)
        except CorruptionError:
            if guide.newest_manifest() == number:
                raise
            raise _Overtaken from None
        finally:
            lease = found = None  # or a traceback would keep files from being deleted
        if not reached and guide.newest_manifest() != number:
            raise _Overtaken
        tail = replayer.tail
        if not by_files and tail.position() < goal and store.tip.refusal is None:
            path = self._directory.name(tail.number + tail.ended, "log")
            raise CorruptionError("a commit of another handle cannot be read", path, tail.offset)
        return tails

    def _lease(self, number: int) -> Lease:
        try:
            lease = self._leases.take(number)
        except FileNotFoundError:
            path = self._directory.name(number, "manifest")
            if self._directory.is_link(path):
                raise
            if self._guide.newest_manifest() == number:
                raise CorruptionError("the file is missing", path) from None
            raise _Overtaken from None
        if lease is None:
            raise _Overtaken
        return lease

    def _find(self, lease: Lease) -> View:
        store, manifest = self.store, self._leases.read(lease)
        view = store.tip.view
        # An earlier release could take back an ingest that had failed at its last step.
        went_back = manifest.flushed_seq < view.manifest.flushed_seq
        went_back &= lease.number > self.replayer.manifest_number
        if manifest.store_id != view.manifest.store_id or went_back:
            raise Error(f"{self._directory.path} is another store now: open it afresh")
        return store.view_under(lease, view.ranges, store.tip.clock)

    def _open_tails(self) -> Tails:
        """Newest first, as writers delete the oldest first: so if one opens, all after it have."""
        tails: Tails = {}
        current = self.replayer.tail.number
        for number in self._guide.newest_segments():
            with suppress(FileNotFoundError):
                while number > current and number not in tails:  # a listing may miss a new one
                    tails[number] = self._open_tail(number)
                    number -= 1
        return tails

    def _open_tail(self, number: int) -> SegmentReader:
        directory, store, begun = self._directory, self.store, self.replayer.begun
        if begun is not None and begun.number == number:
            return begun
        key = salt(store.manifest.store_id, number)
        if isinstance(self._guide, ByFiles):
            return SegmentReader(number, directory, directory.read_log(number), key)
        return appending_reader(directory, number, key, store.options.memtable_capacity, new=False)

    def _tidy(self) -> None:
        """Let go of what only an earlier state needed."""
        store, tip, manifest = self.store, self.store.tip, self.store.manifest
        tip.log.retire(manifest.first_log)
        store.retention.timeline.forget_before(tip.pins.watermark)
        if any(partition.dropped for partition in store.catalog.all()):
            listed = [each.dropped - 1 for each in manifest.keyspaces if each.dropped]
            oldest = min(manifest.flushed_seq, manifest.watermark, *tip.pins.seqs()[:1], *listed)
            store.catalog.forget_dropped(oldest)

    # Damage.

    def _bad_record(self, error: Exception) -> CorruptionError:
        tail, reason = self.replayer.tail, "the record is malformed"
        if isinstance(error, SkippedCommitError):
            reason = f"commit {self.store.tip.seq + 1} is missing; the log goes on with {error}"
        return CorruptionError(reason, self._directory.name(tail.number, "log"), tail.offset)

    def _is_suspect(self, tails: Tails, noted: int) -> bool:
        """Whether something lies beyond the end of the log, or should."""
        tail = self.replayer.tail
        if self._examined == tail.position():
            return False
        if noted > tail.number or any(number > tail.number for number in tails):
            return True
        if self._examined is None and not tail.ended:  # only a power cut leaves a hole
            self._examined = False
            directory, fd = self._directory, tail.file.fileno()
            size = directory.system.stat_file(fd).st_size
            rest = directory.read_at(fd, size - tail.offset, tail.offset)
            return rest.count(0) < len(rest)
        return bool(tail.is_blocked())

    def _examine(self, tails: Tails, noted: int) -> None:
        """Raise unless the log ends as a crash or a live writer could have left it."""
        tail, tip, manifest = self.replayer.tail, self.store.tip, self.store.manifest
        position, first = tail.position(), tail.number + tail.ended
        rest = {n: each.file for n, each in {**tails, tail.number: tail}.items() if n >= first}
        descriptors = {number: file.fileno() for number, file in rest.items()}
        files = LogFiles(self._directory, manifest.store_id, descriptors)
        end = files.walk(first, noted, SegmentReader.skip_records)
        files.check_reached(tip.seq, manifest.synced_seq, *end)
        self._examined = position
