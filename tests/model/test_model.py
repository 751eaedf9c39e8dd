"""The model test, with plain handles and with shared ones."""

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import invariant, precondition, rule

import lsm
from tests.durability.workload import abandon
from tests.helpers import TINY
from tests.model.machine import Machine
from tests.model.strategies import NAMES, passing_options, plain_ops


class PlainMachine(Machine):
    """Only puts and deletes, for which the reference predicts every key's history."""

    ops = plain_ops


class SharedMachine(Machine):
    """Each step may come from another of three handles, beside a reader that is always current."""

    def __init__(self):
        super().__init__()
        self.others = []
        self.reader = self.readers_past = None

    def teardown(self):
        self.close_others()
        super().teardown()

    def close_others(self):
        for each in [self.reader, *self.others]:
            if each is not None:
                each.close()

    def open_handles(self, options):
        self.close_others()
        path, options = f"{self.root}/{self.copies}", {**options, "shared": True}
        self.db, *self.others = (lsm.open(path, **options) for _ in range(3))
        self.reader = lsm.open(path, read_only=True, shared=True, clock=self.clock)
        self.readers_past = None

    def leave(self, how):
        super().leave(how)
        self.close_others()

    @invariant()
    def the_next_handle_takes_over(self):
        if self.model.seq % 3:
            self.db, *self.others = *self.others, self.db

    @rule()
    def the_reader_is_current(self):
        self.check_state(self.reader, self.model.seq, self.clock.now)
        for name, (seq, time) in self.named.items():
            self.check_state(self.reader.open_snapshot(name), seq, time)

    @rule(renew=st.booleans())
    def the_reader_diffs_what_no_writer_keeps(self, renew):
        present = self.reader.snapshot(), self.model.seq, self.clock.now
        if self.readers_past:
            self.check_diff(self.reader, self.readers_past, present, NAMES)
        if renew or not self.readers_past:
            self.readers_past = present

    @precondition(lambda self: not (self.snapshots or self.scans or self.cursors))
    @rule(dies=st.booleans(), passing=passing_options)
    def replace_a_handle(self, dies, passing):
        leaving, self.cursors = self.others.pop(), []  # some may be its own
        abandon(leaving) if dies else leaving.close()
        options = {**TINY, **passing, "clock": self.clock}
        self.others.append(lsm.open(self.db.path, shared=True, **options))


TestSharedHandles = SharedMachine.TestCase
TestSharedHandles.settings = settings(
    stateful_step_count=60, max_examples=settings().max_examples // 2
)
TestEveryKindOfWrite = Machine.TestCase
TestPutsAndDeletes = PlainMachine.TestCase
TestEveryKindOfWrite.settings = TestPutsAndDeletes.settings = settings(stateful_step_count=60)
