"""Notices that a backup was copied over a store, which leaves the files of both.

The highest manifest would win, and the other's files be deleted as left over from a crash. A
checkpoint has an id of its own. A copy of a closed store has its original's, but brings along a
LOCK whose seal says that nothing is newer. A writer breaks that before it makes a file.
"""

from __future__ import annotations

from contextlib import suppress

from lsm.disk.directory import Directory
from lsm.disk.listing import Listing
from lsm.disk.manifest import Manifest, decode, version_of
from lsm.errors import CorruptionError, FormatError

_ADVICE = "Nothing was changed. Restore a backup into an empty directory"


def check_unmixed(directory: Directory, listing: Listing) -> None:
    """`listing` must have been made before this call, or a live writer could outdate the seal."""
    manifests, logs = listing.numbers["manifest"], listing.numbers["log"]
    seal = directory.notes().seal
    if len(manifests) < 2 and not (logs and seal):
        return
    found = {number: each for number in manifests if (each := _read(directory, number))}
    owners = {manifest.store_id: number for number, (_, manifest) in found.items()}
    if len(owners) > 1:
        names = " and ".join(f"{number:06}.manifest" for number in sorted(owners.values()))
        raise FormatError(
            f"{directory.path} holds the files of more than one store, those of {names}:"
            f" was a backup copied over it? {_ADVICE}"
        )
    if seal in found and found[seal][0] >= 3:  # earlier releases do not break a seal
        later = [f"{n:06}.manifest" for n in manifests if n > seal]
        later += [
            f"{n:06}.log" for n in logs if n >= found[seal][1].first_log and _size(directory, n)
        ]
        if later:
            raise FormatError(
                f"{directory.path} holds a store that was closed with {seal:06}.manifest, and a"
                f" later state of it in {later[0]}: was a backup copied over it? {_ADVICE},"
                " or delete the file LOCK to go on with the later state"
            )


def _size(directory: Directory, log: int) -> int:
    with suppress(FileNotFoundError):
        return directory.size(directory.name(log, "log"))
    return 0


def _read(directory: Directory, number: int) -> tuple[int, Manifest] | None:
    """With its format. Whoever needs one that is gone or damaged will say so."""
    path = directory.name(number, "manifest")
    with (
        suppress(FileNotFoundError, PermissionError, CorruptionError),
        directory.opened(path) as fd,
    ):
        data = directory.read_all(fd)
        manifest = decode(data, path)
        return version_of(data), manifest
    return None
