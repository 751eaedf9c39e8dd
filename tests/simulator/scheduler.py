"""Decides which thread of which process runs next, and what time it is.

The runnable thread of the highest priority runs. Priorities are random, and change only where a
thread is stopped at a step, so one can be held back for long (PCT: Burckhardt and others, ASPLOS
2010). Time passes with each step, and leaps when no one can run.
"""

import ctypes
import os
import pickle
import re
import select
import signal
import socket
import time
from collections import Counter
from functools import cache
from math import inf
from random import Random

from tests.durability import disk
from tests.simulator.agent import LONGEST_MESSAGE, STEP_SECONDS, Agent, line_pair

BOARD_LOCKS = 16  # what is waited on below this is a lock on the board
REAL_PATIENCE = 60  # seconds of real time, for a thread that never reaches a hook
LIBC = ctypes.CDLL(None)
SET_CHILD_SUBREAPER = 36
PIDFD_OPEN = 434  # some builds of Python lack `os.pidfd_open`
CHANGES = {"store", "swap", "add", "write_in_place", "truncate", "remove_tree", *disk.CHANGES}


class Failure(AssertionError):
    pass


class Climate:
    """How rough one seed is. A few sites, which differ from seed to seed, are far rougher."""

    def __init__(self, seed):
        random = Random(f"climate {seed}")
        self.seed = seed
        self.maps_the_log = random.random() < 0.6
        self.kill_share = random.choice([0, 0.05, 0.3])
        self.commit_risk = random.choice([0, 0.3])  # of death, at each of its first steps
        self.stall_share = random.choice([0.02, 0.2, 0.6])
        self.longest_stall = random.choice([0.003, 0.003, 0.03, 0.3, 2])
        self._calm = random.choice([0.001, 0.01, 0.1])
        self._rough_share = random.choice([0.02, 0.1, 0.2])

    def odds_of(self, site):
        luck = hash(f"{self.seed} {site}") % 10_000
        return (0.1, 0.5)[luck % 2] if luck < 10_000 * self._rough_share else self._calm


class Stall:
    """It ends early once others have finished some calls, or they would make all of them alone."""

    def __init__(self, start, end, calls):
        self.start, self.end, self.calls = start, end, calls


NO_STALL = Stall(0.0, 0.0, 0)


class Process:
    def __init__(self, name, pid, is_fork):
        self.name, self.pid, self.is_fork = name, pid, is_fork
        self.stall = NO_STALL
        self.gil_holder = None


class Thread:
    def __init__(self, name, process, line, priority):
        self.name, self.process, self.line, self.priority = name, process, line, priority
        self.wakes_at = 0.0
        self.stall = NO_STALL
        self.waits_on = None
        self.is_interrupted = False
        self.order = None  # for its next turn
        line.settimeout(REAL_PATIENCE)

    def __str__(self):
        return f"{self.process.name}/{self.name}"

    def due(self):
        process = self.process
        is_free = process.gil_holder in (None, self)
        return max(self.wakes_at, self.stall.end, process.stall.end) if is_free else inf


@cache
def describe(site):
    (verb, noun, function, *_), caller, line = site
    if function.startswith("__pyx_"):
        noun, function = re.findall(r"\w+", noun)[-1], re.split(r"(?<=\D)_\d+", function)[-1]
    return f"{verb} {noun.removeprefix('__pyx_v_')} in {function}, at {caller}:{line}"


class Scheduler:
    """`listener` hears of what threads do: see `simulation`."""

    def __init__(self, climate, listener, errors):
        self._climate, self._listener, self._errors = climate, listener, errors
        self._random = Random(f"schedule {climate.seed}")
        self.now = 0.0
        self.steps = 0
        self.is_rough = True
        self.threads = []
        self.processes = []
        self.story = []
        self._stalls = []
        self._pids = []
        self._kills = Counter()  # by site
        LIBC.prctl(SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def say(self, who, text):
        self.story.append(f"{self.now:10.5f}  {who!s:<14} {text}")

    def spawn(self, work):
        """Start a process, whose first thread runs `work(agent)`."""
        ours, theirs = line_pair()
        if (pid := os.fork()) == 0:
            try:
                for line in (ours, *(thread.line for thread in self.threads)):
                    line.close()
                agent = Agent(self._climate)
                agent.take_over(self._errors)
                agent.serve(theirs, lambda: work(agent))
                signal.pause()
            finally:
                os._exit(1)
        theirs.close()
        return self._add_thread("main", self._add_process(pid, False), ours)

    def _add_process(self, pid, is_fork):
        self._pids.append(pid)
        self.processes.append(Process(f"p{len(self._pids)}", pid, is_fork))
        return self.processes[-1]

    def _add_thread(self, name, process, line):
        self.threads.append(Thread(name, process, line, self._random.random()))
        return self.threads[-1]

    def kill(self, process):
        """Returns once its locks have gone."""
        ended = LIBC.syscall(PIDFD_OPEN, process.pid, 0)
        os.kill(process.pid, signal.SIGKILL)
        select.select([ended], [], [])
        os.close(ended)
        self.processes.remove(process)
        for thread in [each for each in self.threads if each.process is process]:
            self._remove(thread)

    def _remove(self, thread):
        self.threads.remove(thread)
        thread.line.close()
        self._listener.on_gone(thread)

    def close(self):
        while self.processes:
            self.kill(self.processes[0])
        for pid in self._pids:
            os.waitpid(pid, 0)

    def stalled_since(self, then):
        """For how long threads have been held back on purpose since then, in all."""
        return sum(max(0, min(s.end, self.now) - max(s.start, then)) for s in self._stalls)

    def hold_back(self, who, seconds):
        who.stall = Stall(self.now, self.now + seconds, self._random.choice([1, 2, 4, 20]))
        self._stalls.append(who.stall)

    def _count_call(self, thread):
        thread.priority = self._random.random()
        for each in (*self.threads, *self.processes):
            if each.stall.end > self.now:
                each.stall.calls -= 1
                each.stall.end = each.stall.end if each.stall.calls else self.now

    def advance(self):
        """Give one thread one turn."""
        soonest = min(map(Thread.due, self.threads))
        if soonest == inf:
            raise Failure("every thread waits for ever")
        self.now = max(self.now, soonest)
        runnable = (each for each in self.threads if each.due() <= self.now)
        thread = max(runnable, key=lambda each: each.priority)
        thread.waits_on = None
        if not self._listener.before_turn(thread):
            return
        (kind, detail, keeps_gil, steps, events), fds = self._run(thread)
        self.steps += steps + 1
        self.now += (steps + 1) * STEP_SECONDS
        thread.is_interrupted = kind == "step"
        thread.process.gil_holder = thread if keeps_gil else None
        for name, *details in events:
            if name == "wake":
                self._wake(thread.process, *details)
            else:
                getattr(self._listener, f"on_{name}")(thread, *details)
        if kind == "step" and self.is_rough:
            self._disturb(thread, detail)
        elif kind == "fate" and self.is_rough and self._has_bystander_at_work(thread):
            self._kill_before(thread, detail)
        elif kind == "wait":
            thread.waits_on, thread.wakes_at = detail[0], self.now + detail[1]
        elif kind == "thread":
            started = self._add_thread(detail, thread.process, socket.socket(fileno=fds[0]))
            self._listener.on_started(thread, started)
        elif kind == "fork":
            child = self._add_process(detail, True)
            started = self._add_thread("main", child, socket.socket(fileno=fds[0]))
            self._listener.on_started(thread, started)
        elif kind == "done":
            self._count_call(thread)
            self._listener.on_done(thread, detail)
        elif kind == "exit":
            self._remove(thread)

    def _run(self, thread):
        turn = self.now, self._listener.wall, self._random.getrandbits(30), thread.order
        thread.order = None
        try:
            thread.line.send(pickle.dumps(turn))
            message, fds, _, _ = socket.recv_fds(thread.line, LONGEST_MESSAGE, 1)
        except TimeoutError:
            os.kill(thread.process.pid, signal.SIGUSR1)  # for its traceback
            time.sleep(1)
            raise Failure(f"{thread} hangs between two steps") from None
        if not message:
            raise Failure(f"{thread} has crashed")
        return pickle.loads(message), fds

    def _wake(self, process, on):
        for thread in self.threads:
            if thread.waits_on == on and (on < BOARD_LOCKS or thread.process is process):
                thread.waits_on, thread.wakes_at = None, self.now

    def _has_bystander_at_work(self, thread):
        """A death is worth its cost mostly while another process is in the midst of something."""
        others = (each for each in self.threads if each.process is not thread.process)
        return any(each.is_interrupted for each in others)

    def _kill_before(self, thread, site):
        self.say(thread, f"is KILLED before: {describe(site)}")
        self.kill(thread.process)

    def _disturb(self, thread, site):
        random, climate, where = self._random, self._climate, describe(site)
        # To die before a look is to die before the next change. And a process is dear to replace.
        may_die = site[0][0] in CHANGES and self._kills[site] < 2
        if may_die and random.random() < climate.kill_share / (1 + self._kills.total() / 10):
            self._kills[site] += 1
            self._kill_before(thread, site)
        elif random.random() < climate.stall_share:
            seconds = 1e-4 * (climate.longest_stall / 1e-4) ** random.random()
            whole = random.random() < 0.5
            self.say(thread, f"{'stops with its process' if whole else 'pauses'} before: {where}")
            self.hold_back(thread.process if whole else thread, seconds)
        else:
            self.say(thread, f"gives way before: {where}")
            thread.priority = min(each.priority for each in self.threads) * random.random()
