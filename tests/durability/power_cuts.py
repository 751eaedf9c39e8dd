"""Cuts the power before every call that changes the disk, and after every operation.

The workload is also killed now and then, in the middle of anything, and goes on from one of its own
power cuts: so recovery is cut too, with torn logs and with logs that no one has synced.
"""

import sys
from contextlib import contextmanager, suppress
from random import Random

import lsm
from tests.durability.disk import CHANGES, Killed, scratch, write_image
from tests.durability.promise import state_of
from tests.durability.workload import Workload
from tests.helpers import FakeClock


@contextmanager
def explained(note):
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise


@contextmanager
def dying_quietly():
    """Death may come within a finalizer, from which nothing can be raised."""
    hook = sys.unraisablehook
    sys.unraisablehook = lambda event: event.exc_type is Killed or hook(event)
    try:
        yield
    finally:
        sys.unraisablehook = hook


class Cut:
    """One thing that the device may hold at this moment, and what had been promised."""

    def __init__(self, workload, random):
        self.copy = workload.copy
        names = {"store", *(self.copy or ())[:1]}
        workload.disk.observe(names)
        self.image = workload.disk.root.after_cut(random, names)
        self.promise = workload.promise.copy()
        self.now = workload.clock.now
        self.thorough = random.random() < 0.2
        self.shared = workload.options["shared"] and random.random() < 0.7

    def check(self, root):
        write_image(root, self.image)
        options = {"background": False, "clock": FakeClock(self.now), "shared": self.shared}
        seen = None
        if self.thorough and self.promise.durable:
            with lsm.open(root / "store", read_only=True, **options) as reader:
                seen = self.promise.check(reader)
        with lsm.open(root / "store", **options) as db:
            state = self.promise.check(db)
            assert seen in (None, state), "a reader and a writer recovered different states"
            if self.thorough:
                db.verify()
                db[b"after"] = state[None, b"after"] = b"the cut"
        if self.thorough:
            with lsm.open(root / "store", **options) as db:
                assert state_of(db) == state
        if self.copy is not None:
            name, promise, finished = self.copy
            refusal = () if finished else (lsm.FormatError,)
            with suppress(*refusal), lsm.open(root / name, create=False, **options) as db:
                promise.check(db)


class Run:
    def __init__(self, root, seed, shared):
        self.random = Random(f"cuts {seed}")
        self.cuts = []
        self.fuse = self.random.choice([None, self.random.randrange(12)])  # calls until death
        self.workload = Workload(root, seed, self.before, shared=shared)

    def before(self, name, *arguments):
        if self.fuse == 0:
            raise Killed
        if name in CHANGES:
            self.cuts.append(Cut(self.workload, self.random))
            if self.fuse is not None:
                self.fuse -= 1
                if self.fuse == 0:
                    raise Killed

    def step(self):
        workload, random = self.workload, self.random
        if self.fuse is None and random.random() < 0.1:
            self.fuse = random.randint(1, 12)
        if workload.copy is not None and random.random() < 0.5:
            workload.copy = None
        try:
            workload.step()
            died = self.fuse == 0 or random.random() < 0.04
        except Killed:
            died = True
        self.cuts += [Cut(workload, random), Cut(workload, random)]
        if died:
            workload.die()
            self.fuse = None
            if random.random() < 0.4:
                workload.disk.close()
                write_image(workload.root, self.cuts[-1].image)
                workload.mount_again()


def run(seed, steps=50, *, shared=False, often=None):
    """Returns how many crash states were checked. `often` names a step to take far more often."""
    count, form = 0, "shared-cuts" if shared else "cuts"
    with scratch() as root, dying_quietly():
        (root / "live").mkdir()
        run = Run(root / "live", seed, shared)
        if often is not None:
            run.workload.weights = {**run.workload.weights, often: 40}
        try:
            for step in range(steps):
                with explained(f"replay: python -m tests.durability.torture {form} --seed {seed}"):
                    run.step()
                    with explained(f"step {step}, after {run.workload.done[-6:]}"):
                        for cut in run.cuts:
                            cut.check(root / "cut")
                count += len(run.cuts)
                run.cuts.clear()
        finally:
            run.workload.finish()
    return count
