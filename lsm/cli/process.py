"""What a command inherits from the shell: standard streams that may be closed, and signals."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def plug_closed_streams() -> None:
    """Or the next file to be opened would take a stream's place.

    Input and output are opened the wrong way round, so that using them still fails.
    """
    for name, mode, flags in (
        ("stdin", "r", os.O_WRONLY),
        ("stdout", "w", os.O_RDONLY),
        ("stderr", "w", os.O_WRONLY),
    ):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, flags), mode))


class _Terminated(BaseException):
    pass


def _terminate(number: int, frame: object) -> None:
    if not isinstance(sys.exception(), _Terminated):  # timeout(1) sends its signal twice
        raise _Terminated(number)


@contextmanager
def tidy_termination() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the block, which removes unfinished files, and then kill us."""
    ours = [
        number
        for number in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) == signal.SIG_DFL  # not under nohup
        and threading.current_thread() is threading.main_thread()
    ]
    try:
        for number in ours:
            signal.signal(number, _terminate)
        yield
    except _Terminated as ended:
        signal.signal(ended.args[0], signal.SIG_DFL)
        signal.raise_signal(ended.args[0])
        sys.exit(128 + ended.args[0])  # a container's first process is immune to it
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
