"""Changes to the names that a manifest holds: named snapshots and keyspaces."""

from __future__ import annotations

from lsm.base.options import flag
from lsm.disk.manifest import SavedKeyspace
from lsm.engine.writer import Writer
from lsm.errors import ReadOnlyError
from lsm.state.catalog import check_name, codec_names
from lsm.state.partition import Partition
from lsm.state.pinning import pin_present


class NoKeyspaceError(ReadOnlyError, KeyError):
    """A read-only handle can neither find the keyspace nor make it."""

    def __str__(self) -> str:
        return f"there is no keyspace {self.args[0]!r}, and the store is open read-only"


def create_snapshot(writer: Writer, name: str, at: object, replace: bool) -> None:
    check_name("snapshot", name)
    replace = flag("replace", replace)
    tip, retention = writer.store.tip, writer.store.retention
    pin = pin_present(tip) if at is None else retention.pin_at(at)
    try:
        tip.sync()
        with writer.installer.lock.hold():
            if name in retention.named and not replace:
                raise ValueError(f"snapshot {name!r} exists: pass replace=True to move it")
            writer.installer.amend(named={**retention.named, name: pin})
    finally:
        pin.release()  # the manifest's own has taken over
    writer.reaper.sweep()


def drop_snapshot(writer: Writer, name: str) -> None:
    retention = writer.store.retention
    with writer.installer.lock.hold():
        retention.find(name)
        writer.installer.amend(named={n: pin for n, pin in retention.named.items() if n != name})
    writer.reaper.sweep()


def create_keyspace(writer: Writer, name: str, keys: str | None, values: object) -> Partition:
    """It takes no sequence number, and is durable before anything can be written to it."""
    store = writer.store
    key_codec, value_codec = (codec or "bytes" for codec in codec_names(keys, values))
    with writer.installer.lock.hold():
        if existing := store.catalog.find(name):
            return existing
        number = store.manifest.next_keyspace
        if any(each.name == name for each in store.catalog.all()):
            store.tip.sync()  # or a power cut could undo the drop of its namesake
        saved = SavedKeyspace(number, name, key_codec, value_codec, 0)
        writer.installer.amend(
            keyspaces=(*store.catalog.saved(store.manifest.flushed_seq), saved),
            next_keyspace=number + 1,
        )
        partition = Partition(number, name, key_codec, value_codec)
        partition = store.catalog.owner_of(partition.prefix) or partition  # as it was read back
    writer.reaper.sweep()
    return partition
