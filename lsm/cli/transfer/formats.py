"""What a file's name says of its format."""

from __future__ import annotations

from pathlib import PurePath

import click

NAMES = {"csv": "CSV", "tsv": "TSV", "jsonl": "JSON Lines"}
_OURS = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_TABLES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers", ".parquet", ".arrow", ".feather"}
_DOCUMENTS = {".json", ".xml", ".yaml", ".yml", ".toml", ".html", ".pdf", ".msgpack", ".avro"}
_DATABASES = {".sql", ".sqlite", ".sqlite3", ".db", ".duckdb", ".pkl", ".pickle", ".h5", ".orc"}
_ARCHIVES = {".zst", ".zstd", ".bz2", ".xz", ".lz4", ".br", ".zip", ".7z", ".tar", ".tgz"}

option = click.option(
    "--format",
    "form",
    type=click.Choice(list(NAMES), case_sensitive=False),
    help="If the file's name does not tell.",
)


def _suffix(file: str) -> str:
    return PurePath(file.lower().removesuffix(".gz")).suffix


def by_name(file: str) -> str | None:
    return _OURS.get(_suffix(file))


def false_promise(file: str, form: str) -> str | None:
    """The suffix, if it would lead a reader to expect something other than `form`."""
    suffix = _suffix(file)
    is_foreign = suffix in _TABLES | _DOCUMENTS | _DATABASES | _ARCHIVES
    return suffix if is_foreign or _OURS.get(suffix, form) != form else None
