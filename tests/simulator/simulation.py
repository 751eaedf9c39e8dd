"""One seed: a rough stretch of calls, a calm end, and a last look at the store."""

import gc
import tempfile
from copy import copy
from math import inf
from random import Random

from tests.durability.disk import scratch
from tests.simulator.client import Client
from tests.simulator.model import Call, Model, User, require
from tests.simulator.scheduler import Climate, Failure, Scheduler
from tests.simulator.workload import Workload

# Beyond the time for which threads were held back on purpose, a call that takes this long hangs.
LONGEST_CALL = 20.0
MOST_STEPS = 30_000  # more seeds find more than longer ones


def run(seed):
    """Returns the scheduler, with its story, and the Failure if there was one."""
    gc.collect()
    gc.freeze()  # or each process would copy the pages of our objects
    with scratch() as root, tempfile.TemporaryFile("a+") as errors:
        simulation = Simulation(seed, f"{root}/store", errors.fileno())
        try:
            simulation.run()
        except Failure as failure:
            errors.seek(0)
            return simulation.scheduler, Failure(f"{failure}\n{errors.read()}".strip())
        finally:
            simulation.scheduler.close()
            gc.unfreeze()
    return simulation.scheduler, None


class Simulation:
    def __init__(self, seed, path, errors):
        self._path = path
        self._random = Random(f"simulation {seed}")
        self.scheduler = Scheduler(Climate(seed), self, errors)
        self._model = Model()
        self._workload = Workload(seed, self._model)
        self._users = {}  # by thread
        self._lull_until = 0.0
        self._greeted = set()  # threads of users that have asked for their first call

    @property
    def wall(self):
        return float(self._model.wall)

    def run(self):
        scheduler, workload = self.scheduler, self._workload
        while workload.calls > 0 or any(user.plans for user in self._users.values()):
            while len(scheduler.processes) < workload.processes:
                self._start_process()
            self._advance()
            if scheduler.steps > MOST_STEPS:
                workload.calls, scheduler.is_rough = 0, False
        scheduler.is_rough = False
        while any(user.call for user in self._users.values()):
            self._advance()
        self._wind_down()
        self._inspect()

    def _advance(self):
        scheduler = self.scheduler
        scheduler.advance()
        for user in self._model.users:
            if user.call and (taken := scheduler.now - user.call.started) > LONGEST_CALL:
                excess = taken - scheduler.stalled_since(user.call.started)
                require(excess <= LONGEST_CALL, f"{user.thread} hangs in {user.call}")

    def _start_process(self):
        return self._add_user(self.scheduler.spawn(lambda agent: Client(agent, self._path).run()))

    def _add_user(self, thread, handle=None):
        user = self._users[thread] = User(thread, handle)
        self._model.users.append(user)
        self._model.note_rivals()
        return user

    def _perform(self, user, *calls):
        user.plans += calls
        while user.plans or user.call:
            user.thread.wakes_at = min(user.thread.wakes_at, inf if user.call else 0)
            self._advance()

    def _wind_down(self):
        """Some close and some die. A writer that is left must clear up after all of them."""
        scheduler, users = self.scheduler, self._model.users
        for user in users[:]:
            self._perform(user)
            self._read_snapshots(user)
        writers = [each for each in users if each.handle and each.handle.is_writable]
        for user in writers[:1]:
            self._perform(user, Call("list_snapshots"))
        # A forked child may hold the files of its parent's readers.
        last = next((each for each in writers if not each.thread.process.is_fork), None)
        for user in users[:]:
            is_beside = last is not None and user.thread.process is last.thread.process
            if user is not last and user.handle and (is_beside or self._random.random() < 0.5):
                self._perform(user, self._workload.close(user))
        for process in scheduler.processes[:]:
            if last is None or process is not last.thread.process:
                scheduler.kill(process)
        if last is not None:
            leaked = Call("leaked_files", patience=self._workload.epoch)
            self._perform(last, Call("close_feed"), Call("upkeep", call="flush"), leaked)
            if self._random.random() < 0.5:
                self._perform(last, Call("close"))
                self._perform(last, Call("leaked_files", patience=0))
            scheduler.kill(last.thread.process)

    def _read_snapshots(self, user):
        numbers = list(user.snapshots)
        for at in range(0, len(numbers), 8):
            self._perform(user, Call("read_snapshots", numbers=numbers[at : at + 8]))

    def _inspect(self):
        model, user = self._model, self._start_process()
        model.acknowledged = model.seen  # no kill takes back what someone has read
        opening = self._workload.open(read_only=False, shared=self._random.random() < 0.5)
        self._perform(user, opening, Call("read_all"), Call("upkeep", call="verify"))
        for number, name in enumerate(model.names):
            self._perform(user, Call("open_snapshot", number=number, name=name))
        self._read_snapshots(user)
        self._perform(user, Call("write", op=("put", None, b"last", b"", None), sync=True))
        self._perform(user, Call("close"))
        self._perform(user, Call("leaked_files", patience=0))

    # What the scheduler tells us.

    def before_turn(self, thread):
        """False if the thread has nothing to do."""
        user, model = self._users.get(thread), self._model
        if user is None or user.call or thread not in self._greeted:
            return True
        if not (user.plans or (self.scheduler.is_rough and self._workload.calls > 0)):
            thread.wakes_at = inf
            return False
        if self.scheduler.is_rough and self.scheduler.now < self._lull_until:
            thread.wakes_at = self._lull_until
            return False
        busy = any(each.call and each.call.reads_the_clock_to_write for each in model.users)
        if self._workload.happens("tick") and not busy:
            model.wall += 1
            self.scheduler.say("", f"the clock moves to {model.wall}")
        call = self._workload.draw(user)
        call.started = self.scheduler.now
        model.begin(user, call)
        thread.order = call.name, call.arguments
        self.scheduler.say(thread, f"calls {call}")
        return True

    def on_done(self, thread, outcome):
        user, scheduler = self._users[thread], self.scheduler
        self._greeted.add(thread)
        if outcome is not None:
            result, error = outcome
            answer = f"returns {result if type(result) is int else ''}"
            scheduler.say(thread, f"{user.call.name} {f'raises {error[0]}' if error else answer}")
            stalled = scheduler.stalled_since(user.call.started) if error else 0
            self._model.end(user, result, error, stalled > 0.9 * (self._workload.timeout or 30))
        if scheduler.is_rough and not user.plans:
            thread.wakes_at = scheduler.now + self._random.choice([0, 0, 0.0002])
            if self._workload.happens("idle"):
                seconds = self._random.uniform(0.5, 4) * self._workload.epoch
                if self._random.random() < 0.5:
                    thread.wakes_at += min(seconds, 0.02)
                else:
                    self._lull_until = scheduler.now + seconds

    def on_started(self, parent, thread):
        self.scheduler.say(parent, f"starts {thread}")
        if thread.name == "user":
            self._add_user(thread, self._users[parent].handle)
        elif thread.name == "main":
            self._add_user(thread, copy(self._users[parent].handle)).plans.append(Call("inherit"))

    def on_gone(self, thread):
        if user := self._users.pop(thread, None):
            self._model.users.remove(user)
            # New calls would soon clear up after the dead. Let those under way meet it first.
            self._lull_until = self.scheduler.now + self._random.choice([0, 0.003, 0.03])

    def on_committing(self, thread, seq):
        self.scheduler.say(thread, f"makes commit {seq}")
        self._model.claim(self._users[thread], seq)

    def on_synced(self, thread, seqs):
        self._model.synced.update(seqs)

    def on_flushed(self, thread, seq):
        self.scheduler.say(thread, f"installs a manifest, flushed through {seq}")
        self._model.flushed = max(self._model.flushed, seq)

    def on_complaint(self, thread, text):
        raise Failure(f"{thread} complains: {text}")
