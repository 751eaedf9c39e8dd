"""The writer: opens a store, wires its parts together, and closes it.

It is the same beside other writers and alone, where its board is private. No writer leads, so none
has to be replaced. The first to come recovers the store, and the last to go flushes it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from compaction.policy import Leveled
from lsm.base.locks import when_unlocked
from lsm.base.logs import report_error, warn
from lsm.base.options import OnProgress, Options, Settings
from lsm.base.waiting import before_wait
from lsm.disk.directory import Directory
from lsm.disk.manifest import Manifest, new_store_id, write_manifest
from lsm.disk.mixtures import check_unmixed
from lsm.engine.seat import Seat
from lsm.errors import ClosedError, CorruptionError, Error, ReentrantCallError
from lsm.sharing.follower import Follower
from lsm.sharing.guides import ByBoard, ByFiles
from lsm.state.clock import Clock
from lsm.state.loaded import NoStoreError, closed, survey
from lsm.state.tip import Upkeep
from lsm.upkeep.admission import Admission
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.installer import Installer
from lsm.upkeep.planner import Planner
from lsm.upkeep.priority import yield_to_favoured
from lsm.upkeep.reaper import Reaper
from lsm.upkeep.scheduler import Scheduler
from sstable.record import replace


def _forked() -> Error:
    return Error(
        "a writable store cannot be used after fork: open it with shared=True or read_only=True"
    )


def _inherited() -> Error:
    return Error("this was begun before the fork: begin it again from the store's handle")


class Writer(Upkeep):
    def __init__(self, directory: Directory, options: Options, settings: dict[str, Any]) -> None:
        self._directory = directory
        self._options = options
        self._seat = seat = Seat(directory, options)
        self._follower: Follower | None = None
        clock = Clock(options.clock)
        try:
            survey(directory)
        except NoStoreError:
            if not options.create:
                raise
            directory.make()
        except CorruptionError:
            pass  # perhaps only a live writer's directory, caught between two manifests
        with seat.visit(), seat.door_opened_after():
            try:
                self._open(clock, settings)
            except BaseException:
                self._abort()
                raise

    # Opening.

    def _open(self, clock: Clock, settings: dict[str, Any]) -> None:
        directory, options, seat = self._directory, self._options, self._seat
        seat.lock()
        if seat.is_first:
            self._make_or_check(clock, settings)
            seat.begin_lifetime()
        board = seat.boards.board
        clock.board = board if options.shared else None
        guide = ByFiles(directory, clock, board) if seat.is_first else ByBoard(board)
        follower = self._follower = Follower(directory, options, guide, seat.boards, self, clock)
        self.store = follower.store
        first_new_log = follower.recover() if seat.is_first else 0
        follower.catch_up()
        if directory.sync_failure is not None:
            raise directory.refusal()
        self._wire(first_new_log)
        self.store.retention.note_later_time()
        if seat.is_first:
            self._tidy_as_first()
            seat.let_others_in()
        self.configure(settings)
        if options.shared:
            self.scheduler.epochs.note()
        self.scheduler.start()

    def _make_or_check(self, clock: Clock, settings: dict[str, Any]) -> None:
        directory = self._directory
        try:
            check_unmixed(directory, survey(directory))
        except NoStoreError:
            now = clock.now()
            first = Manifest(
                store_id=new_store_id(),
                watermark_time=now,
                epochs=((now, 0),),
                settings=Settings(**settings),
            )
            directory.remove(directory.name(1, "tmp"))  # of a creation that was cut short
            write_manifest(directory, 1, first)

    def _wire(self, first_new_log: int) -> None:
        store, policy = self.store, Leveled(self._options.shape)
        self.reaper = Reaper(store)
        self.installer = Installer(store, self.reaper)
        self.compactor = Compactor(store, policy, self.installer, self.reaper)
        self.planner = Planner(store, policy, self.compactor)
        self.scheduler = Scheduler(store, policy, self.compactor, self.planner, self.reaper)
        parts = self.compactor, self.planner, self.scheduler
        self.admission = Admission(store, policy, *parts, first_new_log)
        self._directory.on_failure(self._refuse_writes)

    def _tidy_as_first(self) -> None:
        self._directory.mark_created()
        if self._options.shared:  # later writers could not tell where a recovered log ends
            self.scheduler.flush()
        self.reaper.sweep()
        try:
            self.planner.tag_placeholders()
        except (OSError, CorruptionError) as error:  # which must not stop an open
            warn(self._directory.path, f"could not upgrade a table: {error}")

    def configure(self, given: dict[str, Any]) -> None:
        retention = self.store.retention
        if replace(retention.settings, **given) != retention.settings:
            retention.horizon()  # what the old settings let go stays gone
            self.store.tip.sync()
            with self.installer.lock.hold():  # another handle may have changed the rest meanwhile
                self.installer.amend(settings=replace(retention.settings, **given))
            self.reaper.sweep()

    # For the tip.

    def make_room(self, record_size: int, arena_size: int) -> None:
        self.admission.make_room(record_size, arena_size)

    def give_way(self) -> None:
        yield_to_favoured(self.store)
        self.store.peers.await_commit()

    def run_epoch(self) -> None:
        self.scheduler.run_epoch()

    def flush_if_free(self) -> None:
        before_wait()
        with suppress(ReentrantCallError):
            self.scheduler.flush()
            self.admission.wait_for_upkeep()
            self.scheduler.follow_up()

    def sync_log(self) -> None:
        self.store.peers.sync()

    def after_fork(self) -> None:
        self.disown()

    # For the handle.

    def sync(self) -> None:
        self.scheduler.run_epoch_if_due()
        self.store.tip.sync()

    def flush(self) -> None:
        self._flush()
        self.scheduler.follow_up()

    def compact(self, start: bytes, stop: bytes, progress: OnProgress) -> None:
        with self.planner.claiming(start, stop):
            self._flush()
            self.planner.compact(start, stop, progress)
        self.scheduler.follow_up()

    def vacuum(self, max_bytes: int | None) -> int:
        pruned = self.compactor.counters.bytes_pruned
        self._flush()
        pruned = self.compactor.counters.bytes_pruned - pruned
        return pruned + self.planner.vacuum(max_bytes)

    def _flush(self) -> None:
        self.scheduler.flush()
        self.scheduler.run_epoch_if_due()
        self.store.retention.note_later_time()
        self.installer.let_values_go()
        self.reaper.sweep()

    def _refuse_writes(self) -> None:
        directory, board = self._directory, self.store.peers.board
        if directory.sync_failure and not board.failure:
            board.announce_failure(directory.sync_failure)
        self.store.tip.refuse_writes(directory.refusal)
        report_error(directory.path, str(directory.refusal()))

    # Closing.

    def close(self) -> None:
        tip, seat = self.store.tip, self._seat
        with suppress(Error):
            tip.check_open()  # which notices a fork
        if self._directory.closed:
            self._directory.close()  # Ctrl-C may have come between that and the unlocking
            return
        tip.refuse(closed)
        self._stop_upkeep()
        try:
            with self.compactor.merge_lock.hold(False), self.scheduler.gate.hold(False):
                if not self._directory.closed:
                    with seat.visit(), seat.door_opened_after():
                        self._save_and_release()
        except ReentrantCallError:
            # The call that we interrupted must unwind first, and the process may not live so long.
            when_unlocked(self.close)
            with suppress(Error):
                tip.sync()
        else:
            self.scheduler.join()

    def _stop_upkeep(self) -> None:
        self.compactor.merges_stopped = True
        self.scheduler.stop()

    def _save_and_release(self) -> None:
        """Only the last writer flushes, or short-lived processes would make a table each."""
        with self.compactor.flush_lock.hold(False), self.installer.lock.hold(False):
            pass  # our threads are done with them
        self._seat.find_out_if_alone()
        refused = False
        try:
            self._save(self._leave_in_tables) if self._seat.is_alone else self._sync_for_others()
        except ReentrantCallError:
            refused = True
            raise
        finally:
            if not refused:
                with self.store.tip.syncs.lock.hold(), self._directory.names_lock.hold():
                    self._release()

    def wind_down(self) -> None:
        """At exit: save everything, and go on working without threads."""
        tip, directory = self.store.tip, self._directory
        try:
            tip.check_open()
        except Error:
            self.close()
            return
        self.scheduler.stop()
        self.scheduler.join()
        directory.syncs_at_exit = True
        self.scheduler.go_on_without_threads()
        with suppress(ClosedError):  # by a daemon thread
            if not self._seat.is_alone and not directory.is_removed():
                self._sync_for_others()
                for segment in tip.log.segments[:]:
                    directory.synced_at_exit(segment.fd)
            if not self._seat.has_company():
                self._save(self._flush_at_exit)

    def _sync_for_others(self) -> None:
        tip = self.store.tip
        if self._directory.is_removed():
            return
        if tip.bytes_committed or tip.synced_seq < tip.seq:
            self.scheduler.epochs.note()
            self.scheduler.epochs.log()
        if tip.synced_seq < tip.seq:
            tip.sync()

    def _save(self, flush: Callable[[], None]) -> None:
        """Leave everything in tables: then no loss of a file can pass for a torn tail."""
        tip, directory = self.store.tip, self._directory
        if directory.is_removed():
            return
        tip.catch_up()
        if directory.sync_failure is not None:
            if tip.synced_seq < tip.seq:
                raise directory.refusal()
            return
        try:
            flush()
        except (OSError, CorruptionError) as error:
            if directory.is_removed():
                return
            if directory.sync_failure is not None:
                raise
            tip.sync()
            warn(directory.path, f"closed with its last commits in the log: {error}")
            with suppress(OSError):
                self.installer.install()

    def _leave_in_tables(self) -> None:
        self.compactor.merge_lock.widen(True)
        with suppress(OSError):
            self.admission.finish_begun_segment()
        self.store.retention.note_time()
        self.scheduler.flush()
        self._merge_briefly()
        self._save_history()
        self.store.leases.end(but=self.store.tip.view.lease)
        self.store.peers.board.end_all_writing()  # what other threads have begun will not be listed
        self.reaper.discard(())
        self._directory.seal()

    def _flush_at_exit(self) -> None:
        """Daemon threads may still be at work, and must not be waited for."""
        merge, gate, install = self.compactor.merge_lock, self.scheduler.gate, self.installer.lock
        self.store.retention.note_time()
        self.scheduler.flush()
        if not merge.is_held():
            with merge.hold():
                self._merge_briefly()
        self._save_history()
        self.reaper.sweep()
        if self._seat.is_alone and not (gate.is_held() or install.is_held()):
            # Under the locks of all who make files, so that the next of them breaks the seal.
            with gate.hold(), install.hold(), self._directory.names_lock.hold():
                self._directory.seal()

    def _merge_briefly(self) -> None:
        self.compactor.merges_stopped = False
        try:
            self.planner.merge_briefly()
        finally:
            self.compactor.merges_stopped = self.store.tip.refusal is not None

    def _save_history(self) -> None:
        manifest, retention = self.store.manifest, self.store.retention
        noted = manifest.epochs[-1][1] if manifest.epochs else 0
        if retention.watermark() > manifest.watermark or noted < manifest.flushed_seq:
            self.installer.install()
        self.installer.let_values_go()

    def _abort(self) -> None:
        """Undo an open that failed."""
        if hasattr(self, "scheduler"):
            self._stop_upkeep()
        with self._directory.names_lock.hold():
            self._release()

    def _release(self) -> None:
        self._directory.closed = True  # whatever is still running can change no file from here on
        try:
            self._seat.leave()
            self._seat.clear_away()
            if self._follower is not None:
                self._follower.store.tip.log.retire(1 << 62)
                self._follower.stop(closed)
        finally:
            self._directory.close()

    def disown(self) -> None:
        """In a forked child: drop the parent's descriptors, and touch nothing else."""
        self._seat.leave()
        self._directory.close()
        if self._follower is not None:
            self._follower.stop(_inherited if self._options.shared else _forked)
            self._follower.store.tip.log.abandon()
