"""A simulated process's end of the hooks: it runs a thread only while the scheduler says so."""

import _thread
import faulthandler
import gc
import logging
import os
import pickle
import signal
import socket
import sys
import traceback
from random import Random

from lsm import invariants
from lsm.disk import fs
from lsm.disk.manifest import decode
from wal.reader import read_copy

STEP_SECONDS = 5e-6
LONGEST_RUN = 2000  # steps, so that the scheduler can tell a thread that spins
LONGEST_MESSAGE = 200 << 10


def line_pair():
    return socket.socketpair(type=socket.SOCK_SEQPACKET)


class Agent:
    """`sys.lsm_controller`, as lsm/base/hooks.pxd calls it."""

    def __init__(self, climate):
        self.climate = climate
        self.now = self.wall = 0.0
        self._lines = {}  # by thread
        self._events = []  # for the next message
        self._steps = 0
        self._steps_at_risk = 0  # the first of a commit
        self._odds = {}  # of being stopped, by site
        self._random = Random()
        self._is_attached = True
        self.created = {}  # by thread, the files that it has made during its call

    def take_over(self, errors):
        sys.lsm_controller, fs.system = self, _SteppedFiles(self)
        invariants.enabled = True
        gc.disable()  # it would run finalizers at moments that no seed decides
        os.dup2(errors, 2)
        faulthandler.enable(2)
        faulthandler.register(signal.SIGUSR1, 2)
        sys.unraisablehook = lambda failure: self.tell("complaint", repr(failure.exc_value))
        logging.getLogger("lsm").addHandler(_Complaints(self))

    def serve(self, line, work):
        """Run `work` as the thread that the scheduler knows by `line`."""
        self._lines[_thread.get_ident()] = line
        self._aawait_bell(line)
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        del work  # what that frees may take steps
        del self._lines[_thread.get_ident()]
        line.send(pickle.dumps(("exit", None, False, self._steps, self._events)))

    def tell(self, *event):
        self._events.append(event)

    def ask(self, kind, detail=None, *, keeps_gil=False, fds=()):
        """Give the turn back. Returns the scheduler's order, once it is this thread's again."""
        line = self._lines[_thread.get_ident()]
        message = pickle.dumps((kind, detail, keeps_gil, self._steps, self._events))
        socket.send_fds(line, [message], fds) if fds else line.send(message)
        return self._aawait_bell(line)

    def _aawait_bell(self, line):
        try:
            self.now, self.wall, seed, order = pickle.loads(line.recv(1 << 16))
        except (EOFError, OSError):  # the controller has gone
            os._exit(1)
        self._steps, self._events = 0, []
        self._random.seed(seed)
        return order

    def step(self, keeps_gil, what):
        if not self._is_attached:
            return
        caller = sys._getframe(1)
        while caller.f_code.co_filename == __file__ and caller.f_back:
            caller = caller.f_back
        site = what, caller.f_code.co_name, caller.f_lineno
        if (odds := self._odds.get(site)) is None:
            odds = self._odds[site] = self.climate.odds_of(repr(site))
        self._steps += 1
        if self._steps_at_risk:
            self._steps_at_risk -= 1
            if self._random.random() < self.climate.commit_risk:
                return self.ask("fate", site, keeps_gil=keeps_gil)
        if self._random.random() < odds:
            self.ask("step", site, keeps_gil=keeps_gil)
        elif self._steps >= LONGEST_RUN:
            self.ask("breath", keeps_gil=keeps_gil)

    def committing(self, keeps_gil, detail):
        self.tell("committing", *detail)
        self._steps_at_risk = 2

    def time(self, keeps_gil, detail):
        return self.now + self._steps * STEP_SECONDS

    def wait(self, keeps_gil, detail):
        self.ask("wait", detail, keeps_gil=keeps_gil)

    def wake(self, keeps_gil, detail):
        self.tell("wake", *detail)

    def start_thread(self, name, work):
        ours, theirs = line_pair()
        pending = [work]  # so that the thread alone refers to it
        _thread.start_new_thread(lambda: self.serve(ours, pending.pop()), ())
        with theirs:
            self.ask("thread", name, fds=[theirs.fileno()])
        return True

    def fork(self, work):
        """Run `work` in a child. It has dropped our locks before anyone else goes on."""
        ours, theirs = line_pair()
        self._is_attached = False
        pid = os.fork()
        self._is_attached = True
        if pid == 0:
            for line in (theirs, *self._lines.values()):
                line.close()
            self._lines.clear()
            ours.send(b"ready")
            self.serve(ours, work)
            signal.pause()
        with ours, theirs:
            theirs.recv(16)
            self.ask("fork", pid, fds=[theirs.fileno()])


class _Complaints(logging.Handler):
    def __init__(self, agent):
        super().__init__()
        self._agent = agent

    def createLock(self):
        self.lock = None

    def handle(self, record):
        # Snapshots are kept, and processes killed, on purpose.
        if not any(words in record.getMessage() for words in ("alone holds", "was not closed")):
            self._agent.tell("complaint", self.format(record))


class _SteppedFiles(fs.FileSystem):
    """Takes a step before each call, and tells the model what has become durable."""

    def __init__(self, agent):
        self._agent = agent
        for name in vars(fs.FileSystem):
            if not name.startswith("_"):
                setattr(self, name, self._stepped(name, getattr(self, name)))

    def _stepped(self, name, call):
        keeps_gil, step = name in ("write_at", "read_into"), self._agent.step

        def stepped(*arguments, **options):
            place = arguments[0] if arguments else None
            suffix = place.entry.rpartition(".")[2] if isinstance(place, fs.Place) else ""
            caller = sys._getframe(2).f_code.co_name
            step(keeps_gil, (name, suffix, caller))
            return call(*arguments, **options)

        return stepped

    def reserves_blocks(self, path):
        return self._agent.climate.maps_the_log

    def listdir(self, path):
        return sorted(super().listdir(path))

    def write_at(self, fd, data, offset):
        """A short write now and then, so that a kill can tear a frame."""
        data = bytes(data)
        is_short = len(data) > 1 and self._agent._random.random() < 0.1
        return super().write_at(fd, data[: len(data) // 2] if is_short else data, offset)

    def create(self, path):
        self._agent.created.setdefault(_thread.get_ident(), set()).add(path.rpartition("/")[2])
        return super().create(path)

    def sync(self, fd):
        if ".log" in os.readlink(f"/proc/self/fd/{fd}"):
            records = read_copy(os.pread(fd, os.fstat(fd).st_size, 0), None, 0)
            self._agent.tell("synced", [int.from_bytes(each[:8], "little") for each in records])

    def rename(self, old, new):
        super().rename(old, new)
        if new.endswith(".manifest"):
            with open(new, "rb") as file:
                manifest = decode(file.read(), new)
            if os.path.basename(os.path.dirname(new)) == "store":
                self._note(manifest)

    def _note(self, manifest):
        """An ingest or a revert commits by a manifest that lists tables of its own making."""
        created = self._agent.created.get(_thread.get_ident(), set())
        if any(t.stamp and f"{t.number:06}.table" in created for t in manifest.tree.tables):
            created.clear()
            self._agent.tell("committing", manifest.flushed_seq)
        self._agent.tell("flushed", manifest.flushed_seq)
