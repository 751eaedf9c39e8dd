"""Each sync of the engine, in the story that needs it, with the power cut many ways."""

import errno
from random import Random

import pytest

from tests.durability.disk import CHANGES, Killed, failure, scratch
from tests.durability.power_cuts import Cut
from tests.durability.workload import Workload, perform


class Story:
    def __init__(self, root, seed):
        self.root, self.random = root, Random(seed)
        self.trap = lambda name, *arguments: None
        (root / "live").mkdir()
        self.workload = Workload(root / "live", seed, lambda *call: self.trap(*call))
        self.workload.options["memtable_size"] = 1 << 20

    def do(self, *steps):
        for step in steps:
            self.workload.step(step)

    def put(self, **options):
        workload, op = self.workload, ("put", None, b"key", self.random.randbytes(100))
        workload.commit([op], lambda: perform(workload.db, op, **options), durable=bool(options))

    def cut(self):
        for _ in range(12):
            Cut(self.workload, self.random).check(self.root / "cut")

    def cut_throughout(self, step):
        cuts = []

        def trap(name, *arguments):
            if name in CHANGES:
                cuts.extend(Cut(self.workload, self.random) for _ in range(4))

        self.trap = trap
        self.do(step)
        self.trap = lambda name, *arguments: None
        for cut in cuts:
            cut.check(self.root / "cut")
        self.cut()

    def die_before_naming_the_manifest(self, step):
        calls = []

        def trap(name, *arguments):
            if (name == "sync_directory" and "rename" in calls) or "death" in calls:
                calls.append("death")
                raise Killed
            calls.append(name)

        self.trap = trap
        with pytest.raises(Killed):
            self.do(step)
        self.workload.die()
        self.trap = lambda name, *arguments: None


@pytest.fixture(params=[0, 3], ids=["written log, copies", "mapped log, links"])
def story(request):
    with scratch() as root:
        story = Story(root, request.param)
        yield story
        story.workload.finish()


@pytest.mark.parametrize(
    "step", ["sync", "epoch", "flush", "ingest", "create_snapshot", "checkpoint", "close", "repair"]
)
def test_step(story, step):
    story.do("open", "batch", "flush")
    story.put()
    story.cut_throughout(step)


def test_a_seal_is_gone_before_any_later_file_is_there(story):
    story.do("open", "batch", "reopen")
    story.cut()  # by now the seal may be on the device
    story.put()
    story.cut_throughout("flush")


def test_synced_write(story):
    story.do("open")
    story.put(sync=True)
    story.cut()


@pytest.mark.parametrize("kind", ["batch", "transaction"])
def test_synced_commit(story, kind):
    story.do("open")
    op = "put", None, b"key", b"value"

    def call():
        with getattr(story.workload.db, kind)(sync=True) as commit:
            perform(commit, op)

    story.workload.commit([op], call, durable=True)
    story.cut()


def test_a_dropped_keyspace_does_not_return_beside_its_namesake(story):
    story.do("open")
    workload, op = story.workload, ("put", "red", b"key", b"value")
    workload.db.keyspace("red")
    workload.commit([op], lambda: perform(workload.db, op, sync=True), durable=True)
    drop = "delete_range", "red", b"", b"\xff"
    workload.commit([drop], lambda: workload.db.drop_keyspace("red"), durable=False)
    workload.db.keyspace("red")
    workload.all_durable()
    story.cut()


def test_new_settings_never_lower_the_watermark(story):
    workload = story.workload
    workload.open_with(keep_history=0)
    story.put()
    workload.die()
    workload.open_with(keep_history=1000)
    workload.promise.watermark = workload.db.watermark
    assert workload.promise.watermark == 1
    story.cut()


def test_death_during_creation(story):
    story.die_before_naming_the_manifest("open")
    story.cut_throughout("open")


@pytest.mark.parametrize("call", ["rename", "unlink"])
def test_a_checkpoint_that_failed_never_looks_like_a_store(story, call):
    def trap(name, *arguments):
        if name == call and not failed:
            failed.append(name)
            raise failure(errno.EIO)

    failed = []
    story.do("open", "batch", "flush", "batch")
    story.trap = trap
    with pytest.raises(OSError, match="Input/output"):
        story.do("checkpoint")
    assert not (story.root / "live/copy1").exists()
    for _ in range(3):
        story.cut()


def test_death_during_a_flush(story):
    story.do("open")
    story.put(sync=True)
    story.die_before_naming_the_manifest("flush")
    story.cut_throughout("open")


def test_close_syncs_the_log_when_it_cannot_flush(story):
    def trap(name, *arguments):
        if name == "create":
            raise failure(errno.ENOSPC)

    story.do("open")
    story.put()
    story.trap = trap
    story.do("close")
    story.cut()


def test_a_sync_after_reopening_stores_what_a_failed_one_dropped(story):
    def trap(name, *arguments):
        if name == "sync":
            story.workload.disk.fail_sync(*arguments)
            raise failure(errno.EIO)

    story.do("open")
    story.put()
    story.trap = trap
    with pytest.raises(OSError, match="Input/output"):
        story.do("sync")
    with pytest.raises(OSError, match="reopen"):
        story.put()
    story.workload.die()
    story.trap = lambda name, *arguments: None
    story.do("open", "sync")
    assert story.workload.promise.durable == 1
    story.cut()
