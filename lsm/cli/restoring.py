"""Loading what `lsm export` wrote.

An ingest fills one keyspace, and gives no key an expiry, so a load takes several commits. The
whole file is therefore checked, and set aside on disk, before the first.
"""

from __future__ import annotations

import marshal
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import lsm
from lsm.cli.failures import BadLine, Failure
from lsm.cli.notation import Notation, notations, parse_json
from lsm.cli.rows import json_objects
from lsm.cli.source import Source
from lsm.cli.terminal import counted
from lsm.codecs import CUSTOM, KEY_CODECS, MSGPACK, VALUE_CODECS
from lsm.state.catalog import check_name
from lsm.state.partition import Lens, Partition

BLOCK_BYTES = 1 << 20
_FIELDS = {"keyspace", "key", "key_base64", "value", "value_base64", "expires"}

Entry = tuple[bytes, bytes, float | None]  # a key and a value as stored, and the expiry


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
        self._open_bytes += len(entry[0]) + len(entry[1]) + 200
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
    lasting: _Shelf
    expiring: _Shelf
    lens: Lens = field(init=False)
    last_key: bytes | None = None
    in_order: bool = True

    def __post_init__(self) -> None:
        keys, values = self.keys.codec, self.values.codec
        self.lens = Lens(
            Partition(0, None, keys, values), KEY_CODECS[keys], VALUE_CODECS.get(values)
        )

    def add(self, record: dict[str, Any]) -> None:
        key = self.lens.key_in(self.keys.from_fields(record))
        value = self.lens.value_in(self.values.from_fields(record))
        expires = record.get("expires")
        if expires is not None and type(expires) not in (int, float):
            raise ValueError('"expires" must be a number of seconds since 1970')
        if expires is None:
            self.lasting.add((key, value, None))
        else:
            self.expiring.add((key, value, float(expires)))
        self.in_order &= self.last_key is None or self.last_key < key
        self.last_key = key
        if self.expiring.count and not self.in_order:  # or the last of two might not win
            raise ValueError("where keys expire, they must be in order and each appear once")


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
        expired = sum(_commit(db, name, load) for name, load in loads.items())
    if expired:
        source.notes.append(f"left out {counted(expired, 'key')} that expired since the export")
    lasting = sum(load.lasting.count for load in loads.values())
    expiring = sum(load.expiring.count for load in loads.values())
    return lasting + expiring - expired, lasting - (db.stats().keys_ingested - before)


def _read(source: Source, scratch: IO[bytes]) -> dict[str | None, _Load]:
    loads: dict[str | None, _Load] = {}

    def declare(name: str | None, keys: Any, values: Any) -> None:
        if keys not in KEY_CODECS or values not in (*VALUE_CODECS, CUSTOM):
            raise ValueError(f"unknown codecs {keys!r} and {values!r}")
        if values == "msgpack":
            MSGPACK.require()  # before any keyspace is loaded
        if previous := next(reversed(loads.values()), None):  # or memory would grow with each
            previous.lasting.flush()
            previous.expiring.flush()
        pair = Notation("key", keys), Notation("value", values)
        load = loads.setdefault(name, _Load(*pair, _Shelf(scratch), _Shelf(scratch)))
        if (load.keys, load.values) != pair:
            raise ValueError(f"keyspace {name!r} had other codecs earlier in the file")

    for line, _, record in json_objects(source, parse_json):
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
            loads[name].add(record)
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


def _commit(db: lsm.DB, name: str | None, load: _Load) -> int:
    """Returns the number of keys that have expired."""
    target: Any = db
    if name is not None:
        keys: Any = load.keys.codec
        values: Any = _Verbatim if load.values.codec == CUSTOM else load.values.codec
        target = db.keyspace(name, keys=keys, values=values)
    key_out, value_out = load.lens.key_out, load.lens.value_out
    target.ingest(
        (key_out(k), value_out(v)) for block in load.lasting.blocks() for k, v, _ in block
    )
    expired = 0
    for block in load.expiring.blocks():
        with db.batch() as batch:
            staged = batch if name is None else batch.keyspace(name)
            for key, value, expires in block:
                if (ttl := (expires or 0) - time.time()) > 0:
                    staged.put(key_out(key), value_out(value), ttl=ttl)
                else:
                    expired += 1
    return expired
