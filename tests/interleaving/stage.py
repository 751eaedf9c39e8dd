"""A store for scenes to be played on, which records each call beside its effect on the model."""

import threading
from contextlib import suppress
from itertools import count

import lsm
from tests.durability.disk import read_image, write_image
from tests.interleaving.history import ANY, Call, everything, explain

OPTIONS = {"memtable_size": 2048, "table_size": 2048, "cache_size": 1 << 20, "background": False}


def is_refusal(error):
    return isinstance(error, lsm.Error) and isinstance(error, RuntimeError)


class Stage:
    """It is also the store's clock, a codec and a `progress`, each of which tells the tracer."""

    def __init__(self, root, model, tracer, options):
        self.root, self.path = root, root / "store"
        self.model, self.tracer = model, tracer
        self.options = {**OPTIONS, "clock": self.clock, **options}
        self.now = model.now
        self.db = self.reader = None
        self.held = None  # whatever a scene has prepared for itself
        self.then = None  # the model of the snapshot that it holds
        self.closing = False  # then any call may raise ClosedError
        self.reentered = None  # the thread that is inside another call
        self.calls, self.copies = [], []
        self.ticks = count()

    def clock(self):
        self.tracer.call_out("clock")
        return self.now

    def progress(self, done, total):
        self.tracer.call_out("progress")

    def dumps(self, value):
        self.tracer.call_out("codec")
        return value

    loads = dumps

    def open(self, **options):
        return lsm.open(self.path, **self.options | options)

    def restore(self, image):
        write_image(self.path, image)

    def space(self, name):
        return self.db if name is None else self.db.keyspace(name)

    def write(self, name, call, effect=lambda model: ANY, *, may_raise=(), refusable=True):
        """Make a call and record it. After one of `may_raise` it must have had no effect."""
        record = Call(name, effect, next(self.ticks))
        self.calls.append(record)
        try:
            record.result = call()
            record.returned = True
        except Exception as error:
            refused = refusable and self.reentered == threading.get_ident() and is_refusal(error)
            if refused or isinstance(error, may_raise):
                self.calls.remove(record)
            elif not (self.closing and isinstance(error, lsm.ClosedError)):
                raise
        finally:
            record.end = next(self.ticks)
        return record.returned

    def read(self, name, call, expected=lambda model: ANY):
        return self.write(name, call, expected, refusable=False)

    def check_calls(self):
        explain(self.model, self.calls, "no order of the calls gives their results")

    def forget_calls(self):
        self.model, self.calls = explain(self.model, self.calls, "the setting is wrong"), []

    def check_state(self, name):
        self.read(name, lambda: everything(self.db), lambda model: model.everything())
        explain(self.model, self.calls, f"{name} is not what the calls add up to")

    def keep_copy(self, name, path=None, start=None):
        """Keep the files as a kill would leave them, for `check_copies`."""
        start = next(self.ticks) if start is None else start
        image, earlier = None, None
        while image is None or image != earlier:  # another thread may be changing them
            with suppress(FileNotFoundError):
                image, earlier = read_image(path or self.path), image
        self.copies.append((name, image, start, next(self.ticks)))

    def check_copies(self):
        def expected(model):
            later = model.copy()
            later.now = self.now
            return later.everything()

        for name, image, start, end in self.copies:
            write_image(self.root / "copy", image)
            try:
                with lsm.open(self.root / "copy", **self.options) as db:
                    db.verify()
                    seen = Call(name, expected, start, end, True, everything(db))
            except lsm.Error as error:
                raise AssertionError(f"{name} is damaged: {type(error).__name__}") from error
            calls = [call.as_of(end) for call in self.calls if call.start < end]
            explain(self.model, [*calls, seen], f"{name} is not what the calls add up to")
