"""How a command ends when it cannot do its job: one line, and an exit status."""

from __future__ import annotations

import errno
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

import lsm
from lsm.cli.terminal import say

NOT_FOUND, ERROR, DATA_LOST = 1, 2, 3


class Failure(Exception):
    """The message names the cause, and the option that settles it if there is one."""


class NotFound(Failure):
    pass


class PastGone(Failure):
    pass


class BadLine(Failure):
    def __init__(self, file: str, line: int, cause: object) -> None:
        super().__init__(f"{file}, line {line}: {cause}")


@contextmanager
def one_line_failures() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        _abandon_output()
        sys.exit(128 + signal.SIGPIPE)
    except KeyboardInterrupt:
        say("lsm: interrupted")
        sys.exit(128 + signal.SIGINT)
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError):
        raise
    except Exception as error:  # left to Python, even a bug would exit as "not found"
        if os.environ.get("LSM_TRACEBACK"):
            raise
        try:
            sys.stdout.flush()
        except OSError:
            _abandon_output()
        say(f"lsm: {_cause(error)}")
        sys.exit(NOT_FOUND if isinstance(error, NotFound) else ERROR)


def _abandon_output() -> None:
    """Or Python would try to flush it again at exit, and complain."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _cause(error: Exception) -> str:
    match error:
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{error.format_message()} (see {command} --help)"
        case click.ClickException():
            return error.format_message()
        case lsm.CorruptionError():
            return f"{error} (lsm repair salvages what is readable)"
        case MemoryError():
            return "out of memory"
        case OSError(errno=errno.EBADF, filename=None) if sys.__stdout__ is None:
            return "standard output is closed"
        case OSError(errno=errno.EBADF, filename=None) if sys.__stdin__ is None:
            return "standard input is closed"
        case OSError(strerror=str(reason), filename=file):
            return f"{os.fsdecode(file)}: {reason}" if isinstance(file, str | bytes) else reason
        case Failure() | lsm.Error() | OSError() | ValueError() | TypeError() | ImportError():
            return str(error)
    return f"unexpected {error!r} (set LSM_TRACEBACK=1 to see where)"
