"""The writer: opens a store, wires its parts together, and closes it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from compaction.picker import Job, pick_fresh, pick_undersized
from compaction.tables import data_bytes
from lsm.base.locks import when_unlocked
from lsm.base.logs import report_error, warn
from lsm.base.options import OnProgress, Options, Settings
from lsm.base.waiting import before_wait
from lsm.disk import mounts
from lsm.disk.board import Board
from lsm.disk.directory import Directory
from lsm.disk.locking import lock_store
from lsm.disk.manifest import Manifest, new_store_id, read_manifest, write_manifest
from lsm.disk.mixtures import check_unmixed
from lsm.disk.posts import Posts
from lsm.disk.table_set import TableSet
from lsm.engine.lifetime import is_exiting
from lsm.errors import ClosedError, CorruptionError, Error, ReentrantCallError
from lsm.memtable.arena import Memtable
from lsm.state.clock import Clock
from lsm.state.loaded import LoadedStore, NoStoreError, closed, shut, survey
from lsm.state.recovery import open_segments, replay_log
from lsm.upkeep.admission import SLOW_AT_RUNS, Admission
from lsm.upkeep.compactor import Compactor
from lsm.upkeep.installer import Installer
from lsm.upkeep.planner import Planner
from lsm.upkeep.reaper import Reaper
from lsm.upkeep.scheduler import Scheduler
from sstable.record import replace
from wal.log import Log

QUICK_MERGE = 16 << 20


def _forked() -> Error:
    return Error(
        "a writable store cannot be used after fork: open it with shared=True or read_only=True"
    )


class Writer:
    _refusal_after_fork = staticmethod(_forked)
    _is_alone = True  # no other writer has the store, or can come in

    def __init__(self, directory: Directory, options: Options, settings: dict[str, Any]) -> None:
        self._directory = directory
        self._log: Log | None = None
        self._board: Board | None = None
        self._posts: Posts | None = None
        clock = Clock(options.clock)
        try:
            survey(directory)
        except NoStoreError:
            if not options.create:
                raise
            directory.make()
        except CorruptionError:
            pass  # perhaps only a live writer's directory, caught between two manifests
        if is_exiting():
            options = replace(options, background=False)
            directory.syncs_at_exit = True
        try:
            self._open(options, clock, settings)
        except BaseException:
            self._abort()
            raise

    def _open(self, options: Options, clock: Clock, settings: dict[str, Any]) -> None:
        directory = self._directory
        self._lock(options)
        try:
            listing = survey(directory)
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
            listing = survey(directory)
        check_unmixed(directory, listing)
        number = listing.numbers["manifest"][-1]
        manifest = read_manifest(directory, directory.name(number, "manifest"))
        tables = TableSet(directory, options.cache_size)
        store = self.store = LoadedStore(directory, options, manifest, tables, clock)
        self._recover([n for n in listing.numbers["log"] if n >= manifest.first_log])

        self.reaper = Reaper(directory, tables, number, manifest)
        self.installer = Installer(store, self.reaper, max(manifest.next_file, listing.highest + 1))
        self._wire(Admission, Scheduler)
        directory.mark_created()
        self._take_seat()
        self.reaper.clear_leftovers()
        store.retention.note_later_time()
        self.configure(settings)
        try:
            self.planner.tag_placeholders()
        except (OSError, CorruptionError) as error:  # which must not stop an open
            warn(directory.path, f"could not upgrade a table: {error}")
        self.scheduler.start()

    def _lock(self, options: Options) -> None:
        lock_store(self._directory, options.timeout)

    def _take_seat(self) -> None:
        """Show read-only handles our commits and snapshots. Without that they look at the files."""
        directory, tip = self._directory, self.store.tip
        place, seats, is_short = directory.place(), directory.seats(), directory.check_room()
        with suppress(OSError):
            lifetime = seats.wipe()
            if directory.system.type_at(place) in mounts.IN_PLACE and not is_short:
                board, posts = seats.take(lifetime, directory.names_lock, must_post=False)
                self._board, self._posts = board, posts
                tip.board, tip.pins.posts = board, posts
                board.publish()

    def _wire(self, admission: type[Admission], scheduler: Callable[..., Scheduler]) -> None:
        store = self.store
        self.compactor = Compactor(store, self.installer, self.reaper)
        self.planner = Planner(store, self.compactor)
        self.scheduler = scheduler(store, self.compactor, self.planner, self.reaper)
        parts = self.installer, self.compactor, self.planner, self.scheduler
        self.admission = admission(store, *parts)
        store.tip.make_room = self.admission.make_room
        store.tip.flush = self._flush_if_free
        store.tip.on_fork = self.disown
        self._directory.on_failure(self._refuse_writes)

    def _recover(self, numbers: list[int]) -> None:
        store, tip = self.store, self.store.tip
        with open_segments(self._directory, numbers) as segments:
            good = replay_log(store, segments, self._directory.noted_log())
        if numbers:
            store.first_new_log = numbers[-1] + 1
            if not tip.view.memtables:
                tip.add_memtable(Memtable(0))
            tip.view.memtables[0].next_log = store.first_new_log  # segments after a torn one too
        self._log = Log(self._directory, store.manifest.store_id, store.first_new_log)
        tip.attach(self._log, self._log.sync)
        for number, size in good.items():
            if size:
                self._log.adopt(number, size)

    def configure(self, given: dict[str, Any]) -> None:
        retention = self.store.retention
        if replace(retention.settings, **given) != retention.settings:
            retention.horizon()  # what the old settings let go stays gone
            self.store.tip.sync()
            self._save_settings(given)
            self.reaper.sweep()

    def _save_settings(self, given: dict[str, Any]) -> None:
        retention = self.store.retention
        retention.configure(replace(retention.settings, **given))
        self.installer.install()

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

    def _flush_if_free(self) -> None:
        """For a write that can do without, if it has interrupted a flush."""
        before_wait()
        with suppress(ReentrantCallError):
            self.scheduler.flush()
            self.admission.wait_for_upkeep()
            self.scheduler.follow_up()

    def _refuse_writes(self) -> None:
        self.store.tip.write_refusal = self._directory.refusal
        report_error(self._directory.path, str(self._directory.refusal()))

    def close(self) -> None:
        tip = self.store.tip
        with suppress(Error):
            tip.check_open()  # which notices a fork
        if self._directory.closed:
            self._directory.close()  # Ctrl-C may have come between that and the unlocking
            return
        tip.refusal = closed
        self.compactor.merges_stopped = True
        self.scheduler.stop()
        try:
            with self.compactor.merge_lock.hold(False), self.scheduler.gate.hold(False):
                if not self._directory.closed:
                    self._save_and_release()
        except ReentrantCallError:
            # The call that we interrupted must unwind first, and the process may not live so long.
            when_unlocked(self.close)
            with suppress(Error):
                tip.sync()
        else:
            self.scheduler.join()

    def _save_and_release(self) -> None:
        refused = False
        try:
            self._save(for_good=True)
        except ReentrantCallError:
            refused = True
            raise
        finally:
            if not refused:
                with self.store.tip.syncs.lock.hold(), self._directory.names_lock.hold():
                    self._release()

    def wind_down(self) -> None:
        """At exit: save everything, and go on working without threads."""
        tip = self.store.tip
        try:
            tip.check_open()
        except Error:
            self.close()
            return
        self.scheduler.stop()
        self.scheduler.join()
        self._directory.syncs_at_exit = True
        self.scheduler.go_on_without_threads()
        with suppress(ClosedError):  # by a daemon thread
            self._save(for_good=False)

    def _save(self, *, for_good: bool) -> None:
        """Leave everything in tables: then no loss of a file can pass for a torn tail."""
        store, directory = self.store, self._directory
        if directory.is_removed():
            return
        if directory.sync_failure is not None:
            if store.tip.synced_seq < store.tip.seq:
                raise directory.refusal()
            return
        try:
            store.retention.note_time()
            self.scheduler.flush()
            if for_good:
                self._merge_briefly()
            elif not self.compactor.merge_lock.is_held():  # by a daemon thread
                with self.compactor.merge_lock.hold():
                    self._merge_briefly()
            if self.installer.in_doubt or self._has_unsaved_history():
                self.installer.install()
            self.installer.let_values_go()
            if for_good:
                with self.installer.lock.hold():
                    self.reaper.forget_readers()
                    self.reaper.clear_leftovers()
                    directory.seal()
            else:
                self.reaper.sweep()
                self._seal_while_open()
        except (OSError, CorruptionError) as error:
            if directory.is_removed():
                return
            if directory.sync_failure is not None:
                raise
            store.tip.sync()
            warn(directory.path, f"closed with its last commits in the log: {error}")
            with suppress(OSError):
                self.installer.install()

    def _seal_while_open(self) -> None:
        """Under the locks of all who make files, so that the next of them breaks it."""
        gate, install = self.scheduler.gate, self.installer.lock
        if self._is_alone and not (gate.is_held() or install.is_held()):
            with gate.hold(), install.hold(), self._directory.names_lock.hold():
                self._directory.seal()

    def _merge_briefly(self) -> None:
        """A store that is only ever open for a moment has no other time for this."""
        store, shape = self.store, self.store.options.shape
        self.compactor.merges_stopped = False
        try:
            if len(store.tree.fresh) >= SLOW_AT_RUNS:
                self._merge_if_quick(pick_fresh(store.tree, shape))
            self._merge_if_quick(pick_undersized(store.tree, shape, SLOW_AT_RUNS))
        finally:
            self.compactor.merges_stopped = store.tip.refusal is not None

    def _merge_if_quick(self, job: Job | None) -> None:
        if job is not None and data_bytes(job.tables) <= QUICK_MERGE:
            self.planner.run_unasked(job)

    def _has_unsaved_history(self) -> bool:
        manifest, retention = self.store.manifest, self.store.retention
        noted = manifest.epochs[-1][1] if manifest.epochs else 0
        return retention.watermark() > manifest.watermark or noted < manifest.flushed_seq

    def _abort(self) -> None:
        """Undo an open that failed."""
        if hasattr(self, "scheduler"):
            self.compactor.merges_stopped = True
            self.scheduler.stop()
        with self._directory.names_lock.hold():
            self._release()

    def _release(self) -> None:
        self._directory.closed = True  # whatever is still running can change no file from here on
        try:
            self._leave_seat()
            if self._board is not None and self._is_alone:
                with suppress(ClosedError):  # by a close that came within this one
                    self._directory.seats().clear_away()
            if self._log is not None:
                self._log.retire(1 << 62)
                shut(self.store.tip)
                self.store.tables.close()
        finally:
            self._directory.close()

    def _leave_seat(self) -> None:
        for part in self._board, self._posts:
            if part is not None:
                part.leave()

    def disown(self) -> None:
        """In a forked child: drop the parent's descriptors, and touch nothing else."""
        self._leave_seat()
        self._directory.close()
        if self._log is not None:
            shut(self.store.tip, self._refusal_after_fork)
            self._log.abandon()
            self.store.tables.close()
