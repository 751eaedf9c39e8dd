"""Stops writing through mappings when room runs short, where a copy may share their blocks.

On XFS, `cp` shares a file's blocks with the copy. The next write to one needs a new block, and if
a mapping cannot have that, the kernel kills the process. `pwrite` raises ENOSPC instead.
"""

from __future__ import annotations

from lsm.state.loaded import LoadedStore


def leave_mappings_if_short(store: LoadedStore) -> None:
    """A plain writer gives up the board too. No commit may be made for as long as this raises."""
    tip, board, posts = store.tip, store.tip.board, store.tip.pins.posts
    if store.directory.check_room():
        for segment in tip.log.segments[:]:
            segment.stop_mapping()
    elif board is None or board.token:
        return
    if board is not None:
        tip.allowance = 0
        board.leave()
        if posts is not None:
            posts.leave()
        with store.directory.names_lock.hold():
            store.directory.check_owned()
            store.directory.seats().wipe()  # so that readers look at the files from now on
        tip.board = None
