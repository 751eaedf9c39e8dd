"""Gives each new file the store's owner and mode, so that no user locks another out.

The file LOCK stands for the store. Until there is one, root gives files to the directory's owner.
"""

from __future__ import annotations

import os
from contextlib import suppress
from stat import S_IMODE, S_ISDIR

from lsm.disk.fs import FileSystem, Place


def inherit(system: FileSystem, fd: int, lock: Place | None, folder: Place) -> None:
    """For a file or folder that was just made. Some file systems have no owners, and refuse."""
    is_root = os.geteuid() == 0
    with suppress(OSError):
        made, model = system.stat_file(fd), None
        if lock is not None:
            with suppress(FileNotFoundError):
                model = system.stat(lock)
        if model is not None:
            if S_ISDIR(made.st_mode):
                mode = S_IMODE(system.stat(folder).st_mode)
            else:
                mode = model.st_mode & 0o666
            if S_IMODE(made.st_mode) != mode:
                with suppress(OSError):
                    system.set_mode(fd, mode)
        elif is_root:
            model = system.stat(folder)
        else:
            return
        user = model.st_uid if is_root else made.st_uid
        if (made.st_uid, made.st_gid) != (user, model.st_gid):
            system.set_owner(fd, user, model.st_gid)
