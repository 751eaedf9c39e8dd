"""The arguments and options that commands share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_BYTES = {"": 1, "b": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}


def _quantity(text: str, units: dict[str, int], examples: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([a-z]*)", text.strip().lower())
    if not match or match[2] not in units:
        # Not a ValueError, whose message click 8.2 drops.
        raise click.BadParameter(f"{text!r} is not like {examples}")
    return float(match[1]) * units[match[2]]


def duration(text: str) -> float:
    return _quantity(text, _SECONDS, "90, 90s, 15m, 12h or 7d")


def size(text: str) -> int:
    return int(_quantity(text, _BYTES, "4096, 500MB or 2GiB"))


def _together(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


store = click.argument("store", type=click.Path())
keyspace = click.option("--keyspace", "-k", metavar="NAME", help="Use this keyspace.")
in_hex = click.option("--hex", "in_hex", is_flag=True, help="Keys and values of bytes are in hex.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")
at = click.option(
    "--at", metavar="WHEN", help="A snapshot's name, a sequence number, an ISO time or '10m ago'."
)


def key_range(command: F) -> F:
    return _together(
        click.option("--start", metavar="KEY", help="From this key on."),
        click.option("--stop", metavar="KEY", help="Up to this key, without it."),
    )(command)


def codecs(command: F) -> F:
    return _together(
        click.option(
            "--key-codec",
            type=click.Choice(
                ["bytes", "str", "int", "float", "datetime", "date", "uuid", "tuple"]
            ),
            help="For a new keyspace.",
        ),
        click.option(
            "--value-codec",
            type=click.Choice(["bytes", "str", "json", "msgpack"]),
            help="For a new keyspace.",
        ),
    )(command)
