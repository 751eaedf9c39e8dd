"""Where an export goes: a file that appears whole or not at all, or a stream."""

from __future__ import annotations

import gzip
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from lsm.cli.terminal import printable_lines

Write = Callable[[str], object]
BYTE_ORDER_MARK = "\ufeff"
_MOST_LINKS = 40


@contextmanager
def output(name: str) -> Iterator[Write]:
    descriptor = 1 if name == "-" else _descriptor_named(Path(name))
    if descriptor == 1 and sys.stdout.isatty():
        yield _show
        return
    with _opened(name, descriptor) as file:
        if name.lower().endswith(".gz"):
            with io.BufferedWriter(gzip.GzipFile("", "wb", 6, file)) as zipped:
                yield lambda text: zipped.write(text.encode())
        else:
            yield lambda text: file.write(text.encode())


def _show(text: str) -> None:
    if text != BYTE_ORDER_MARK:
        sys.stdout.buffer.write(printable_lines(text.replace("\r\n", "\n")).encode())


def _descriptor_named(path: Path) -> int | None:
    """As by /dev/stdout. Followed to its end, such a name leads to a file that the shell owns."""
    folders = {Path(each).resolve() for each in ("/dev/fd", "/proc/self/fd")}
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and Path(os.path.realpath(path.parent)) in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _opened(name: str, descriptor: int | None) -> Iterator[IO[bytes]]:
    path = Path(name)
    if descriptor == 1:
        yield sys.stdout.buffer
        sys.stdout.flush()
    elif descriptor is not None:
        with open(descriptor, "wb", closefd=False) as file:
            yield file
    elif path.exists() and not path.is_file():  # a device or a pipe
        with path.open("wb") as file:
            yield file
    else:
        with _replacing(Path(os.path.realpath(path)), name) as file:
            yield file


@contextmanager
def _replacing(path: Path, name: str) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            if path.is_file():
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = name
        raise
    finally:
        draft.unlink(missing_ok=True)
