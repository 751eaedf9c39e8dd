"""The `lsm` command."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import click

from lsm import __version__
from lsm.cli import data, demo, past, reports, undo, upkeep
from lsm.cli.failures import one_line_failures
from lsm.cli.process import plug_closed_streams, tidy_termination
from lsm.cli.transfer import exporting, importing

SECTIONS: dict[str, list[click.Command]] = {
    "Data": [
        data.put,
        data.get,
        data.delete,
        data.scan,
        data.keyspaces,
        data.drop_keyspace,
        importing.import_,
        exporting.export,
    ],
    "The past": [past.snapshot, past.history, past.changes, undo.diff, undo.revert, past.configure],
    "Upkeep": [
        reports.stats,
        reports.space,
        upkeep.compact,
        upkeep.vacuum,
        upkeep.verify,
        upkeep.repair,
        upkeep.backup,
    ],
    "A first look": [demo.demo],
}


class _Program(click.Group):
    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        plug_closed_streams()
        with one_line_failures():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> None:
        with tidy_termination(), one_line_failures():
            super().invoke(ctx)
            sys.stdout.flush()  # while a closed pipe or a full disk can still be reported

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:13}", c.get_short_help_str(62)) for c in commands])


@click.group(
    cls=_Program,
    commands=[command for commands in SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog='Exit status: 0 for success, 1 for "not found", 2 for an error,'
    " 3 for a loss in repair --strict.",
)
@click.version_option(__version__, message="snaplsm %(version)s")
def main() -> None:
    """Load, read and look after a store: lsm COMMAND STORE ...

    Commands that only read work beside a running application. If it has opened the store
    with shared=True, so do all the others but repair.
    """
    sys.set_int_max_str_digits(0)  # an int key may have more digits than Python prints by default
    # A free-threaded Python says so as it loads the engine, and this process is ours alone.
    warnings.filterwarnings("ignore", "The global interpreter lock", RuntimeWarning)
