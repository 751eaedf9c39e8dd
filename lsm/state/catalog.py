"""The keyspaces of a store. A number is never used twice, so a name can be dropped and reused."""

from __future__ import annotations

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

from lsm.base.options import one_of
from lsm.codecs import CUSTOM, KEY_CODECS, MSGPACK, VALUE_CODECS
from lsm.disk.manifest import SavedKeyspace
from lsm.errors import FormatError
from lsm.state.partition import Lens, Partition

DEFAULT = Lens(Partition(0, None, "bytes", "bytes"), None, None)


def check_name(kind: str, name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a {kind}'s name must be str, not {type(name).__name__}")
    if not 0 < len(name) <= 1024:
        raise ValueError(f"a {kind}'s name must have 1 to 1,024 characters")


def codec_names(keys: str | None, values: object) -> tuple[str | None, str | None]:
    if keys is not None:
        one_of("keys", keys, *KEY_CODECS)
    if isinstance(values, str):
        one_of("values", values, *VALUE_CODECS)
        if values == "msgpack":
            MSGPACK.require()
    elif values is not None:
        if not all(callable(getattr(values, method, None)) for method in ("dumps", "loads")):
            raise TypeError("values must be a codec's name, or an object with dumps and loads")
        return keys, CUSTOM
    return keys, values


def load_codecs(keyspaces: Iterable[SavedKeyspace]) -> None:
    for saved in keyspaces:
        if saved.keys not in KEY_CODECS or saved.values not in (*VALUE_CODECS, CUSTOM):
            raise FormatError(f"keyspace {saved.name!r} has a codec from a newer release")
        if saved.values == "msgpack":
            MSGPACK.preload()  # a later import may fail: at exit, or after a setuid


class Catalog:
    """The GIL guards it: each change stores one entry, and readers iterate over a copy."""

    def __init__(self, partitions: dict[bytes, Partition], custom: dict[int, Any]) -> None:
        self._partitions = partitions  # shared with the commit step, which marks drops
        self._by_name: dict[str | None, tuple[Partition, ...]] = {}  # oldest first
        self.custom = custom  # the codec objects that the caller has passed, by keyspace number

    def add_saved(self, keyspaces: Iterable[SavedKeyspace], last_seq: int) -> None:
        """They must have passed `load_codecs`."""
        for saved in keyspaces:
            partition = Partition(saved.number, saved.name, saved.keys, saved.values)
            partition.dropped = saved.dropped if saved.dropped <= last_seq else 0
            self.add(partition)

    def adopt(self, keyspaces: tuple[SavedKeyspace, ...], flushed_seq: int, last_seq: int) -> None:
        """Learn from a newer manifest what has been made, and dropped after commit `last_seq`."""
        self.add_saved(keyspaces, flushed_seq)
        drops = {saved.number: saved.dropped for saved in keyspaces}
        for partition in self.all():
            partition.dropped = partition.dropped or drops.get(partition.number, last_seq + 1)

    def add(self, partition: Partition) -> None:
        if self._partitions.setdefault(partition.prefix, partition) is partition:
            # Another handle's manifest may bring back a dropped one that we had forgotten.
            namesakes = (*self._by_name.get(partition.name, ()), partition)
            self._by_name[partition.name] = tuple(sorted(namesakes, key=attrgetter("number")))

    def succeed(self, earlier: Catalog, seq: int) -> None:
        """Take over from the same store's catalog as it was, so that its keyspaces' handles
        learn of drops up to commit `seq`, now and later.
        """
        for old in earlier.all():
            if new := self._partitions.get(old.prefix):
                old.dropped = new.dropped
                self._partitions[old.prefix] = old
                self._by_name[old.name] = tuple(
                    old if each is new else each for each in self._by_name[old.name]
                )
            else:
                old.dropped = old.dropped or seq
        self.custom = earlier.custom

    def all(self) -> list[Partition]:
        return list(self._partitions.values())

    def find(self, name: str | None, seq: int | None = None) -> Partition | None:
        """The keyspace that has `name` now, or had it at `seq`."""
        check_name("keyspace", name)
        for partition in self._by_name.get(name, ()):
            if not partition.dropped or (seq is not None and seq < partition.dropped):
                return partition
        return None

    def names(self, seq: int | None = None) -> list[str]:
        return sorted({str(each.name) for each in self.all() if self.find(each.name, seq)})

    def owner_of(self, key: bytes) -> Partition | None:
        prefix = key[: 5 if key[0] == 0xFF else 1]
        return DEFAULT.partition if prefix == b"\0" else self._partitions.get(prefix)

    def lens(self, partition: Partition, keys: str | None = None, values: object = None) -> Lens:
        """Without its codec object, a keyspace that was made with one gives plain bytes."""
        given = codec_names(keys, values)
        for role, name, saved in zip(
            ("keys", "values"), given, (partition.keys, partition.values), strict=True
        ):
            if name not in (None, saved):
                raise ValueError(
                    f"keyspace {partition.name!r} was made with {role}={saved!r}, not {name!r}"
                )
        if partition.values != CUSTOM:
            return Lens(partition, KEY_CODECS[partition.keys], VALUE_CODECS[partition.values])
        if values is not None:
            self.custom[partition.number] = values
        return Lens(partition, KEY_CODECS[partition.keys], self.custom.get(partition.number))

    def saved(self, flushed_seq: int) -> tuple[SavedKeyspace, ...]:
        """A later drop is left to the log, which may yet lose it."""
        saved = []
        for each in self.all():
            dropped = each.dropped if each.dropped <= flushed_seq else 0
            saved.append(
                SavedKeyspace(each.number, str(each.name), each.keys, each.values, dropped)
            )
        return tuple(saved)

    def forget_dropped(self, through: int) -> None:
        for partition in self.all():
            if 0 < partition.dropped <= through:
                del self._partitions[partition.prefix]
                self.custom.pop(partition.number, None)
                namesakes = self._by_name[partition.name]
                if rest := tuple([each for each in namesakes if each is not partition]):
                    self._by_name[partition.name] = rest
                else:
                    del self._by_name[partition.name]
