"""Stops writing through mappings when room runs short, where a copy may share their blocks.

On XFS, `cp` shares a file's blocks with the copy. The next write to one needs a new block, and if
a mapping cannot have that, the kernel kills the process. `pwrite` raises ENOSPC instead.
"""

from __future__ import annotations

from lsm.state.loaded import LoadedStore


def leave_mappings_if_short(store: LoadedStore) -> None:
    """A plain writer gives up its beacon too. No commit may be made for as long as this raises."""
    tip, beacon = store.tip, store.peers.beacon
    if store.directory.check_room():
        for segment in tip.log.segments[:]:
            segment.stop_mapping()
    elif beacon is None or beacon.token:
        return
    if beacon is not None:
        tip.allow(0)
        beacon.leave()
        tip.pins.posts.leave()
        with store.directory.names_lock.hold():
            store.directory.check_owned()
            store.directory.seats().wipe()  # so that readers look at the files from now on
        store.peers.beacon = None
