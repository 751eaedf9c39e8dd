"""What each type of file system is known to do, and which type a directory is on.

A type that is not listed is trusted with nothing but plain reads, writes and syncs.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

# `posix_fallocate` really sets blocks aside, so that writing to a mapping cannot fail.
RESERVING = {"ext4", "xfs", "tmpfs"}
# Writing over a mapped page takes no new block, so a full disk does not kill the process.
IN_PLACE = RESERVING | {"ext2", "ext3", "overlay", "fuse.fuse-overlayfs"}
# Both stop being true for a block that `cp` has shared with a copy. An overlay may lie on XFS.
CLONING = {"xfs", "overlay", "fuse.fuse-overlayfs"}
# Locks exclude every process that can reach the files, and a mapping is the file's own pages.
LOCAL = IN_PLACE | {"btrfs", "f2fs", "zfs"}
ADVICE = "ext4, XFS, btrfs, ZFS, f2fs, tmpfs or overlayfs"

_BY_MAGIC = {
    0xEF53: "ext3",  # or ext2 or ext4, so the least that they have in common
    0x58465342: "xfs",
    0x9123683E: "btrfs",
    0x2FC12FC1: "zfs",
    0xF2F52010: "f2fs",
    0x01021994: "tmpfs",
    0x794C7630: "overlay",
}
_ESCAPE = re.compile(r"\\([0-7]{3})")


def type_in(mountinfo: Iterable[str], device: int, path: str) -> str | None:
    """By the device, or else by the path: a subvolume of btrfs has a number that no mount has."""
    wanted = f"{os.major(device)}:{os.minor(device)}"
    by_path, longest = None, 0
    for line in mountinfo:
        mount, _, rest = line.partition(" - ")
        _, _, number, _, point = mount.split(" ")[:5]
        if number == wanted:
            return rest.split(" ")[0]
        point = _ESCAPE.sub(lambda found: chr(int(found[1], 8)), point).rstrip("/") + "/"
        if f"{path}/".startswith(point) and len(point) >= longest:
            by_path, longest = rest.split(" ")[0], len(point)
    return by_path


def type_by_magic(magic: int) -> str:
    """For a system with no table of mounts, such as a chroot."""
    return _BY_MAGIC.get(magic, "unknown")
