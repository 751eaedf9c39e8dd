"""An embedded, ordered key-value store: an LSM tree with snapshot-aware compaction.

>>> import lsm, tempfile
>>> with tempfile.TemporaryDirectory() as path, lsm.open(path) as db:
...     db[b"k"] = b"old"
...     with db.snapshot() as before:
...         db[b"k"] = b"new"
...         db.compact()
...         before[b"k"]
b'old'
"""

import sys

from lsm.errors import (
    ClosedError,
    ConflictError,
    CorruptionError,
    Error,
    FormatError,
    LockedError,
    ReadOnlyError,
    ReentrantCallError,
    SnapshotTooOldError,
)

# Unless it is forced off, a free-threaded Python turns the GIL on as it loads a compiled module.
if getattr(sys.flags, "gil", None) == 0:
    raise ImportError("lsm needs the GIL: run Python without PYTHON_GIL=0 and -X gil=0")

TYPE_CHECKING = False
if TYPE_CHECKING:
    from lsm.api.commits import Batch, Transaction
    from lsm.api.db import DB, open
    from lsm.api.keyspace import Keyspace, Version
    from lsm.api.snapshot import Snapshot
    from lsm.engine.feed import Change
    from lsm.rescue.repair import RepairReport, repair
    from lsm.upkeep.space import SnapshotInfo, Space
    from lsm.upkeep.stats import Stats
else:
    # The engine and its libraries load at first use, so that importing costs next to nothing.
    _HOMES = {
        "Batch": "api.commits",
        "Change": "engine.feed",
        "DB": "api.db",
        "Keyspace": "api.keyspace",
        "RepairReport": "rescue.repair",
        "Snapshot": "api.snapshot",
        "SnapshotInfo": "upkeep.space",
        "Space": "upkeep.space",
        "Stats": "upkeep.stats",
        "Transaction": "api.commits",
        "Version": "api.keyspace",
        "open": "api.db",
        "repair": "rescue.repair",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'lsm' has no attribute {name!r}")
        from importlib import import_module

        globals()[name] = getattr(import_module(f"lsm.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__():
        return __all__


__all__ = [
    "DB",
    "Batch",
    "Change",
    "ClosedError",
    "ConflictError",
    "CorruptionError",
    "Error",
    "FormatError",
    "Keyspace",
    "LockedError",
    "ReadOnlyError",
    "ReentrantCallError",
    "RepairReport",
    "Snapshot",
    "SnapshotInfo",
    "SnapshotTooOldError",
    "Space",
    "Stats",
    "Transaction",
    "Version",
    "open",
    "repair",
]
