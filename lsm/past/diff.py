"""The differences between two states: each suspect key is read in both."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

from lsm.base.results import dataclass
from lsm.errors import ClosedError
from lsm.past.states import Bounds, StatePair, keys_of, pin_state, union, whole
from lsm.past.window import value_in
from lsm.state.catalog import Catalog
from lsm.state.loaded import LoadedStore
from lsm.state.partition import Lens, Partition
from sstable.record import Record

Kind = Literal["added", "removed", "changed"]
_BY_VALUES: Any = None


@dataclass(frozen=True)
class Difference:
    """One key in two states, decoded. An absent value is None, and `kind` tells it from a null."""

    keyspace: str | None
    key: Any
    old: Any
    new: Any
    kind: Kind = _BY_VALUES

    def __post_init__(self) -> None:
        if self.kind is _BY_VALUES:
            object.__setattr__(self, "kind", _kind(self.old, self.new))


def _kind(old: object, new: object) -> Kind:
    return "added" if old is None else "removed" if new is None else "changed"


class KeyRange(Record):
    """The bounds of a scan, of the keyspace that has this name in each state."""

    name: str | None
    start: Any = None
    stop: Any = None
    prefix: Any = None

    def through(self, lens: Lens) -> Bounds:
        first, end = whole(lens.partition)
        if self.prefix is not None:
            first, end = lens.prefix_bounds(self.prefix)
        return max(first, lens.stored(self.start, first)), min(end, lens.stored(self.stop, end))


class Differences:
    """An iterator that holds both states until it ends, is closed or is dropped.

    It covers `only` that range, or else the whole store. `lens` is the caller's own.
    """

    def __init__(
        self,
        store: LoadedStore,
        old: object,
        new: object,
        only: KeyRange | None,
        lens: Lens,
        owner: object,
    ) -> None:
        pair = StatePair(
            store, pin_state(store, old), pin_state(store, new), every_keyspace=only is None
        )
        ranges = [only] if only else [KeyRange(name) for name in pair.names()]
        self._tip = store.tip
        self._differences = _of_ranges(pair, ranges, _lenses(store.catalog, lens))
        self._owner = owner
        self._failed = False

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Difference:
        if self._failed:
            raise ClosedError("the diff was ended by an earlier error")
        try:
            if self._owner is not None:
                self._tip.check_open()
            return next(self._differences)
        except BaseException as error:
            self._failed = not isinstance(error, StopIteration)
            self.close()
            raise

    def close(self) -> None:
        """Release the two states. Cost: constant."""
        self._differences = iter(())
        self._owner = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def same_codecs(one: Partition, other: Partition) -> bool:
    return (one.keys, one.values) == (other.keys, other.values)


def _lenses(catalog: Catalog, own: Lens) -> Callable[[Partition], Lens]:
    def lens_of(partition: Partition) -> Lens:
        if partition.name == own.partition.name and same_codecs(partition, own.partition):
            return Lens(partition, own.key_codec, own.value_codec)
        return catalog.lens(partition)

    return lens_of


def _of_ranges(
    pair: StatePair, ranges: list[KeyRange], lens_of: Callable[[Partition], Lens]
) -> Iterator[Difference]:
    for keys in ranges:
        old, new = (lens_of(each) if each else None for each in pair.partitions(keys.name))
        if old and new and not same_codecs(old.partition, new.partition):
            yield from _of_range(pair, keys, old, None)  # they have only the name in common
            old = None
        yield from _of_range(pair, keys, old, new)


def _of_range(
    pair: StatePair, keys: KeyRange, old: Lens | None, new: Lens | None
) -> Iterator[Difference]:
    was, now = old.partition if old else None, new.partition if new else None
    sides = [(state, lens) for state, lens in ((pair.old, old), (pair.new, new)) if lens]
    if not sides:
        return
    # Of two namesakes, the caller may have given a codec object for only one.
    lens = max((each for _, each in sides), key=lambda each: each.value_codec is not None)
    if was is now:
        suspects = pair.suspects(lens.partition, keys.through(lens))
    else:
        suspects = union(keys_of(state, of.partition, keys.through(of)) for state, of in sides)
    for key in suspects:
        before, after = value_in(pair.old, was, key), value_in(pair.new, now, key)
        if before != after:
            yield Difference(
                keys.name,
                lens.key_out(key),
                None if before is None else lens.value_out(before),
                None if after is None else lens.value_out(after),
                _kind(before, after),
            )
