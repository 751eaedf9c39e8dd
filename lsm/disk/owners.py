"""Gives each new file the store's owner and mode, so that no user locks another out."""

from __future__ import annotations

import os
from contextlib import suppress
from stat import S_IMODE, S_ISDIR

from lsm.disk.fs import FileSystem


def inherit(system: FileSystem, fd: int, model: str, folder: str) -> None:
    """Make a file or folder that was just made in `folder` like the file `model`.

    If there is no such file, root gives it to the folder's owner. Only root can give a file away,
    only a member can give it a group, and some file systems refuse both.
    """
    is_root = os.geteuid() == 0
    with suppress(OSError):
        made = system.stat_file(fd)
        try:
            like = system.stat(model)
        except FileNotFoundError:
            if not is_root:
                return
            like = system.stat(folder)
        else:
            is_folder = S_ISDIR(made.st_mode)
            mode = S_IMODE(system.stat(folder).st_mode) if is_folder else like.st_mode & 0o666
            if S_IMODE(made.st_mode) != mode:
                with suppress(OSError):
                    system.set_mode(fd, mode)
        user = like.st_uid if is_root else made.st_uid
        if (made.st_uid, made.st_gid) != (user, like.st_gid):
            system.set_owner(fd, user, like.st_gid)
