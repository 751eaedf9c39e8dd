"""Output: escaping, figures, tables and progress bars. `rich` loads only when it draws."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table
    from rich.text import Text

OnProgress = Callable[[int, int | None], None]

# Controls, line separators, overrides of writing direction, and bytes that were not UTF-8.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_SHORT_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}
_encode_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return _SHORT_ESCAPES.get(match[0], f"\\x{code & 0xFF:02x}")
    return f"\\u{code:04x}"


def printable(text: str) -> str:
    """One line that a terminal shows and does not obey."""
    return text if text.isprintable() else _UNSAFE.sub(_escape, text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


@dataclass(frozen=True, slots=True)
class Digits:
    """A JSON number, as it was written."""

    text: str


def compact_json(value: object) -> str:
    try:
        return _encode_json(value)
    except TypeError:  # it has Digits, which json cannot be taught to write
        return _with_digits(value)


def _with_digits(value: object) -> str:
    match value:
        case Digits(text):
            return text
        case dict():
            members = (f"{_encode_json(name)}:{_with_digits(each)}" for name, each in value.items())
            return "{" + ",".join(members) + "}"
        case list():
            return "[" + ",".join(map(_with_digits, value)) + "]"
    return _encode_json(value)


def to_json(value: object) -> str:
    """As safe as `printable`, and still exact."""
    text = compact_json(value)
    return text if text.isprintable() else _UNSAFE.sub(lambda m: f"\\u{ord(m[0]):04x}", text)


def write_lines(lines: Iterable[str]) -> None:
    """In UTF-8 whatever the locale. The lines must be printable already."""
    out, watched = sys.stdout.buffer, sys.stdout.isatty()
    for line in lines:
        out.write(f"{line}\n".encode())
        if watched:
            out.flush()


def report(message: str) -> None:
    """Of work that is done, which a closed standard output must not turn into a failure."""
    if sys.__stdout__ is not None:
        write_lines([printable(message)])


def conclude(as_json: bool, sentence: str, **facts: object) -> None:
    report(to_json(facts) if as_json else sentence)


def say(message: str) -> None:
    """To the user, not to the next program in the pipe."""
    click.echo(printable(message), err=True)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= length:
            return f"{round(seconds / length, 1):g} {unit}"
    return f"{round(seconds, 1):g} s"


def moment(time: float) -> str:
    try:
        return datetime.fromtimestamp(time).astimezone().isoformat(timespec="seconds")
    except (OverflowError, OSError, ValueError):  # past the calendar's end
        return f"{time:g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def console(*, stderr: bool = False) -> Console:
    from rich.console import Console

    class Piped(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # rich would exit with 1, which is "not found"

    return Piped(stderr=stderr, markup=False, emoji=False, highlight=False)


def draw(*parts: RenderableType) -> None:
    """One under another, without the spaces that pad a table's last column."""
    out = console()
    with out.capture() as captured:
        for part in parts:
            out.print(part)
    sys.stdout.write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def table(*headings: str, show_header: bool = True) -> Table:
    """A heading that starts with ">" is of a column of figures."""
    from rich.table import Table

    drawn = Table(box=None, pad_edge=False, header_style="dim", show_header=show_header)
    for heading in headings:
        if heading.startswith(">"):
            drawn.add_column(heading[1:], justify="right", no_wrap=True)
        else:
            drawn.add_column(heading, overflow="fold")
    return drawn


def bar(part: float, whole: float, width: int, colour: str) -> Text:
    """Anything above zero shows."""
    from rich.text import Text

    eighths = max(1, round(8 * width * part / whole)) if part else 0
    full, rest = divmod(eighths, 8)
    if (sys.stdout.encoding or "").lower().startswith("utf"):
        return Text("█" * full + " ▏▎▍▌▋▊▉"[rest].strip(), colour)
    return Text("#" * (full + bool(rest)), colour)


@contextmanager
def progress_bar(label: str, *, wanted: bool = True) -> Iterator[OnProgress]:
    """Drawn only on a terminal, and gone when the work is."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda done, total: None
        return
    from rich.progress import Progress, TimeElapsedColumn

    with Progress(
        *Progress.get_default_columns()[:-1],
        TimeElapsedColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as drawn:
        task = drawn.add_task(label, total=None)

        def advance(done: int, total: int | None) -> None:
            # At 100% the clock would stop, though files may remain to be merged and synced.
            drawn.update(task, completed=min(done, 0.99 * total) if total else 0, total=total)

        yield advance
