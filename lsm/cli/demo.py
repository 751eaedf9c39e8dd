"""A snapshot's life, on the Unicode character database. Every figure is read from the store."""

from __future__ import annotations

import sys
import tempfile
import unicodedata
from collections.abc import Iterator

import click

import lsm
from lsm.cli.failures import Failure
from lsm.cli.terminal import console, size

WATCHED = b"U+002603"


def _characters() -> Iterator[tuple[bytes, bytes]]:
    for code in range(sys.maxunicode + 1):
        if name := unicodedata.name(chr(code), ""):
            yield b"U+%06X" % code, name.encode()


class _Narrator:
    def __init__(self, db: lsm.DB) -> None:
        self._db = db
        self._console = console()
        self._steps = 0

    def line(self, text: str, style: str = "") -> None:
        self._console.print(text, style=style)

    def step(self, title: str, *findings: str) -> None:
        self._steps += 1
        held = self._db.space()
        history = self._db.history(WATCHED)
        versions = (f"{v.value.decode()!r} @{v.seq}" for v in history if v.value is not None)
        self.line(f"{self._steps}. {title}", "bold")
        for finding in findings:
            self.line(f"   {finding}", "green")
        self.line(
            f"   disk {size(self._db.stats().disk_bytes):>9}   live {size(held.live_bytes):>9}"
            f"   pinned {size(held.pinned_bytes):>9}   garbage {size(held.garbage_bytes):>9}"
        )
        self.line(f"   versions of {WATCHED.decode()}: {', '.join(versions)}", "cyan")


@click.command()
def demo() -> None:
    """Watch a snapshot outlive compaction, and a bad change undone."""
    names = dict(_characters())
    # Without threads, so that nothing is collected between the steps.
    with (
        tempfile.TemporaryDirectory(prefix="lsm-demo-") as path,
        lsm.open(path, gc="interval", background=False) as db,
    ):
        tell = _Narrator(db)
        tell.line('A temporary store with gc="interval". "@" marks a version\'s commit.\n', "dim")

        db.ingest(names)
        before = db.snapshot()
        version = unicodedata.unidata_version
        tell.step(f"Load {len(names):,} character names of Unicode {version}; take a snapshot")

        doomed = {key for key, name in names.items() if name.startswith((b"CJK", b"HANGUL"))}
        for restyle in (bytes.title, bytes.lower):
            db.update((key, restyle(name)) for key, name in names.items() if key not in doomed)
            db.flush()
        with db.batch() as batch:
            for key in doomed:
                batch.delete(key)
        tell.step(f"Overwrite {len(names) - len(doomed):,} names twice; delete {len(doomed):,}")

        db.compact()
        tell.step("Compact: the middle version goes, the snapshot's stays")

        old_state = dict(before.scan())
        if old_state != names:
            raise Failure("the snapshot does not read what was loaded")
        tell.step(
            "Read the old state whole",
            f"the snapshot has all {len(old_state):,} names as loaded; the present has {len(db):,}",
        )

        with db.snapshot() as good:
            db.update((key, b"oops") for key, _ in db.scan(prefix=WATCHED[:-1]))
            found = list(db.diff(good))
            watched = next(each for each in found if each.key == WATCHED)
            tell.step(
                "Make a bad change, and find it with diff",
                f"{len(found)} names differ, such as {watched.old.decode()!r}"
                f" that is now {watched.new.decode()!r}",
            )
            seq = db.revert(good)
            tell.step(
                "Undo it with revert",
                f"commit {seq} puts them back; {sum(1 for _ in db.diff(good))} names differ",
            )

        before.close()
        tell.step("Release the snapshot: what it pinned is garbage")

        db.compact()
        tell.step("Compact again: only the present is left")
