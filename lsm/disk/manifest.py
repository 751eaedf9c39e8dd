"""The manifest: all of a store's durable state but its log, written whole and never changed.

    magic (8 bytes), version (4), CRC-32C of both (4), CRC-32C of the body (4), the body

The body is a JSON object with the fields of `Manifest`, and keys in hexadecimal.
"""

from __future__ import annotations

import json
import os
import struct
from collections.abc import Callable
from itertools import pairwise
from math import isfinite
from typing import Any
from weakref import WeakKeyDictionary

from compaction.horizon import RangeDelete
from compaction.tables import LEVELS, Debt, Garbage, Holdings, TableInfo, Tree, ValueFile
from lsm import invariants
from lsm.base.options import Settings
from lsm.base.process import Descriptor
from lsm.disk.directory import Directory
from lsm.disk.listing import Numbered
from lsm.errors import CorruptionError, FormatError
from sstable.record import NamedTuple, Record, replace
from wal.frame import crc32c

MAGIC = b"snaplsmM"
VERSION = 3
_HEADER = struct.Struct("<8sIII")


class SavedSnapshot(NamedTuple):
    name: str
    seq: int
    time: float
    created: float
    origin: str


class SavedKeyspace(NamedTuple):
    number: int
    name: str
    keys: str
    values: str
    dropped: int


class Leaving(NamedTuple):
    """A file of values that no table refers to, but a commit in the log may: see `installer`."""

    file: ValueFile
    last_seq: int  # the last such commit, or zero if that is not known yet


class Manifest(Record, kw_only=True):
    store_id: int
    next_file: int = 1
    first_log: int = 1  # earlier segments are in tables
    flushed_seq: int = 0  # the last commit that is in tables
    synced_seq: int = 0  # the log holds at least the commits up to this one
    watermark: int = 0
    watermark_time: float
    settings: Settings = Settings()
    tree: Tree = Tree()
    range_deletes: tuple[RangeDelete, ...] = ()
    snapshots: tuple[SavedSnapshot, ...] = ()
    keyspaces: tuple[SavedKeyspace, ...] = ()
    next_keyspace: int = 1
    epochs: tuple[tuple[float, int], ...] = ()
    leaving: tuple[Leaving, ...] = ()

    @property
    def value_files(self) -> dict[int, ValueFile]:
        return {each.file.number: each.file for each in self.leaving} | self.tree.value_files

    @property
    def data_files(self) -> dict[Numbered, int]:
        """Every file that it keeps, with its size."""
        tables = {(table.number, "table"): table.size for table in self.tree.tables}
        return tables | {(n, "values"): file.size for n, file in self.value_files.items()}


def new_store_id() -> int:
    return int.from_bytes(os.urandom(7))


def write_manifest(
    directory: Directory,
    number: int,
    manifest: Manifest,
    before_rename: Callable[[], None] = lambda: None,
) -> None:
    """Make `manifest` the store's state. Its tables must have been synced."""
    if invariants.enabled:
        _checked(manifest)
    temporary = directory.name(number, "tmp")
    try:
        with Descriptor(directory.create(temporary)) as fd:
            directory.write_all(fd, encode(manifest), 0)
            directory.sync_file(fd)
        before_rename()
        directory.rename(temporary, directory.name(number, "manifest"))
    except BaseException:
        if directory.exists(temporary):
            directory.remove(temporary)
        raise
    directory.sync_directory()


def read_manifest(directory: Directory, path: str) -> Manifest:
    with directory.opened(path) as fd:
        return decode(directory.read_all(fd), path)


def frame(body: bytes, version: int = VERSION) -> bytes:
    start = MAGIC + struct.pack("<I", version)
    return start + struct.pack("<II", crc32c(start), crc32c(body)) + body


def encode(manifest: Manifest) -> bytes:
    body = {
        **vars(manifest),
        "settings": vars(manifest.settings),
        "range_deletes": [(a.hex(), b.hex(), seq) for a, b, seq in manifest.range_deletes],
    }
    del body["tree"]
    runs = ",".join(f"[{','.join(map(_encode_table, run))}]" for run in manifest.tree.runs)
    return frame(f'{_dumps(body)[:-1]},"runs":[{runs}]}}'.encode())


_dumps = json.JSONEncoder(separators=(",", ":")).encode

# Most tables outlive many manifests.
_encoded_tables: WeakKeyDictionary[TableInfo, str] = WeakKeyDictionary()


def _encode_table(table: TableInfo) -> str:
    if table not in _encoded_tables:
        bounds = {"smallest": table.smallest.hex(), "largest": table.largest.hex()}
        body = {**vars(table), **bounds, "garbage": vars(table.garbage)}
        del body["holdings"], body["files"]
        if table.files:
            value_bytes, held, samples = table.holdings
            body["values"] = {
                "bytes": value_bytes,
                "files": [(*file, each[1]) for file, each in zip(table.files, held, strict=True)],
                "samples": [(key.hex(), size) for key, size in samples],
            }
        _encoded_tables[table] = _dumps(body)
    return _encoded_tables[table]


def version_of(data: bytes) -> int:
    return int(_HEADER.unpack_from(data)[1])


def decode(data: bytes, path: str) -> Manifest:
    if len(data) < _HEADER.size:
        raise CorruptionError("the manifest is cut short", path, len(data))
    magic, version, header_crc, body_crc = _HEADER.unpack_from(data)
    if magic != MAGIC or header_crc != crc32c(data[:12]):
        raise CorruptionError("the manifest's header is damaged", path, 0)
    if not 1 <= version <= VERSION:
        raise FormatError(f"{path} has format {version}, and this release reads 1 to {VERSION}")
    body = data[_HEADER.size :]
    if body_crc != crc32c(body):
        raise CorruptionError("the manifest's checksum is wrong", path, _HEADER.size)
    try:
        manifest = _checked(_decode_body(json.loads(body)))
        return _with_untagged(manifest) if version < 3 else manifest
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise CorruptionError(f"the manifest is malformed: {error}", path, _HEADER.size) from None


def _with_untagged(manifest: Manifest) -> Manifest:
    """Mark the tables that may have placeholders with no kind of their own: see `Summary`.

    A merge made one only of what had expired for every reader. A real empty value of that age
    could have been collected just as well.
    """
    time = min([manifest.watermark_time, *(saved.time for saved in manifest.snapshots)])

    def marked(table: TableInfo) -> TableInfo:
        all_last = table.countable and (table.first_expiry is None or table.first_expiry > time)
        if all_last or table.stamp or table.min_seq > manifest.watermark:
            return table
        return replace(table, untagged=(time, manifest.watermark))

    return replace(manifest, tree=manifest.tree.mapped(marked))


def _count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 1 << 62:
        raise ValueError(f"{value!r:.40} is not a count")
    return value


def _time(value: object) -> float:
    if type(value) is not float or not isfinite(value):
        raise ValueError(f"{value!r:.40} is not a time")
    return value


def _text(value: object) -> str:
    if type(value) is not str:
        raise ValueError(f"{value!r:.40} is not text")
    return value


def _rows(rows: Any, *columns: Callable[[Any], Any]) -> list[tuple[Any, ...]]:
    return [tuple(read(cell) for read, cell in zip(columns, row, strict=True)) for row in rows]


def _counts(kind: type[Record], body: Any) -> dict[str, Any]:
    return {name: _count(body[name]) for name, held in kind.field_types.items() if held == "int"}


def _decode_body(body: Any) -> Manifest:
    ranges = _rows(body["range_deletes"], bytes.fromhex, bytes.fromhex, _count)
    snapshots = _rows(body["snapshots"], _text, _count, _time, _time, _text)
    keyspaces = _rows(body["keyspaces"], _count, _text, _text, _text, _count)
    return Manifest(
        **_counts(Manifest, body),
        watermark_time=_time(body["watermark_time"]),
        settings=Settings(**body["settings"]),
        tree=Tree(tuple(tuple(map(_decode_table, run)) for run in body["runs"])),
        range_deletes=tuple(map(RangeDelete._make, ranges)),
        snapshots=tuple(map(SavedSnapshot._make, snapshots)),
        keyspaces=tuple(map(SavedKeyspace._make, keyspaces)),
        epochs=tuple(_rows(body["epochs"], _time, _count)),
        leaving=tuple(map(Leaving._make, _rows(body.get("leaving", ()), _value_file, _count))),
    )


def _value_file(row: Any) -> ValueFile:
    file = ValueFile(*map(_count, row))
    if not (file.number and file.size):
        raise ValueError("the figures of a file of values are wrong")
    return file


def _decode_values(body: Any) -> dict[str, Any]:
    if body is None:
        return {}
    rows = _rows(body["files"], *[_count] * 6)
    if not all(row[5] for row in rows):
        raise ValueError("a table lists a file in which it holds nothing")
    held = tuple((row[0], row[5]) for row in rows)
    samples = tuple(_rows(body["samples"], bytes.fromhex, _count))
    return {
        "holdings": Holdings(_count(body["bytes"]), held, samples),
        "files": tuple(_value_file(row[:5]) for row in rows),
    }


def _decode_table(body: Any) -> TableInfo:
    garbage = body["garbage"]
    shadow, hidden_at = garbage["shadow"], garbage["hidden_at"]
    first_expiry = body.get("first_expiry")  # format 1 has neither this nor `countable`
    untagged = body.get("untagged")
    return TableInfo(
        **_counts(TableInfo, body),
        **_decode_values(body.get("values")),
        smallest=bytes.fromhex(body["smallest"]),
        largest=bytes.fromhex(body["largest"]),
        has_appends=bool(body["has_appends"]),
        expires=None if body["expires"] is None else _time(body["expires"]),
        packed=bool(body["packed"]),
        countable=bool(body.get("countable")),
        first_expiry=None if first_expiry is None else _time(first_expiry),
        untagged=None if untagged is None else _rows([untagged], _time, _count)[0],
        garbage=Garbage(
            debts=tuple(Debt(*map(_count, debt)) for debt in garbage["debts"]),
            expiries=tuple(_rows(garbage["expiries"], _time, _count)),
            shadow=None if shadow is None else Debt(*map(_count, shadow)),
            hiders=tuple(map(_count, garbage["hiders"])),
            hidden_at=None if hidden_at is None else _count(hidden_at),
            ranges_seen=_count(garbage["ranges_seen"]),
        ),
    )


def _checked(manifest: Manifest) -> Manifest:
    """The invariants that compiled code relies on."""
    tree, flushed = manifest.tree, manifest.flushed_seq
    ranges, keyspaces = manifest.range_deletes, manifest.keyspaces
    if len(tree.runs) < LEVELS or not all(tree.fresh):
        raise ValueError("the levels are wrong")
    if len({table.number for table in tree.tables}) < len(tree.tables):
        raise ValueError("a table is listed twice")
    if max(manifest.next_file, manifest.first_log, manifest.synced_seq) >= 1 << 59:
        raise ValueError("a counter has no room to grow")
    for table in tree.tables:
        if not (
            b"" < table.smallest <= table.largest
            and 0 < table.min_seq <= table.max_seq <= flushed
            and 0 < table.keys <= table.entries <= table.data_bytes
            and (table.keys == table.entries or not table.countable)
        ):
            raise ValueError(f"the figures of table {table.number} are wrong")
    if any(a.largest >= b.smallest for run in tree.runs for a, b in pairwise(run)):
        raise ValueError("tables overlap")
    if any(r.start >= r.stop or not 0 < r.seq <= flushed for r in ranges):
        raise ValueError("a range delete is wrong")
    if any(a.seq > b.seq for a, b in pairwise(ranges)):
        raise ValueError("range deletes are out of order")
    if any(not 0 < keyspace.number < manifest.next_keyspace < 1 << 31 for keyspace in keyspaces):
        raise ValueError("a keyspace's number is wrong")
    names = [each.name for each in keyspaces] + [each.name for each in manifest.snapshots]
    if any(not 0 < len(name) <= 1024 for name in names):
        raise ValueError("a name is empty or too long")
    relied_on = [flushed, manifest.watermark, *(saved.seq for saved in manifest.snapshots)]
    if max(relied_on) > manifest.synced_seq:
        raise ValueError("it is ahead of the log")
    return manifest
