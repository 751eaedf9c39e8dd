"""Commands that draw a store: its levels, and who holds its space."""

from __future__ import annotations

from dataclasses import asdict

import click

import lsm
from lsm.cli import options, stores
from lsm.cli.terminal import (
    bar,
    counted,
    draw,
    duration,
    printable,
    progress_bar,
    size,
    table,
    to_json,
    write_lines,
)

BAR_WIDTH = 28

# The other figures count what one handle has done, and this one has only just been opened.
_OF_THE_STORE = (
    *("seq", "watermark", "gc", "keep_history", "max_versions", "levels", "range_deletes"),
    *("disk_bytes", "log_bytes", "held_bytes", "gc_queue_length"),
)


def retention(figures: lsm.Stats) -> str:
    history = duration(figures.keep_history) if figures.keep_history else "none"
    return f"gc {figures.gc}, history {history}, max versions {figures.max_versions or 'unlimited'}"


@click.command()
@options.store
@options.as_json
def stats(store: str, as_json: bool) -> None:
    """Show the levels and the use of the disk, at once."""
    with stores.reading(store) as db:
        figures, keyspaces, snapshots = db.stats(), db.keyspaces(), stores.snapshot_names(db)
    if as_json:
        record = {name: value for name, value in asdict(figures).items() if name in _OF_THE_STORE}
        write_lines([to_json(record | {"keyspaces": keyspaces, "snapshots": len(snapshots)})])
        return

    shares = {
        "tables": sum(level.disk_bytes for level in figures.levels),
        "large values": figures.value_file_bytes,
        "log": figures.log_bytes,
        "held by readers": figures.held_bytes,
    }
    parts = ", ".join(f"{name} {size(share)}" for name, share in shares.items() if share)
    facts = table("", "", show_header=False)
    facts.columns[0].style = "dim"
    facts.add_row(
        "last commit", f"{figures.seq} (every state from {figures.watermark} is readable)"
    )
    facts.add_row("on disk", size(figures.disk_bytes) + (f" ({parts})" if parts else ""))
    facts.add_row("keyspaces", printable(stores.listed(keyspaces)))
    facts.add_row("snapshots", printable(stores.listed(snapshots)))
    facts.add_row("retention", retention(figures))
    facts.add_row("gc queue", counted(figures.gc_queue_length, "table"))

    levels = table("level", ">tables", ">entries", ">data", ">on disk", "")
    largest = max(figures.log_bytes, *(level.disk_bytes for level in figures.levels))
    log_bar = bar(figures.log_bytes, largest, BAR_WIDTH, "yellow")
    levels.add_row("log", "", "", "", size(figures.log_bytes), log_bar)
    for level in figures.levels:
        if level.tables:
            counts = f"{level.tables:,}", f"{level.entries:,}"
            sizes = size(level.data_bytes), size(level.disk_bytes)
            drawn = bar(level.disk_bytes, largest, BAR_WIDTH, "cyan")
            levels.add_row(f"L{level.level}", *counts, *sizes, drawn)
        else:
            levels.add_row(f"L{level.level}", "-", style="dim")
    draw(facts, "", levels)


@click.command()
@options.store
@options.as_json
def space(store: str, as_json: bool) -> None:
    """Show why the store is big: live, pinned and garbage bytes.

    Reads the whole store. A running program's snapshots are named by process, file and line.
    """
    with stores.reading(store) as db, progress_bar("measuring") as progress:
        measured, on_disk = db.space(progress=progress), db.stats().disk_bytes
    if as_json:
        write_lines([to_json(asdict(measured) | {"disk_bytes": on_disk})])
        return

    total = measured.live_bytes + measured.pinned_bytes + measured.garbage_bytes
    shares = table("", ">", ">", "", "", show_header=False)
    shares.columns[3].style = "dim"
    for name, share, colour, meaning in (
        ("live", measured.live_bytes, "green", "the present state"),
        ("pinned", measured.pinned_bytes, "yellow", "for snapshots, history"),
        ("garbage", measured.garbage_bytes, "red", "lsm compact frees it"),
    ):
        percent = f"{share / (total or 1):.0%}"
        shares.add_row(name, size(share), percent, meaning, bar(share, total, BAR_WIDTH, colour))
    draw(f"{size(total)} of keys and values, in {size(on_disk)} on disk", "", shares)

    if measured.snapshots:
        holders = table("snapshot", ">commit", ">age", ">alone holds", "")
        for each in measured.snapshots:
            drawn = bar(each.pinned_bytes, total, BAR_WIDTH, "yellow")
            name = printable(each.name or f"process {each.pid}, {each.origin}")
            holders.add_row(name, str(each.seq), duration(each.age), size(each.pinned_bytes), drawn)
        draw("", holders)
