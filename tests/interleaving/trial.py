"""One trial: a scene, disturbed at one point, and all that must hold afterwards."""

import logging
import sys
import threading
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from tests.durability.disk import read_image, scratch
from tests.interleaving import moves
from tests.interleaving.history import Model
from tests.interleaving.points import Point, Tracer
from tests.interleaving.scenes import INTRUDERS, SCENES, furnish
from tests.interleaving.stage import Stage

THREAD, REENTER, INTERRUPT = "thread", "reenter", "interrupt"
GLANCE = 0.002


class Case(NamedTuple):
    scene: str
    point: Point
    way: str
    intruder: str = ""

    def __str__(self):
        return ",".join(map(str, self)).rstrip(",")

    @classmethod
    def parse(cls, text):
        scene, point, *rest = text.split(",")
        return cls(scene, Point.parse(point), *rest)


class Helper(threading.Thread):
    def __init__(self, work):
        super().__init__(daemon=True)
        self.work, self.error = work, None
        self.start()

    def run(self):
        try:
            self.work()
        except BaseException as error:
            self.error = error

    def wait_while_it_moves(self):
        positions = []
        while self.is_alive() and len(positions) < 50:
            self.join(GLANCE)
            frame = sys._current_frames().get(self.ident)
            positions.append(frame and (id(frame), frame.f_lasti))
            del frame  # or what it refers to would be freed late, and by this thread
            if positions[-4:] == positions[-1:] * 4:
                return

    def finish(self):
        self.join()
        if self.error is not None:
            raise self.error


class _Handler(logging.Handler):
    def __init__(self, tracer):
        super().__init__()
        self.tracer = tracer

    def handle(self, record):
        self.tracer.call_out("log")


def furnished(options):
    """The files of a closed store, and its model."""
    with scratch() as root:
        stage = Stage(root, Model(1_000_000.0), Tracer(), options)
        with stage.open() as stage.db:
            furnish(stage)
        stage.forget_calls()
        return read_image(stage.path), stage.model


@contextmanager
def staged(root, scene, start, tracer, options):
    image, model = start
    stage = Stage(root, model, tracer, options)
    stage.restore(image)
    stage.db = stage.open()
    for move in scene.setting:
        move(stage)
    stage.forget_calls()
    log, disabled = logging.getLogger("lsm"), logging.root.manager.disable
    log.addHandler(handler := _Handler(tracer))
    logging.disable(logging.NOTSET)
    try:
        yield stage
    finally:
        logging.disable(disabled)
        log.removeHandler(handler)


def rehearse(name, start, options):
    """Play a scene undisturbed, and return its points."""
    scene, tracer = SCENES[name], Tracer()
    with scratch() as root, staged(root, scene, start, tracer, options) as stage:
        counted = scene.counts and not stage.options["background"]
        before = counted and getattr(stage.db.stats(), scene.counts)
        tracer.run(partial(scene.act, stage))
        if counted:
            assert getattr(stage.db.stats(), scene.counts) > before, f"no {scene.counts} in {name}"
        check_aftermath(stage)
    return tracer.seen


def perform(case, root, start, options):
    """Returns whether the point was reached. It may hang, so it needs a process of its own."""
    helpers, errors, interrupts = [], [], []

    def note(error):
        (interrupts if isinstance(error, KeyboardInterrupt) else errors).append(error)

    def intrude():
        if case.way == THREAD:
            helpers.append(Helper(partial(INTRUDERS[case.intruder], stage)))
            helpers[0].wait_while_it_moves()
        elif case.way == REENTER:
            stage.reentered = threading.get_ident()
            INTRUDERS[case.intruder](stage)
            stage.reentered = None
        stage.keep_copy("a copy at the point")

    def action():
        try:
            intrude()
        except Exception as error:  # the engine might swallow it
            errors.append(error)
        return case.way == INTERRUPT

    sys.unraisablehook = threading.excepthook = lambda event: note(event.exc_value)
    scene, tracer = SCENES[case.scene], Tracer(case.point, action)
    with staged(root, scene, start, tracer, options) as stage:
        try:
            tracer.run(partial(scene.act, stage))
        except (Exception, KeyboardInterrupt) as error:
            note(error)  # with its traceback, which lives on as in `sys.last_value`
        if not errors:
            for helper in helpers:
                helper.finish()
            interrupted = case.way == INTERRUPT and tracer.reached
            assert interrupts or not interrupted, "the interrupt was swallowed"
            Helper(partial(check_aftermath, stage, interrupted)).finish()
    if errors:
        raise errors[0]
    return tracer.reached


def check_aftermath(stage, interrupted=False):
    stage.check_calls()
    if stage.closing:
        if interrupted:
            stage.db.close()
        assert stage.db.closed, "close() had no effect"
        stage.db, stage.closing = stage.open(), False
    moves.put(stage, b"after")
    stage.keep_copy("a copy at the end")
    stage.check_state("the store")
    moves.flush(stage)
    moves.compact(stage)
    if stage.reader is not None:
        stage.reader.close()
    stage.db.close()
    with stage.open() as stage.db:
        stage.check_state("the reopened store")
    stage.check_copies()
