"""Loading what `lsm export` wrote.

The whole file is checked, and set aside on disk, before any keyspace is made. Then all of it goes
into the store as one commit.
"""

from __future__ import annotations

import json
import marshal
import math
import struct
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from operator import itemgetter
from typing import IO, Any

import lsm
from lsm.bulk.ingest import ingest_rows
from lsm.cli.failures import BadLine, Failure
from lsm.cli.notation import ExactJson, Notation, exact_number, notations
from lsm.cli.terminal import Digits, counted
from lsm.cli.transfer.json_stream import JsonObjects
from lsm.cli.transfer.source import Source
from lsm.codecs import CUSTOM, KEY_CODECS, MSGPACK, VALUE_CODECS
from lsm.past.spill import sorted_rows
from lsm.state.catalog import check_name
from lsm.state.kinds import EXPIRING, PUT, split_time
from lsm.state.partition import Lens, Partition
from sstable.salvage import Row

BLOCK_BYTES = 1 << 20
_FIELDS = {"keyspace", "key", "key_base64", "value", "value_base64", "expires"}

Entry = tuple[bytes, int, bytes]  # a key, a kind and a value, as stored


class _Verbatim:
    """Stands in for an application's codec object, whose bytes we only carry."""

    dumps = loads = staticmethod(bytes)


class _Shelf:
    """Entries in a scratch file, which shelves may share."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self.count = 0
        self._scratch = scratch
        self._extents: list[tuple[int, int]] = []
        self._open_block: list[Entry] = []
        self._open_bytes = 0

    def add(self, entry: Entry) -> None:
        self.count += 1
        self._open_block.append(entry)
        self._open_bytes += len(entry[0]) + len(entry[2]) + 200
        if self._open_bytes > BLOCK_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._open_block:
            start = self._scratch.seek(0, 2)
            self._extents.append((start, self._scratch.write(marshal.dumps(self._open_block))))
            self._open_block, self._open_bytes = [], 0

    def blocks(self) -> Iterator[list[Entry]]:
        self.flush()
        for start, size in self._extents:
            self._scratch.seek(start)
            yield marshal.loads(self._scratch.read(size))


@dataclass
class _Load:
    """What the file holds for one keyspace."""

    keys: Notation
    values: Notation
    shelf: _Shelf
    lens: Lens = field(init=False)
    last_key: bytes | None = None
    in_order: bool = True
    expired: int = 0

    def __post_init__(self) -> None:
        keys, values = self.keys.codec, self.values.codec
        value_codec = ExactJson if values == "json" else VALUE_CODECS.get(values)
        self.lens = Lens(Partition(0, None, keys, values), KEY_CODECS[keys], value_codec)

    def add(self, record: dict[str, Any]) -> None:
        key = self.lens.key_in(self.keys.from_fields(record))
        value = self.lens.value_in(self.values.from_fields(record))
        expires = record.get("expires")
        if isinstance(expires, Digits):
            expires = float(expires.text)
        if expires is None:
            self.shelf.add((key, PUT, value))
        elif type(expires) in (int, float) and math.isfinite(expires):
            self.shelf.add((key, EXPIRING, struct.pack("<d", expires) + value))
        else:
            raise ValueError('"expires" must be a number of seconds since 1970')
        self.in_order &= self.last_key is None or self.last_key < key
        self.last_key = key

    def rows(self, prefix: bytes, now: float) -> Iterator[Row]:
        entries: Iterator[Entry] = chain.from_iterable(self.shelf.blocks())
        for key, kind, value in entries if self.in_order else _last_of_each_key(entries):
            if kind == EXPIRING and split_time(value)[0] <= now:
                self.expired += 1
            else:
                yield prefix + key, 1, kind, value


def _last_of_each_key(entries: Iterator[Entry]) -> Iterator[Entry]:
    """In order. The sort's third field is the place in the file, with the kind in its low byte."""
    rows = ((0, key, place << 8 | kind, value) for place, (key, kind, value) in enumerate(entries))
    for key, versions in groupby(sorted_rows(rows), itemgetter(1)):
        _, _, place, value = max(versions)
        yield key, place & 0xFF, value


def restore(db: lsm.DB, source: Source, into: str | None) -> tuple[int, int]:
    """Returns the numbers of rows and of duplicates. `into` takes a file of one keyspace."""
    with tempfile.TemporaryFile() as scratch:
        loads = _read(source, scratch)
        if into is not None:
            if len(loads) > 1:
                raise Failure(f"{source.name} holds several keyspaces: leave out --keyspace")
            loads = dict(zip([into], loads.values(), strict=False))
        for name, load in loads.items():
            _check_codecs(db, name, load)
        before = db.stats().keys_ingested
        _commit(db, loads)
    if expired := sum(load.expired for load in loads.values()):
        source.notes.append(f"left out {counted(expired, 'key')} that expired since the export")
    count = sum(load.shelf.count for load in loads.values()) - expired
    return count, count - (db.stats().keys_ingested - before)


def _read(source: Source, scratch: IO[bytes]) -> dict[str | None, _Load]:
    loads: dict[str | None, _Load] = {}

    def declare(name: str | None, keys: Any, values: Any) -> None:
        if keys not in KEY_CODECS or values not in (*VALUE_CODECS, CUSTOM):
            raise ValueError(f"unknown codecs {keys!r} and {values!r}")
        if values == "msgpack":
            MSGPACK.require()  # before any keyspace is loaded
        if previous := next(reversed(loads.values()), None):  # or memory would grow with each
            previous.shelf.flush()
        pair = Notation("key", keys), Notation("value", values)
        load = loads.setdefault(name, _Load(*pair, _Shelf(scratch)))
        if (load.keys, load.values) != pair:
            raise ValueError(f"keyspace {name!r} had other codecs earlier in the file")

    for line, text, record in JsonObjects(
        source, json.JSONDecoder(parse_float=exact_number).raw_decode
    ):
        try:
            name = record.get("keyspace")
            match record:
                case {"keyspace": str(), "codecs": {"keys": keys, "values": values}}:
                    check_name("keyspace", name)
                    declare(name, keys, values)
                    continue
                case _ if not record.keys() <= _FIELDS:
                    raise ValueError("this is not from lsm export: name its key field with --key")
            if name not in loads:
                if name is not None:
                    raise ValueError(f"no earlier line gives the codecs of keyspace {name!r}")
                declare(None, "bytes", "bytes")
            load = loads[name]
            load.add(json.loads(text) if load.values.codec == "msgpack" else record)  # only floats
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise BadLine(source.name, line, error) from None
    return loads


def _check_codecs(db: lsm.DB, name: str | None, load: _Load) -> None:
    if name in db.keyspaces():
        keys, values = notations(db.keyspace(name))
        if (keys, values) != (load.keys, load.values):
            raise Failure(
                f"keyspace {name!r} has {keys.codec} keys and {values.codec} values in the store,"
                f" but {load.keys.codec} and {load.values.codec} in the file"
            )


def _commit(db: lsm.DB, loads: dict[str | None, _Load]) -> None:
    targets = [(_partition(db, name, load), load) for name, load in loads.items()]
    targets.sort(key=lambda target: target[0].prefix)
    now = time.time()
    rows = chain.from_iterable(load.rows(partition.prefix, now) for partition, load in targets)
    ingest_rows(db._writer, [partition for partition, _ in targets], rows)


def _partition(db: lsm.DB, name: str | None, load: _Load) -> Partition:
    keys: Any = load.keys.codec
    values: Any = _Verbatim if load.values.codec == CUSTOM else load.values.codec
    target = db if name is None else db.keyspace(name, keys=keys, values=values)
    partition: Partition = target._lens.partition
    return partition
