"""What a repair could not save, as plain data and as a report to read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lsm.disk.manifest import SavedKeyspace
from lsm.state.partition import Partition


@dataclass(frozen=True)
class LostRange:
    """Writes to the keys from `first` to `last` inclusive may be lost. None is an open end.

    Keys are as stored: those of a typed keyspace are encoded. Where `older_values` is true, a key
    may also have an earlier value again, be back from deletion, or lack an appended part.
    """

    keyspace: str | None
    first: bytes | None
    last: bytes | None
    older_values: bool
    file: str

    def __str__(self) -> str:
        first = "the start" if self.first is None else f"{self.first!r:.80}"
        last = "the end" if self.last is None else f"{self.last!r:.80}"
        place = "" if self.keyspace is None else f" of keyspace {self.keyspace!r}"
        older = "; older values may have come back" if self.older_values else ""
        return f"keys{place} from {first} to {last} ({self.file}){older}"


@dataclass(frozen=True)
class LostCommits:
    """The commits from `first` to `last` inclusive. With None, how many there were is unknown."""

    first: int
    last: int | None

    def __str__(self) -> str:
        if self.last is None:
            return f"any commits from {self.first} on"
        if self.last == self.first:
            return f"commit {self.first}"
        return f"commits {self.first} to {self.last}"


_LOST_COMMITS = "What those commits wrote is unknown: any key may have an older value."
_LOST_MANIFEST = """\
The manifest was lost, and with it what only it records. Any key may be affected:
  keys that a range delete or a dropped keyspace had removed may have come back
  a bulk-loaded value may have given way to an older one
  a table that is missing cannot be noticed, and one that was replaced is read again
  named snapshots, history and saved options are gone
  a keyspace whose name is unknown is called 'recovered-N', and holds plain bytes"""


@dataclass(frozen=True, kw_only=True)
class RepairReport:
    """What `repair` saved, and what it could not."""

    path: str
    into: str
    seq: int  # the new store's last commit
    versions: int  # that the new store holds
    damage: tuple[str, ...]  # each fault that was met, with its file and offset
    lost_ranges: tuple[LostRange, ...]
    lost_commits: tuple[LostCommits, ...]
    manifest_lost: bool

    @property
    def complete(self) -> bool:
        """Whether the new store has everything."""
        return not (self.lost_ranges or self.lost_commits or self.manifest_lost)

    def __str__(self) -> str:
        lines = [f"Saved {self.versions:,} versions, up to commit {self.seq}, in {self.into}"]
        if self.damage:
            lines += ["Damage:", *(f"  {fault}" for fault in self.damage)]
        if self.lost_ranges or self.lost_commits:
            lines += ["Lost:", *(f"  {loss}" for loss in (*self.lost_ranges, *self.lost_commits))]
        if self.lost_commits:
            lines.append(_LOST_COMMITS)
        if self.manifest_lost:
            lines.append(_LOST_MANIFEST)
        if self.complete:
            lines.append("Nothing was lost.")
        return "\n".join(lines)


class Gap(NamedTuple):
    """A closed span of stored keys, which may cross keyspaces."""

    first: bytes
    last: bytes
    older_values: bool
    file: str

    def by_keyspace(self, keyspaces: Sequence[SavedKeyspace]) -> Iterator[LostRange]:
        named = [(0, None), *((each.number, each.name) for each in keyspaces)]
        for number, name in named:
            partition = Partition(number, name, "bytes", "bytes")
            prefix = partition.prefix
            if self.first < partition.end and prefix <= self.last:
                first = self.first[len(prefix) :] if self.first.startswith(prefix) else None
                last = self.last[len(prefix) :] if self.last.startswith(prefix) else None
                yield LostRange(name, first, last, self.older_values, self.file)
